"""Images of any usual encoding, turned into 8-bit grey."""

import io
import re
import struct
import warnings
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.limits import MAX_IMAGE_PIXELS, MIN_IMAGE_SIDE, check_image_size

_COLOURS = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    # OpenCV names a Bayer pattern by its second row and column, ROS by its first.
    "bayer_rggb": (1, cv2.COLOR_BayerBG2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2GRAY),
}
_DEPTHS = np.dtype(np.uint8), np.dtype(np.uint16)
_BY_CHANNELS = {1: "mono", 3: "bgr", 4: "bgra"}
_PACKED_LUMA_OFFSET = {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 0, "yuyv": 0, "yuy2": 0}
_PLANAR_YUV = ("nv12", "nv21", "nv24")
_JPEG_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def checked_image(image: Array, min_side: int = MIN_IMAGE_SIDE) -> Array:
    """Return the image, or raise if `ImageDecoder.array` cannot read it."""
    channels = {2: 1, 3: image.shape[-1] if image.ndim else 0}.get(image.ndim)
    if channels not in _BY_CHANNELS or image.dtype not in _DEPTHS:
        raise GyrolessError(
            f"an image of shape {image.shape} and type {image.dtype} is not supported; "
            "give grey, BGR or BGRA as uint8 or uint16"
        )
    check_image_size(image.shape[1], image.shape[0], min_side)
    return image


class ImageDecoder:
    """Decodes images.

    Use one for each stream, as it keeps the brightness of 16-bit images steady.
    """

    def __init__(self, min_side: int = MIN_IMAGE_SIDE) -> None:
        self._min_side = min_side
        self._black, self._span = 0, 0

    def raw(
        self, data: Any, encoding: str, width: int, height: int, step: int, big_endian: bool = False
    ) -> Array:
        """Decode the fields of a `sensor_msgs/Image`. The result may share `data`'s memory."""
        check_image_size(width, height, self._min_side)
        name = encoding.strip().lower()
        if name in _PACKED_LUMA_OFFSET:
            rows = _rows(data, 2 * width, height, step)
            return np.ascontiguousarray(rows[:, _PACKED_LUMA_OFFSET[name] :: 2])
        if name in _PLANAR_YUV:
            if step * height >= memoryview(data).nbytes:  # some drivers count chroma in the step
                step = width
            return np.ascontiguousarray(_rows(data, width, height, step))
        colours, depth = _parse_encoding(name)
        channels, conversion = _COLOURS[colours]
        image = _rows(data, width * channels * depth, height, step)
        image = np.ascontiguousarray(image)
        if depth == 2:
            image = image.view(">u2" if big_endian else "<u2").astype(np.uint16, copy=False)
        if conversion is not None:
            image = cv2.cvtColor(image.reshape(height, width, channels), conversion)
        return self._eight_bits(image)

    def compressed(self, data: Any, image_format: str = "") -> Array:
        """Decode the bytes of a JPEG, a PNG or another image file.

        `image_format` is the format of a `CompressedImage`. Only it can tell a Bayer mosaic from
        grey.
        """
        data, stored = bytes(data), _stored_colours(image_format)
        check_image_size(*_compressed_size(data), self._min_side)
        # Orientation tags are ignored, because a calibration describes the unrotated sensor.
        flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
        flags |= cv2.IMREAD_ANYCOLOR if stored else cv2.IMREAD_GRAYSCALE
        try:
            image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
        except cv2.error:
            image = None
        if image is None:
            raise _corrupt()
        if stored and image.dtype in _DEPTHS:
            channels, conversion = _COLOURS[stored]
            if image.size == channels * image.shape[0] * image.shape[1]:  # else already converted
                image = cv2.cvtColor(image, conversion)
        return self.array(image)

    def array(self, image: Array) -> Array:
        """Convert an array as OpenCV holds it: grey, BGR or BGRA, of 8 or 16 bits."""
        image = checked_image(np.asarray(image), self._min_side)
        channels = image.shape[2] if image.ndim == 3 else 1
        if channels > 1:
            image = cv2.cvtColor(image, _COLOURS[_BY_CHANNELS[channels]][1])
        return self._eight_bits(np.ascontiguousarray(image).reshape(image.shape[:2]))

    def _eight_bits(self, image: Array) -> Array:
        """Map the used range of a 16-bit image to 8 bits. The range changes only when it must."""
        if image.itemsize == 1:
            return image
        low, high = map(int, np.percentile(image[::7, ::7], [0.2, 99.8]))
        fits = self._black <= low and high < self._black + self._span
        if not fits or (self._span > 256 and high - low < self._span // 16):
            self._black, self._span = 0, max(256, 1 << high.bit_length())
            if self._span > 256 and high - low < self._span // 4:  # a thermal camera, or dim light
                self._span = max(256, 2 << (high - low).bit_length())
                self._black = max(0, (low + high - self._span) // 2)
        above_black = np.maximum(image, self._black) - np.uint16(self._black)
        return np.minimum(above_black >> (self._span.bit_length() - 9), 255).astype(np.uint8)


def _parse_encoding(name: str) -> tuple[str, int]:
    """The layout of colours, and the bytes in each channel."""
    if generic := re.fullmatch(r"(8|16)uc([134]?)", name):
        return _BY_CHANNELS[int(generic[2] or 1)], int(generic[1]) // 8
    named = re.fullmatch(r"([a-z_]+)(8|16)", name)
    if named is None or named[1] not in _COLOURS:
        raise GyrolessError(
            f"the image encoding {name[:40]!r} is not supported; publish mono, RGB, BGR, Bayer or "
            "YUV of 8 or 16 bits, or a compressed image"
        )
    return named[1], int(named[2]) // 8


@lru_cache(maxsize=8)
def _stored_colours(image_format: str) -> str | None:
    """The layout of a compressed image's pixels, unless that is OpenCV's own grey or BGR.

    image_transport writes `ORIGINAL; CODEC compressed STORED`, with no STORED for a Bayer image.
    """
    text = image_format.lower()
    if "compresseddepth" in text:
        raise GyrolessError("the image is a compressed depth image; choose the camera's own topic")
    if codec := re.search(r"\b(h\.?26[45]|hevc|av1|vp[89]|theora|qoi)\b", text):
        raise GyrolessError(
            f"the images are compressed as {codec[0]}, which is not supported; publish JPEG or PNG"
        )
    original, _, stored = text.partition("compressed")
    if re.search(r"\brgb(8|16)\b", stored):
        return "rgb"
    bayer = re.search(r"bayer_(rggb|bggr|gbrg|grbg)", stored if stored.strip() else original)
    return bayer[0] if bayer else None


def _rows(data: Any, row_bytes: int, height: int, step: int) -> Array:
    """Return the bytes of each row without its padding. The last row may have no padding."""
    step = step or row_bytes
    size, needed = memoryview(data).nbytes, step * (height - 1) + row_bytes
    if step < row_bytes:
        raise GyrolessError(
            f"the image's step is {step} bytes but a row takes {row_bytes}; check the width and "
            "the encoding that the driver reports"
        )
    if size < needed:
        raise GyrolessError(
            f"the image is truncated ({size} of {needed} bytes); check the camera and its cable"
        )
    return np.ndarray((height, row_bytes), np.uint8, data, strides=(step, 1))


def _compressed_size(data: bytes) -> tuple[int, int]:
    """Width and height from the header, so that nothing oversized or cut short is decoded."""
    if data.startswith(b"\xff\xd8"):
        return _jpeg_size(data)
    if data.startswith(b"\x89PNG"):
        if len(data) < 24 or data.rfind(b"IEND") < 0:
            raise _corrupt()
        return struct.unpack_from(">II", data, 16)
    from PIL import Image  # for the rarer formats only

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return Image.open(io.BytesIO(data), formats=("BMP", "PPM", "TIFF", "WEBP")).size
    except Image.DecompressionBombError:
        raise GyrolessError(
            f"the image is past the limit of {MAX_IMAGE_PIXELS // 10**6} megapixels; record at a "
            "lower resolution"
        ) from None
    except (OSError, ValueError):
        raise _corrupt() from None


def _jpeg_size(data: bytes) -> tuple[int, int]:
    at = 2
    while at + 9 <= len(data) and data[at] == 0xFF:
        marker, length, _, height, width = struct.unpack_from(">BHBHH", data, at + 1)
        if marker in _JPEG_FRAME_MARKERS:
            if data.rfind(b"\xff\xd9", at) < 0:  # a decoder would paint the missing part grey
                break
            return width, height
        at += 1 if marker == 0xFF else 2 + length
    raise _corrupt()


def _corrupt() -> GyrolessError:
    return GyrolessError("the image is corrupt, cut short or of an unknown format; use JPEG or PNG")
