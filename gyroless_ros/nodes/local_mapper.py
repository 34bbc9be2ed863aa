"""Poses, their tracks and samples, and the filter's state in, the local map out."""

from gyroless_ros.core.stages.local_mapper import LocalMapper
from gyroless_ros.core.values import RelativePose
from gyroless_ros.nodes.runtime.channels import (
    FILTER_STATE,
    LOCAL_MAP,
    MAPPED_POSE,
    MOTION,
    RELATIVE_POSE,
    TRACKS,
    MappedPose,
)
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.stage import StageNode
from gyroless_ros.nodes.runtime.wire import Packet


class LocalMapperNode(StageNode[RelativePose]):
    def __init__(self, process: Process) -> None:
        super().__init__("local_mapper", process)
        self.lead_with(RELATIVE_POSE)
        self._tracks = self.join(TRACKS)
        self._motion = self.join(MOTION)
        self._state = self.join(FILTER_STATE)
        self._send = self.result_sender(LOCAL_MAP)
        self._send_mapped = self.result_sender(MAPPED_POSE)

    def start_afresh(self) -> None:
        self._mapper = LocalMapper(self.parameters, self.preset)

    def step(self, packet: Packet[RelativePose]) -> None:
        if self._tracks.value is not None:
            motion = self._motion.value.motion if self._motion.value else None
            local_map = self._mapper.step(
                self._tracks.value, packet.value, self._state.value, motion
            )
            self._send(packet.stamp_ns, packet.frame_id, local_map)
            changed = local_map if local_map.revision == packet.stamp_ns else None
            self._send_mapped(packet.stamp_ns, packet.frame_id, MappedPose(packet.value, changed))


def main() -> int:
    return run(LocalMapperNode)
