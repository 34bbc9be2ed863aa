"""Finds the accelerometer's pose relative to the camera, which is called its mounting."""

from collections.abc import Iterator
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
from sensor_msgs.msg import CameraInfo

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.calibration import is_rectified, rectification_of, rectified_mounting
from gyroless_ros.core.inputs.transforms import check_rigid, describe_unlinked
from gyroless_ros.core.values import AccelerometerIntrinsics, Mounting
from gyroless_ros.io.calibration import load_accelerometer
from gyroless_ros.io.phone_defaults import upright_phone
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.channels import LENS, Lens
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.settings import InputSettings
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.camera import assumes_phone, calibration_file, camera_info_sensor
from gyroless_ros.nodes.topics.messages import IMAGE_TOPIC
from gyroless_ros.nodes.topics.tf_listener import TfListener


def accelerometer_file(settings: InputSettings) -> AccelerometerIntrinsics | None:
    path = settings.accelerometer_calibration
    return load_accelerometer(path) if path else None


class MountingInput:
    """Takes the mounting from the calibration file, or else /tf_static, or else /tf."""

    def __init__(self, node: BaseNode, settings: InputSettings, has_wheels: bool = False) -> None:
        topic = node.resolve_topic_name(IMAGE_TOPIC)
        known = calibration_file(settings, topic).with_accelerometer(accelerometer_file(settings))
        self.mounting = known.mounting
        self.accelerometer = known.accelerometer
        """The gains and bias from the files. They are added to a mounting from any source."""
        self._base = known.base
        self._node, self._time_offset = node, settings.time_offset
        is_phone = assumes_phone(node, settings)
        self._tf = None if known.mounting or node.replay or is_phone else TfListener(node)
        if is_phone:
            node.listen(LENS, self._receive_lens)
        self._frames: tuple[str, str] | None = None
        self._revision = -1
        self._in_tf: Mounting | None = None
        self._rectification = np.eye(3) if known.rectification is None else known.rectification
        self._awaits_info = False
        reads_tf = self._tf is not None or has_wheels
        if reads_tf and known.camera is None and is_rectified(topic, settings.image_type):
            self._awaits_info = True
            self._info = camera_info_sensor(node, settings, self._receive_info)

    @property
    def rectification(self) -> Array | None:
        """The rotation R of `CameraInfo`, to apply to TF's camera frame. None until it arrives."""
        return None if self._awaits_info else self._rectification

    def replace_with(self, mounting: Mounting) -> None:
        """Uses this mounting from now on, and ignores TF."""
        if self._tf is not None:
            self._tf.follow_tf(False)
        if self._awaits_info:
            self._info.is_needed = self._awaits_info = False
        self._tf = None
        self._mount(mounting)

    def look_up(self, camera_frame: str, imu_frame: str) -> Mounting | None:
        """Returns the same object while the mounting is unchanged, so `is` detects a change."""
        tf, frames = self._tf, (camera_frame, imu_frame)
        if tf is not None and self.mounting is None:
            tf.poll()
        if tf is not None and (frames, tf.revision) != (self._frames, self._revision):
            self._frames, self._revision = frames, tf.revision
            fixed = tf.static.mounting(*frames)
            tf.follow_tf(fixed is None)
            self._in_tf = fixed or self._steady(tf.whole.mounting(*frames), frames)
            if self._in_tf is not None and not self._awaits_info:
                found = rectified_mounting(self._in_tf, self._rectification)
                self._mount(replace(found, time_offset=self._time_offset))
        return self.mounting

    def faults(self) -> Iterator[Fault]:
        if self.mounting is None and self._in_tf is None and self._frames is not None:
            remedy = "publish that transform, or give calibration:=FILE with T_cam_imu"
            yield Fault("mounting", f"{describe_unlinked(*self._frames)}; {remedy}")

    def _steady(self, now: Mounting | None, frames: tuple[str, str]) -> Mounting | None:
        """Keeps the current mounting until the one on /tf differs too much from it."""
        if now is None or self._in_tf is None:
            return now
        try:
            check_rigid(self._in_tf, now, *frames)
        except GyrolessError as error:
            self._node.problems.report("mounting moves", str(error))
            return now
        return self._in_tf

    def _mount(self, mounting: Mounting) -> None:
        if self.accelerometer:
            mounting = replace(mounting, intrinsics=self.accelerometer)
        if self._base:
            mounting = replace(mounting, base=self._base)
        old = self.mounting
        if old is None or not is_close(old, mounting):
            self.mounting = mounting

    def _receive_lens(self, packet: Packet[Lens]) -> None:
        """A phone's image shape tells how the images are rotated relative to its accelerometer."""
        camera = packet.value.camera
        typical = upright_phone(camera.width, camera.height).mounting
        self._mount(replace(typical, time_offset=self._time_offset))

    def _receive_info(self, info: CameraInfo) -> None:
        self._info.is_needed = False
        try:
            rectification: Array = rectification_of(info)
        except GyrolessError as error:
            self._node.problems.report("rectification", f"cannot use {self._info.topic}: {error}")
            return
        if self._awaits_info or not np.array_equal(rectification, self._rectification):
            self._rectification, self._awaits_info, self._revision = rectification, False, -1


def is_close(one: Any, other: Any) -> bool:
    """Whether two mountings, or two of their parts, are equal up to rounding."""
    if one is None or other is None:
        return one is other
    if is_dataclass(one):
        return all(map(is_close, vars(one).values(), vars(other).values()))
    return bool(np.allclose(one, other))
