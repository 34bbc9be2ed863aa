"""Reads a live camera's images and intrinsics, for any node that needs them."""

from collections.abc import Callable, Iterator
from pathlib import Path

from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.calibration import camera_from_info, is_rectified
from gyroless_ros.core.inputs.frames import FrameGuard
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.values import Calibration, Frame
from gyroless_ros.io.calibration import PartialCalibration, load_partial_calibration
from gyroless_ros.io.phone_defaults import is_phone, upright_phone
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import ImageView, read_compressed_image, read_image
from gyroless_ros.nodes.runtime.channels import CALIBRATION
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.settings import InputSettings
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.messages import CAMERA_INFO_TOPIC, IMAGE_TOPIC
from gyroless_ros.nodes.topics.sensors import Sensor

IMAGE_DEPTH = 4


def calibration_file(settings: InputSettings, image_topic: str | None = None) -> PartialCalibration:
    if not settings.calibration or is_phone(settings.calibration):
        return PartialCalibration()
    path = Path(settings.calibration).expanduser()
    return load_partial_calibration(path, image_topic, settings.image_type)


def assumes_phone(node: BaseNode, settings: InputSettings) -> bool:
    """Whether to assume a typical phone of the images' size. In a replay, the player does that."""
    return is_phone(settings.calibration) and not node.replay


def camera_info_sensor(
    node: BaseNode, settings: InputSettings, receive: Callable[[CameraInfo], None]
) -> Sensor:
    return Sensor(
        node,
        CameraInfo,
        CAMERA_INFO_TOPIC,
        receive,
        depth=1,
        reliability=settings.reliability,
        batched=True,
        remedy="set camera_info:= to the camera's topic, or give calibration:=FILE",
    )


class CameraInput:
    """Takes the intrinsics from the calibration file, or else its topic, or else `CameraInfo`.

    `on_image` gets each image before it is decoded, so a dropped image costs no decoding.
    """

    def __init__(
        self,
        node: BaseNode,
        settings: InputSettings,
        on_image: Callable[[ImageView], None],
        on_new_intrinsics: Callable[[], None] = lambda: None,
        needs_intrinsics: bool = True,
        queue_depth: int = IMAGE_DEPTH,
    ) -> None:
        self._node, self._on_new_intrinsics = node, on_new_intrinsics
        self._on_image, self._is_phone = on_image, assumes_phone(node, settings)
        self._decoder = ImageDecoder()
        self._guard: FrameGuard | None = None
        self._info: Sensor | None = None
        self._info_fault: str | None = None
        self._image_fault: str | None = None
        self.camera: Camera | None = None
        resolved = node.resolve_topic_name(IMAGE_TOPIC)
        self.is_rectified = is_rectified(resolved, settings.image_type)
        known = calibration_file(settings, resolved)
        self.readout_time = known.readout_time
        self._has_calibration = known.camera is not None or node.replay

        topic, read = IMAGE_TOPIC, read_image
        if settings.compressed:
            topic, read = f"{resolved}/compressed", read_compressed_image
        Sensor(
            node,
            CompressedImage if settings.compressed else Image,
            topic,
            lambda data: self._receive_image(read(data)),
            depth=queue_depth + 1,  # more than the node queues, so that it notices any loss
            reliability=settings.reliability,
            raw=True,
            remedy="start the camera, and set image:= to its raw topic (with compressed:=true "
            "to read the /compressed beneath it)",
        )
        if known.camera is not None:
            self._use(known.camera, known.readout_time)
            return
        if self._is_phone:
            return
        node.listen(CALIBRATION, self._receive_calibration)
        if not node.replay:
            self._info = camera_info_sensor(node, settings, self._receive_info)
            self._info.is_needed = needs_intrinsics

    @property
    def jumped(self) -> bool:
        """Whether the clock jumped before the frame last returned."""
        return self._guard is not None and self._guard.jumped

    def poll(self) -> None:
        """Reads any waiting `CameraInfo` now, if the intrinsics are still unknown."""
        if self.camera is None and self._info is not None:
            self._info.drain()

    def frame(self, image: ImageView) -> Frame | None:
        """The grey image at the calibration's size, or None if it is unusable or out of order."""
        if self._guard is None:
            return None
        try:
            frame = self._guard.accept(Frame(image.stamp_ns, self.decode(image)))
        except GyrolessError as error:
            self._skip(error)
            return None
        self._image_fault = None
        return frame

    def decode(self, image: ImageView) -> Array:
        """The image in grey, at its original size."""
        if image.layout is None:
            return self._decoder.compressed(image.data, image.format)
        return self._decoder.raw(image.data, *image.layout)

    def faults(self) -> Iterator[Fault]:
        if self._info_fault and not self._has_calibration:
            yield Fault("intrinsics", self._info_fault, is_error=self.camera is None)
        if self._image_fault:
            yield Fault("frames unusable", self._image_fault)

    def _skip(self, error: GyrolessError) -> None:
        self._image_fault = f"skipping frames: {error}"
        self._node.problems.report("frames unusable", self._image_fault)

    def _receive_image(self, image: ImageView) -> None:
        if self._is_phone and self.camera is None:
            try:
                height, width = self.decode(image).shape
            except GyrolessError as error:
                self._skip(error)
                return
            self._use(upright_phone(width, height).camera, 0.0)
        self._on_image(image)

    def _receive_calibration(self, packet: Packet[Calibration]) -> None:
        self._has_calibration = True
        self._use(packet.value.camera, packet.value.readout_time)

    def _receive_info(self, info: CameraInfo) -> None:
        if self._has_calibration or self._info is None:
            return
        self._info.is_needed = False  # one message is enough, so later silence is not a fault
        try:
            camera = camera_from_info(info, self.is_rectified)
            if camera is None:
                raise GyrolessError("it is all zero; calibrate, or give calibration:=FILE")
        except GyrolessError as error:
            self._info_fault = f"cannot use {self._info.topic}: {error}"
        else:
            self._info_fault = None
            self._use(camera, self.readout_time)

    def _use(self, camera: Camera, readout_time: float) -> None:
        if self._info is not None:
            self._info.is_needed = False
        if (camera, readout_time) != (self.camera, self.readout_time):
            self.camera, self.readout_time = camera, readout_time
            self._guard = FrameGuard(camera, self._node.problems)
            self._on_new_intrinsics()
