"""The `local_mapper` node: keeps the sliding window of keyframes, and publishes the local map."""

from gyroless_ros.core.mapping.progress import progress_of
from gyroless_ros.core.stages.local_mapper import LocalMapper
from gyroless_ros.core.values import RelativePose
from gyroless_ros.nodes.runtime.channels import (
    FILTER_STATE,
    LOCAL_MAP,
    MOTION,
    PROGRESS,
    RELATIVE_POSE,
    TRACKS,
)
from gyroless_ros.nodes.runtime.dds_profile import LOCAL_HEARTBEAT
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.stage import StageNode
from gyroless_ros.nodes.runtime.wire import Packet


class LocalMapperNode(StageNode[RelativePose]):
    def __init__(self, process: Process) -> None:
        super().__init__("local_mapper", process)
        self.lead_with(RELATIVE_POSE)
        self._tracks = self.join(TRACKS)
        self._motion = self.join(MOTION)
        self._state = self.join_last(FILTER_STATE)
        self._send = self.result_sender(LOCAL_MAP)
        self._send_progress = self.result_sender(PROGRESS)

    def start_afresh(self) -> None:
        self._mapper = LocalMapper(self.parameters, self.preset)

    def step(self, packet: Packet[RelativePose]) -> None:
        report = self._motion.value
        is_overloaded = bool(report and report.is_overloaded)
        self.note_overload(is_overloaded)
        if self._tracks.value is not None:
            motion = report.motion if report else None
            local_map = self._mapper.step(
                self._tracks.value, packet.value, self._state.value, motion, is_overloaded
            )
            self._send(packet.stamp_ns, packet.frame_id, local_map)
            progress = progress_of(packet.value, local_map)
            self._send_progress(packet.stamp_ns, packet.frame_id, progress)


def main() -> int:
    return run(LocalMapperNode, heartbeat=LOCAL_HEARTBEAT)
