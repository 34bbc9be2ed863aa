"""Images of any usual encoding, turned into 8-bit BGR. The estimator itself reads only grey."""

from typing import Any

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.images import ImageDecoder, _parse_encoding, _rows, _stored_colours

_TO_BGR = {
    "bgr": (3, None),
    "rgb": (3, cv2.COLOR_RGB2BGR),
    "bgra": (4, cv2.COLOR_BGRA2BGR),
    "rgba": (4, cv2.COLOR_RGBA2BGR),
    # OpenCV names a Bayer pattern by its second row and column, ROS by its first.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2BGR),
}
_PACKED_YUV = {
    **dict.fromkeys(("yuv422", "uyvy"), cv2.COLOR_YUV2BGR_UYVY),
    **dict.fromkeys(("yuv422_yuy2", "yuyv", "yuy2"), cv2.COLOR_YUV2BGR_YUY2),
}
_PLANAR_YUV = {"nv12": cv2.COLOR_YUV2BGR_NV12, "nv21": cv2.COLOR_YUV2BGR_NV21, "nv24": None}


class ColourDecoder(ImageDecoder):
    """Decodes the same images as `ImageDecoder`, as BGR. An image stays grey if its colours cannot
    be decoded.
    """

    def __init__(self) -> None:
        super().__init__()
        self._grey = ImageDecoder()  # makes every check, so that both refuse the same images

    def raw(
        self, data: Any, encoding: str, width: int, height: int, step: int, big_endian: bool = False
    ) -> Array:
        grey = self._grey.raw(data, encoding, width, height, step, big_endian)
        name = encoding.strip().lower()
        if name in _PACKED_YUV or name in _PLANAR_YUV:
            colour = _from_yuv(data, name, width, height, step)
            return grey if colour is None else colour
        layout, depth = _parse_encoding(name)
        if layout == "mono":
            return grey
        image = np.ascontiguousarray(_rows(data, width * _TO_BGR[layout][0] * depth, height, step))
        if depth == 2:
            image = image.view(">u2" if big_endian else "<u2").astype(np.uint16, copy=False)
        return self._as_bgr(image.reshape(height, width, -1), layout)

    def compressed(self, data: Any, image_format: str = "") -> Array:
        grey, layout = self._grey.compressed(data, image_format), _stored_colours(image_format)
        flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR | cv2.IMREAD_IGNORE_ORIENTATION
        image = np.atleast_3d(cv2.imdecode(np.frombuffer(bytes(data), np.uint8), flags))
        if layout is None or _TO_BGR[layout][0] != image.shape[2]:
            layout = "bgr"
        return self._as_bgr(image, layout) if _TO_BGR[layout][0] == image.shape[2] else grey

    def array(self, image: Array) -> Array:
        grey = self._grey.array(image)
        return grey if grey.size == image.size else self._as_bgr(image[..., :3], "bgr")

    def _as_bgr(self, image: Array, layout: str) -> Array:
        if (conversion := _TO_BGR[layout][1]) is not None:
            image = cv2.cvtColor(image, conversion)
        return self._eight_bits(np.ascontiguousarray(image))


def _from_yuv(data: Any, name: str, width: int, height: int, step: int) -> Array | None:
    if width % 2:  # two pixels share each colour
        return None
    if name in _PACKED_YUV:
        pairs = np.ascontiguousarray(_rows(data, 2 * width, height, step))
        return cv2.cvtColor(pairs.reshape(height, width, 2), _PACKED_YUV[name])
    size, rows = memoryview(data).nbytes, height * 3 // 2
    if step == 0 or step * height >= size:  # some drivers count chroma in the step
        step = width
    if _PLANAR_YUV[name] is None or height % 2 or size < step * (rows - 1) + width:
        return None
    return cv2.cvtColor(np.ascontiguousarray(_rows(data, width, rows, step)), _PLANAR_YUV[name])
