"""What the window knows at its newest keyframe, in a form that outlasts the window."""

import math
from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, angle_of, length, norms, unit
from gyroless_ros.core.mapping.loop_verification import interpolated_depths
from gyroless_ros.core.mapping.places import MAX_FEATURES, Features
from gyroless_ros.core.mapping.pose_graph import Relative
from gyroless_ros.core.matching import common
from gyroless_ros.core.values import LocalMap, Translation

# The drift of visual odometry, as σs per square root of a scene depth travelled or a radian turned.
_POSITION_WALK, _YAW_WALK, _SCALE_WALK = 0.012, math.radians(0.3), 0.025
_SETTLED_SCALE = 0.04  # a σ below which a change of the scale is mostly the map's unit drifting
_SAME_CORNER, _NEAR_A_TRACK = 0.008, 0.15  # radians


@dataclass(frozen=True, eq=False)
class Keyframe:
    """Rotations and positions are in the window's frame and unit."""

    epoch: int
    rotation: Array
    position: Array
    scale: float
    scale_sigma: float
    typical_inverse_depth: float
    yaw_variance: float
    """Summed since the chain began."""

    @classmethod
    def of(cls, local_map: LocalMap, translation: Translation, drift: Array) -> "Keyframe":
        return cls(
            local_map.scale_epoch,
            local_map.map_from_keyframes[-1],
            local_map.keyframe_positions[-1],
            translation.scale,
            translation.scale_sigma,
            local_map.scene_inverse_depth,
            float(drift.trace()) / 3,
        )

    @property
    def depth(self) -> float:
        """Metres, of the typical landmark."""
        return self.scale / self.typical_inverse_depth

    def step_from(self, last: "Keyframe", level_from_map: Array) -> Relative:
        """This keyframe's level frame in that of the last one, whose unit is its metre."""
        step = last.scale * level_from_map @ (self.position - last.position)
        way = length(step) / last.depth + angle_of(last.rotation.T @ self.rotation) / 4 + 1e-4
        # A scale that was unsure changes because it is being found, and then so does the metre.
        share = 1 / (1 + (_SETTLED_SCALE / last.scale_sigma) ** 2)
        change = -share * math.log(self.scale / last.scale)
        variances = (
            way * np.array([*[_POSITION_WALK * last.depth] * 3, _YAW_WALK, _SCALE_WALK]) ** 2
        )
        variances[3:] += max(self.yaw_variance - last.yaw_variance, 0), (0.2 * change) ** 2
        return Relative(np.array([*step, 0.0, change]), np.diag(variances))


class Depths:
    """The inverse depths of the landmarks that a keyframe sees, which later keyframes refine."""

    def __init__(self, keyframe: Keyframe, local_map: LocalMap) -> None:
        self._keyframe, self._ids = keyframe, local_map.ids
        self._directions, self._values, self._variances = self._seen(local_map, slice(None))
        self.share_in_sight = 1.0

    def refine(self, local_map: LocalMap) -> None:
        mine, rows = common(self._ids, local_map.ids)
        self.share_in_sight = len(rows) / max(len(self._ids), 1)
        _, values, variances = self._seen(local_map, rows)
        # The window forgets a depth when its rays leave, so the latest may not be the best.
        is_better = variances < 2 * self._variances[mine]
        mine = mine[is_better]
        self._values[mine], self._variances[mine] = values[is_better], variances[is_better]

    def of(self, rays: Array, descriptors: Array) -> Features:
        """For features of that keyframe, in its camera's frame and its metre."""
        keyframe, directions = self._keyframe, rays @ self._keyframe.rotation.T
        landmarks = self._directions, self._values, self._variances
        values, variances = interpolated_depths(
            directions, *landmarks, keyframe.typical_inverse_depth
        )
        cosines = directions @ self._directions.T
        nearest = cosines.argmax(axis=1)
        is_same = cosines.max(axis=1) > math.cos(_SAME_CORNER)
        is_same &= self._variances[nearest] < variances
        values[is_same] = self._values[nearest[is_same]]
        variances[is_same] = self._variances[nearest[is_same]] + (0.02 * values[is_same]) ** 2
        # Where nothing is tracked, there may be the robot's own body or a passer-by.
        variances[cosines.max(axis=1) < math.cos(_NEAR_A_TRACK)] = np.inf
        values = np.maximum(values, 0.01 * keyframe.typical_inverse_depth)
        return Features(rays, values / keyframe.scale, variances**0.5 / keyframe.scale, descriptors)

    def _seen(self, local_map: LocalMap, rows: Array | slice) -> tuple[Array, Array, Array]:
        values, baselines = (
            local_map.inverse_depths[rows],
            local_map.origins[rows] - self._keyframe.position,
        )
        sights = local_map.directions[rows] + values[:, None] * baselines
        sizes = norms(sights)
        return unit(sights), values / sizes, local_map.inverse_depth_variances[rows] / sizes**2


@dataclass(frozen=True, eq=False)
class OpenPlace:
    """A place whose landmarks are still in sight."""

    index: int
    keyframe: Keyframe
    depths: Depths
    rays: Array
    descriptors: Array

    def features(self, level_from_map: Array) -> Features:
        features = self.depths.of(self.rays, self.descriptors)
        kept = np.flatnonzero(np.isfinite(features.inverse_depth_sigmas))[:MAX_FEATURES]
        directions = self.rays @ (level_from_map @ self.keyframe.rotation).T
        return Features(*(one[kept] for one in features._replace(directions=directions)))
