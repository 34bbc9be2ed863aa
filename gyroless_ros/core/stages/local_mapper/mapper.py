"""Keeps the map that the method asks for, and the keyframe database beside it."""

from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.mapping.keyframe_database import KeyframeDatabase, Lookup
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper.structure import empty_map
from gyroless_ros.core.stages.local_mapper.three_keyframes import ThreeKeyframeMap
from gyroless_ros.core.stages.local_mapper.window.sliding_window import SlidingWindowMap
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import FilterState, LocalMap, Motion, RelativePose, Tracks


class LocalMapper:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._database = None
        if preset.keyframe_database and parameters.remembered_views:
            self._database = KeyframeDatabase(parameters.remembered_views)
        self._structure: SlidingWindowMap | ThreeKeyframeMap | None = None
        self._map: LocalMap | None = None

    @property
    def window(self) -> Window | None:
        """The sliding window, or None if the method has none.

        Read it only after the first keyframe.
        """
        return self._structure.window if isinstance(self._structure, SlidingWindowMap) else None

    def step(
        self,
        tracks: Tracks,
        pose: RelativePose,
        feedback: FilterState | None = None,
        motion: Motion | None = None,
        is_overloaded: bool = False,
    ) -> LocalMap:
        """While the CPU `is_overloaded`, the sliding window makes only the essential keyframes."""
        tracks = tracks.without(motion.ignored_ids) if motion else tracks
        state = feedback if feedback and feedback.stamp_ns == tracks.stamp_ns else None
        if self._map is None or self._map.chain != pose.chain:
            self._map = empty_map(tracks.stamp_ns, pose.chain)
            if self._preset.pose == "joint":
                self._structure = SlidingWindowMap(self._parameters, self._preset)
            elif self._preset.pose == "by_case":
                self._structure = ThreeKeyframeMap()
        if isinstance(self._structure, SlidingWindowMap):
            self._structure.is_overloaded = is_overloaded
        if self._structure and self._structure.update(tracks, pose, motion, state):
            fields = self._structure.fields()
            self._map = empty_map(tracks.stamp_ns, pose.chain, revision=tracks.stamp_ns, **fields)
        lookup = self._database.step(tracks, pose, self._map, state) if self._database else Lookup()
        return replace(self._map, stamp_ns=tracks.stamp_ns, **lookup._asdict())
