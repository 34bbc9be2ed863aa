"""The `relative_pose` node: estimates the camera's pose in the previous frame's local map."""

from gyroless_ros.core.stages.relative_pose import PoseEstimator
from gyroless_ros.core.values import Tracks
from gyroless_ros.nodes.runtime.channels import LOCAL_MAP, MOTION, RELATIVE_POSE, TRACKS
from gyroless_ros.nodes.runtime.dds_profile import LOCAL_HEARTBEAT
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.stage import BACKLOG_DEPTH, StageNode
from gyroless_ros.nodes.runtime.wire import Packet


class RelativePoseNode(StageNode[Tracks]):
    def __init__(self, process: Process) -> None:
        super().__init__("relative_pose", process, BACKLOG_DEPTH)
        self.lead_with(TRACKS)
        self._motion = self.join_last(MOTION)
        self._map = self.join(LOCAL_MAP, feedback=True)
        self._send = self.result_sender(RELATIVE_POSE)

    def start_afresh(self) -> None:
        self._estimator = PoseEstimator(self.preset)

    def is_skipped(self, packet: Packet[Tracks], arrived_at: float, next_ns: int) -> bool:
        """Skips what `motion_detector` has skipped, so that all stages get the same frames."""
        return self._motion.has_skipped(packet)

    def step(self, packet: Packet[Tracks]) -> None:
        report = self._motion.value
        self.note_overload(bool(report and report.is_overloaded))
        pose = self._estimator.step(packet.value, report and report.motion, self._map.value)
        self._send(packet.stamp_ns, packet.frame_id, pose)


def main() -> int:
    return run(RelativePoseNode, heartbeat=LOCAL_HEARTBEAT)
