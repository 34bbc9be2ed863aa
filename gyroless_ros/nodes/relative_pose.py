"""Tracks, motion and the previous frame's map in, the camera's pose in the map out."""

from gyroless_ros.nodes.channels import LOCAL_MAP, MOTION, RELATIVE_POSE, TRACKS
from gyroless_ros.nodes.process import Process, run
from gyroless_ros.nodes.stage import StageNode
from gyroless_ros.nodes.wire import Packet
from gyroless_ros.stages.relative_pose import PoseEstimator
from gyroless_ros.values import Tracks


class RelativePoseNode(StageNode[Tracks]):
    def __init__(self, process: Process) -> None:
        super().__init__("relative_pose", process)
        self.lead_with(TRACKS)
        self._motion = self.join(MOTION)
        self._map = self.join(LOCAL_MAP, feedback=True)
        self._send = self.result_sender(RELATIVE_POSE)

    def start_afresh(self) -> None:
        self._estimator = PoseEstimator(self.preset)

    def step(self, packet: Packet[Tracks]) -> None:
        report = self._motion.value
        pose = self._estimator.step(packet.value, report and report.motion, self._map.value)
        self._send(packet.stamp_ns, packet.frame_id, pose)


def main() -> int:
    return run(RelativePoseNode)
