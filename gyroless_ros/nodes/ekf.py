"""The `ekf` node: fuses poses with the accelerometer, and publishes attitude and odometry."""

import math
from collections.abc import Iterator

from gyroless_ros.core.stages.ekf import AttitudeFilter
from gyroless_ros.core.values import Attitude, Mounting, RelativePose, Status
from gyroless_ros.nodes.runtime.channels import (
    ATTITUDE,
    BASE,
    FILTER_STATE,
    LOCAL_MAP,
    MOTION,
    RELATIVE_POSE,
    SCENE_AXES,
)
from gyroless_ros.nodes.runtime.dds_profile import LOCAL_HEARTBEAT
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import CompassSettings
from gyroless_ros.nodes.runtime.stage import StageNode
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.displays import MapDisplay
from gyroless_ros.nodes.topics.learnt import LearntCalibration
from gyroless_ros.nodes.topics.messages import IMU_FRAME
from gyroless_ros.nodes.topics.mounting import is_close
from gyroless_ros.nodes.topics.outputs import AttitudeTopics
from gyroless_ros.nodes.topics.planar import TiltWatch
from gyroless_ros.nodes.topics.wheeled_base import base_from_imu

_FAULTS = {
    Status.VISION_LOST: Fault(
        "vision lost",
        "vision lost: tilt comes from gravity alone, and yaw is uncertain; give the camera a lit, "
        "textured view",
        is_error=False,
    ),
    Status.UNCERTAIN: Fault(
        "turn uncertain",
        "the view cannot tell turning from travelling, so yaw is uncertain; point the camera at "
        "a scene with more texture or more depth",
        is_error=False,
    ),
    Status.NO_GRAVITY: Fault(
        "no gravity",
        "no usable accelerometer sample yet, so the tilt is a guess; see what motion_detector "
        "reports",
    ),
}


class EkfNode(StageNode[RelativePose]):
    def __init__(self, process: Process) -> None:
        super().__init__("ekf", process)
        self.lead_with(RELATIVE_POSE)
        self._motion = self.join(MOTION)
        self._map = self.join(LOCAL_MAP, feedback=True)
        # A live frame never waits for the compass, because an older reading is still valid.
        is_in_step = self.declare(CompassSettings).compass and self.replay
        self._scene = self.join(SCENE_AXES, feedback=True, wait=is_in_step)
        self._send_state = self.result_sender(FILTER_STATE)
        self._send_attitude = self.result_sender(ATTITUDE)
        self._send_base = self.sender(BASE)
        self._sent_base: Mounting | None = None
        self._topics = AttitudeTopics(self, has_odometry=True)
        self._display = MapDisplay(self, self._topics.fixed_frame)
        self._learnt = LearntCalibration(self)
        self._imu_frame = IMU_FRAME
        self._base: Mounting | None = None
        self._tilt = TiltWatch(
            "wheeled base tilted",
            "the wheels' base is tilted by {:.0f}°; check its pose in TF or the calibration, and "
            "that the images' frame_id is an optical frame, with z forward and y down",
        )
        self._attitude: Attitude | None = None

    def start_afresh(self) -> None:
        self._filter = AttitudeFilter(self.parameters, self.preset)
        self._learnt.forget()
        self._topics.forget()

    def step(self, packet: Packet[RelativePose]) -> None:
        pose, report, local_map = packet.value, self._motion.value, self._map.value
        self.note_overload(bool(report and report.is_overloaded))
        if self._motion.packet is not None:
            self._imu_frame = self._motion.packet.frame_id
        if report:
            self._base = base_from_imu(report.motion.mounting) if report.has_base_frame else None
        is_first_sampled = self._filter.state is None and report and report.motion.sample_count
        if is_first_sampled and self._topics.base_frame:
            # Restart the filter at the first sample. Until now its tilt was a guess, and a wrong
            # initial tilt would shift the zero of the base's yaw.
            self._filter = AttitudeFilter(self.parameters, self.preset)
        if self._filter.state is None and report and report.resume_from:
            self.get_logger().info("resuming from the state that motion_detector kept")
            self._filter.resume(report.resume_from)
        attitude = self._filter.step(pose, report and report.motion, local_map, self._scene.value)
        state, published = self._filter.state, None
        if attitude is not None:
            first_up = state.first_up if state else attitude.world_from_imu[2]
            published = self._topics.publish(attitude, self._imu_frame, first_up, self._base)
            self._send_attitude(packet.stamp_ns, self._imu_frame, attitude)
            if report:
                self._learnt.follow(attitude, report.motion.mounting)
            if report and len(report.motion.wheels) and (base := report.motion.mounting.base):
                self._tilt.note(packet.stamp_ns, attitude.world_from_camera @ base.camera_from_base)
        self._send_state(packet.stamp_ns, self._topics.fixed_frame, state)
        if published and state and local_map and local_map.chain == state.chain:
            fixed_from_map = self._topics.fixed_from_world @ state.world_from_map
            self._display.publish(local_map, pose, fixed_from_map, published.camera_position)
        was_reported, self._attitude = list(self._own_faults()), attitude
        if attitude and attitude.diagnosis:
            self.problems.report_diagnosis(attitude.diagnosis)
        if list(self._own_faults()) != was_reported:
            self.report_health()

    def report_health(self) -> None:
        """Also sends the base's pose to `global_mapper`, for which once a second is enough."""
        super().report_health()
        base = self._topics.robot_base(self._imu_frame)
        if base and not is_close(base, self._sent_base):
            self._sent_base = base
            self._send_base(Packet(0, self._topics.base_frame, base))

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from self._topics.faults()
        yield from self._tilt.faults()
        yield from self._own_faults()

    def _own_faults(self) -> Iterator[Fault]:
        """The estimator's diagnosis if it has one, since that names a cause, or else its status."""
        if self._attitude is None:
            return
        status, diagnosis = self._attitude.status, self._attitude.diagnosis
        if diagnosis and diagnosis.is_error:
            yield Fault(diagnosis.kind, diagnosis.message)
        elif status in _FAULTS:
            yield _FAULTS[status]

    def figures(self) -> dict[str, object]:
        figures = super().figures() | self._topics.figures()
        if self._attitude is not None:
            x, y, z = self._attitude.covariance.diagonal().clip(0).tolist()
            figures["status"] = self._attitude.status.name.lower()
            figures["tilt sigma (deg)"] = f"{math.degrees(math.sqrt(x + y)):.2f}"
            figures["yaw sigma (deg)"] = f"{math.degrees(math.sqrt(z)):.2f}"
        if self._scene.packet is not None:
            # This counts Manhattan frames. The key keeps its name because it is a public interface.
            figures["compass wings"] = self._filter.manhattan_frame_count
        return figures | self._learnt.figures()


def main() -> int:
    return run(EkfNode, heartbeat=LOCAL_HEARTBEAT)
