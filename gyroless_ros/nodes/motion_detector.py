"""The `motion_detector` node: collects each frame's accelerometer and wheel samples.

It also keeps the filter's last state, so that a restarted `ekf` can resume from it.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from gyroless_ros.core.stages.motion_detector import MotionDetector
from gyroless_ros.core.values import Calibration, FilterState, Mounting, Tracks, WheelSample
from gyroless_ros.nodes.runtime.channels import (
    CALIBRATION,
    FILTER_STATE,
    IMAGE_INTERVAL,
    MOTION,
    TRACKS,
    WHEELS_SENT,
    ImageInterval,
    MotionReport,
)
from gyroless_ros.nodes.runtime.dds_profile import LOCAL_HEARTBEAT
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import InputSettings, OutputSettings, WheelSettings
from gyroless_ros.nodes.runtime.shedding import OVERLOADED_AT, image_interval, should_skip
from gyroless_ros.nodes.runtime.stage import BACKLOG_DEPTH, StageNode
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.accelerometer import AccelerometerInput
from gyroless_ros.nodes.topics.messages import IMU_FRAME
from gyroless_ros.nodes.topics.mounting import MountingInput
from gyroless_ros.nodes.topics.wheeled_base import BaseLookup
from gyroless_ros.nodes.topics.wheels import WheelInput

_OVERLOAD_HOLD = 5.0  # seconds after a backlog for which the CPU counts as overloaded


class MotionDetectorNode(StageNode[Tracks]):
    """Reads the mounting and the base's pose from the calibration file, its topic, or else TF."""

    def __init__(self, process: Process) -> None:
        super().__init__("motion_detector", process, BACKLOG_DEPTH)
        self._settings = self.declare(InputSettings)
        self._accelerometer = AccelerometerInput(self, self._settings.reliability, self.wake)
        self.lead_with(TRACKS)
        self._feedback = self.join(FILTER_STATE, feedback=True)
        self._send = self.result_sender(MOTION)
        self._detector: MotionDetector | None = None
        self._last_state: FilterState | None = None
        self._motion_state = "unknown"
        self._send_interval = self.sender(IMAGE_INTERVAL)
        self._lacked_samples_at = self._overloaded_at = -math.inf
        topic, frames = self.declare(WheelSettings).wheel_odometry, self.declare(OutputSettings)
        self._base_frame = frames.base_frame.lstrip("/")
        self._wheels: WheelInput | None = None
        if topic and not self.preset.has_window:
            message = "this method does not use wheel_odometry; 'full' and 'hybrid' do"
            self.problems.report("wheels not used", message)
        if self.replay or (topic and self.preset.has_window):
            self._wheels = WheelInput(self, topic, self._settings.reliability, self.wake)
        self._wheels_sent = self.join(WHEELS_SENT) if self.replay else None
        is_live = self._wheels is not None and not self.replay
        self._base = BaseLookup(self, frames.fixed_frame) if is_live else None
        self._mounting = MountingInput(self, self._settings, has_wheels=is_live)
        self._in_use = self._mounting.mounting
        if self._in_use is None:
            self.listen(CALIBRATION, self._receive_calibration)

    def start_afresh(self) -> None:
        self._detector = self._last_state = None

    def input_delay(self) -> float:
        return self._accelerometer.allowed_delay

    def is_skipped(self, packet: Packet[Tracks], arrived_at: float, next_ns: int) -> bool:
        """A skipped frame's samples are used with the next frame."""
        if not self.sheds_work or self.previous_ns is None:
            return False
        if (backlog := self._backlog(arrived_at)) > OVERLOADED_AT:
            self._overloaded_at = time.monotonic()
        if is_skipped := should_skip(backlog, 1e-9 * (next_ns - self.previous_ns)):
            self.report_dropped_frame()
        return is_skipped

    def is_ready(self, packet: Packet[Tracks], waited: float) -> bool:
        if self.replay and self._mounting.mounting is None:
            return waited > self.timeout
        until_ns = self._accelerometer_time(packet) + round(self._clock_shift() * 1e9)
        is_ready = self._accelerometer.has_reached(until_ns, waited)
        if not is_ready:
            self._lacked_samples_at = time.monotonic()
        if (imu_frame := self._accelerometer.frame_id) is not None:
            self._mounting.look_up(packet.frame_id, imu_frame)
        if self._mounting.mounting is not self._in_use:
            if self._in_use is not None:
                self.get_logger().info("the accelerometer's mounting has changed; starting afresh")
                self.request_reset()
            self._in_use = self._mounting.mounting
        return is_ready and (self._has_replayed_wheels(packet) or waited > self.timeout)

    def step(self, packet: Packet[Tracks]) -> None:
        samples = self._accelerometer.take(self._accelerometer_time(packet), self._clock_shift())
        if self._in_use is None:
            return
        self._detector = self._detector or MotionDetector(self._in_use, self.parameters)
        state = self._feedback.value
        self._last_state = state or self._last_state
        is_current = state is not None and state.stamp_ns == self.previous_ns
        wheels = self._take_wheels(packet, self._in_use)
        motion = self._detector.step(packet.value, samples, self._last_state, wheels)
        has_base_frame = self._in_use.base is not None
        if self._base and self._base.pose and not has_base_frame:
            motion = replace(motion, mounting=replace(self._in_use, base=self._base.pose))
            has_base_frame = self._wheel_frame() == self._base_frame
        self._motion_state = motion.state.name.lower()
        resume_from = None if is_current else self._last_state
        is_overloaded = time.monotonic() - self._overloaded_at < _OVERLOAD_HOLD
        self.note_overload(is_overloaded)
        if is_overloaded:
            interval = ImageInterval(image_interval(self._backlog(self.arrived_at)))
            self._send_interval(Packet(packet.stamp_ns, "", interval))
        report = MotionReport(motion, resume_from, has_base_frame, is_overloaded)
        self._send(packet.stamp_ns, self._accelerometer.frame_id or IMU_FRAME, report)

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from self._accelerometer.faults()
        yield from self._mounting.faults()
        yield from self._wheels.faults() if self._wheels else ()
        yield from self._base.faults() if self._base else ()

    def figures(self) -> dict[str, object]:
        delay = {"accelerometer delay (ms)": round(1e3 * self._accelerometer.delay.usual)}
        figures = {**super().figures(), "motion": self._motion_state, **delay}
        if self._wheels and self._wheels.child_frame is not None and self._in_use:
            source = "TF" if self._base and self._base.pose else "the motion"
            figures["base pose from"] = "the calibration" if self._in_use.base else source
            figures |= self._wheels.figures()
        return figures

    def _backlog(self, arrived_at: float) -> float:
        """Seconds for which a frame has waited for the CPU, and not for the accelerometer."""
        ready_at = max(arrived_at + self._accelerometer.delay.usual, self._lacked_samples_at)
        return max(time.monotonic() - ready_at, 0.0)

    def _has_replayed_wheels(self, packet: Packet[Tracks]) -> bool:
        """Whether the wheel messages that the player sent before this frame have all arrived.

        Counting them avoids waiting for a timeout where the recording has a gap.
        """
        if self._wheels is None or self._wheels_sent is None:
            return True
        sent = (one for one in self._wheels_sent.packets if one.stamp_ns == packet.stamp_ns)
        return self._wheels.has_received(next((one.value.count for one in sent), 0))

    def _take_wheels(self, packet: Packet[Tracks], mounting: Mounting) -> list[WheelSample]:
        """This frame's wheel samples, or none while TF may still provide the base's pose.

        Using them earlier would start learning that pose from the motion, which is less accurate.
        """
        if self._wheels is None:
            return []
        sent = self._wheels_sent.value if self._wheels_sent else None
        taken = self._wheels.take(packet.stamp_ns, sent.count if sent else None)
        if self._base is None or mounting.base or not self._wheel_frame():
            return taken if self.preset.has_window else []
        rectification, imu_frame = self._mounting.rectification, self._accelerometer.frame_id
        if rectification is not None and imu_frame is not None:
            frames = self._wheel_frame(), packet.frame_id, imu_frame
            self._base.look_up(frames, mounting, rectification)
        return taken if self._base.is_settled else []

    def _wheel_frame(self) -> str:
        """The wheels' frame, or `base_frame` until their first message names one."""
        return (self._wheels and self._wheels.child_frame) or self._base_frame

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
    return run(MotionDetectorNode, heartbeat=LOCAL_HEARTBEAT)
