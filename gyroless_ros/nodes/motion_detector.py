"""Tracks and the accelerometer in, motion out. It also keeps the filter's state for a restart."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gyroless_ros.core.inputs.transforms import TransformTree
from gyroless_ros.core.stages.motion_detector import MotionDetector
from gyroless_ros.core.values import Calibration, FilterState, Mounting, Tracks
from gyroless_ros.nodes.runtime.channels import (
    CALIBRATION,
    FILTER_STATE,
    MOTION,
    TRACKS,
    MotionReport,
)
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import InputSettings
from gyroless_ros.nodes.runtime.stage import StageNode
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.accelerometer import AccelerometerInput
from gyroless_ros.nodes.topics.camera import calibration_file
from gyroless_ros.nodes.topics.messages import IMU_FRAME
from gyroless_ros.nodes.topics.static_frames import static_frames


class MotionDetectorNode(StageNode[Tracks]):
    """The mounting comes from the calibration file, or else its topic, or else /tf_static."""

    def __init__(self, process: Process) -> None:
        super().__init__("motion_detector", process)
        self._settings = self.declare(InputSettings)
        self._accelerometer = AccelerometerInput(self, self._settings.reliability, self.wake)
        self.lead_with(TRACKS)
        self._feedback = self.join(FILTER_STATE, feedback=True)
        self._send = self.result_sender(MOTION)
        self._detector: MotionDetector | None = None
        self._last_state: FilterState | None = None
        self._motion_state = "unknown"
        self._frame_ids: tuple[str, str] | None = None
        self._static: TransformTree | None = None
        self._mounting = calibration_file(self._settings).mounting
        if self._mounting is None:
            self.listen(CALIBRATION, self._receive_calibration)
            if not self.replay:
                self._static = static_frames(self, self._look_up_mounting)

    def start_afresh(self) -> None:
        self._detector = self._last_state = None

    def is_ready(self, packet: Packet[Tracks], waited: float) -> bool:
        if self.replay and self._mounting is None:
            return waited > self.timeout
        is_ready = self._accelerometer.has_reached(self._accelerometer_time(packet), waited)
        imu_frame = self._accelerometer.frame_id
        if imu_frame is not None and self._frame_ids != (packet.frame_id, imu_frame):
            self._frame_ids = packet.frame_id, imu_frame
            self._look_up_mounting()
        return is_ready

    def step(self, packet: Packet[Tracks]) -> None:
        samples = self._accelerometer.take(self._accelerometer_time(packet))
        if self._mounting is None:
            return
        self._detector = self._detector or MotionDetector(self._mounting, self.parameters)
        state = self._feedback.value
        self._last_state = state or self._last_state
        is_current = state is not None and state.stamp_ns == self.previous_ns
        motion = self._detector.step(packet.value, samples, self._last_state)
        self._motion_state = motion.state.name.lower()
        report = MotionReport(motion, None if is_current else self._last_state)
        self._send(packet.stamp_ns, self._accelerometer.frame_id or IMU_FRAME, report)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from self._accelerometer.faults()
        if self._mounting is None and self._frame_ids is not None:
            camera, imu = self._frame_ids
            yield Fault(
                "mounting",
                f"/tf_static does not link the camera's frame '{camera}' to the accelerometer's "
                f"'{imu}'; publish that transform, or give calibration:=FILE with T_cam_imu",
            )

    def figures(self) -> dict[str, object]:
        return {**super().figures(), "motion": self._motion_state}

    def _accelerometer_time(self, packet: Packet[Tracks]) -> int:
        offset = self._mounting.time_offset if self._mounting else self._settings.time_offset
        return packet.stamp_ns + round(offset * 1e9)

    def _receive_calibration(self, packet: Packet[Calibration]) -> None:
        self._static = None
        self._mount(packet.value.mounting)

    def _look_up_mounting(self) -> None:
        if self._static is None or self._frame_ids is None:
            return
        if (found := self._static.mounting(*self._frame_ids)) is not None:
            self._mount(replace(found, time_offset=self._settings.time_offset))

    def _mount(self, mounting: Mounting) -> None:
        old = self._mounting
        if old is not None:
            if all(map(np.allclose, vars(old).values(), vars(mounting).values())):
                return
            self.get_logger().info("the accelerometer's mounting has changed; starting afresh")
            self.request_reset()
        self._mounting = mounting


def main() -> int:
    return run(MotionDetectorNode)
