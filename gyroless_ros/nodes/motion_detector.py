"""Tracks and the accelerometer in, motion out. It also keeps the filter's state for a restart."""

from collections.abc import Iterator

from gyroless_ros.core.stages.motion_detector import MotionDetector
from gyroless_ros.core.values import Calibration, FilterState, Tracks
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
from gyroless_ros.nodes.topics.messages import IMU_FRAME
from gyroless_ros.nodes.topics.mounting import MountingInput


class MotionDetectorNode(StageNode[Tracks]):
    """The mounting comes from the calibration file, or else its topic, or else TF."""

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
        self._mounting = MountingInput(self, self._settings)
        self._in_use = self._mounting.mounting
        if self._in_use is None:
            self.listen(CALIBRATION, self._receive_calibration)

    def start_afresh(self) -> None:
        self._detector = self._last_state = None

    def input_delay(self) -> float:
        return self._accelerometer.allowed_delay

    def is_ready(self, packet: Packet[Tracks], waited: float) -> bool:
        if self.replay and self._mounting.mounting is None:
            return waited > self.timeout
        until_ns = self._accelerometer_time(packet) + round(self._clock_shift() * 1e9)
        is_ready = self._accelerometer.has_reached(until_ns, waited)
        if (imu_frame := self._accelerometer.frame_id) is not None:
            self._mounting.look_up(packet.frame_id, imu_frame)
        if self._mounting.mounting is not self._in_use:
            if self._in_use is not None:
                self.get_logger().info("the accelerometer's mounting has changed; starting afresh")
                self.request_reset()
            self._in_use = self._mounting.mounting
        return is_ready

    def step(self, packet: Packet[Tracks]) -> None:
        samples = self._accelerometer.take(self._accelerometer_time(packet), self._clock_shift())
        if self._in_use is None:
            return
        self._detector = self._detector or MotionDetector(self._in_use, self.parameters)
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
        yield from self._mounting.faults()

    def figures(self) -> dict[str, object]:
        delay = {"accelerometer delay (ms)": round(1e3 * self._accelerometer.delay.usual)}
        return {**super().figures(), "motion": self._motion_state, **delay}

    def _accelerometer_time(self, packet: Packet[Tracks]) -> int:
        mounting = self._mounting.mounting
        offset = mounting.time_offset if mounting else self._settings.time_offset
        return packet.stamp_ns + round(offset * 1e9)

    def _clock_shift(self) -> float:
        state = self._feedback.value or self._last_state
        return state.clock_shift if state else 0.0

    def _receive_calibration(self, packet: Packet[Calibration]) -> None:
        self._mounting.replace_with(packet.value.mounting)


def main() -> int:
    return run(MotionDetectorNode)
