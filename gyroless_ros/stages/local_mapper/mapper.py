"""Keeps the map that the method asks for, and the memory of views beside it."""

from dataclasses import replace

from gyroless_ros.parameters import Parameters
from gyroless_ros.presets import Preset
from gyroless_ros.stages.local_mapper.sliding_window import SlidingWindowMap
from gyroless_ros.stages.local_mapper.structure import empty_map
from gyroless_ros.stages.local_mapper.three_keyframes import ThreeKeyframeMap
from gyroless_ros.stages.local_mapper.view_memory import ViewMemory
from gyroless_ros.values import FilterState, LocalMap, RelativePose, Tracks


class LocalMapper:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._preset = preset
        self._memory = None
        if preset.view_memory and parameters.remembered_views:
            self._memory = ViewMemory(parameters.remembered_views)
        self._structure: SlidingWindowMap | ThreeKeyframeMap | None = None
        self._map: LocalMap | None = None

    def step(
        self, tracks: Tracks, pose: RelativePose, feedback: FilterState | None = None
    ) -> LocalMap:
        current = feedback is not None and feedback.stamp_ns == tracks.stamp_ns
        felt = feedback.path if feedback and current else None
        if self._map is None or self._map.chain != pose.chain:
            self._map = empty_map(tracks.stamp_ns, pose.chain)
            if self._preset.pose == "joint":
                self._structure = SlidingWindowMap(self._preset)
            elif self._preset.pose == "by_case":
                self._structure = ThreeKeyframeMap()
        # A frame with no features leaves the map alone, for the tracks may come back.
        if self._structure and len(tracks.ids) and self._structure.update(tracks, pose, felt):
            fields = self._structure.fields()
            self._map = empty_map(tracks.stamp_ns, pose.chain, revision=tracks.stamp_ns, **fields)
        slot, sightings = -1, None
        if self._memory and tracks.keypoints:
            slot, sightings = self._memory.step(tracks, tracks.keypoints, pose, self._map)
        return replace(self._map, stamp_ns=tracks.stamp_ns, stored_slot=slot, sightings=sightings)
