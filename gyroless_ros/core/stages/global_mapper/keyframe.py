"""What the window knows at its newest keyframe, in a form that outlasts the window."""

import math

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array, angle_of, length, norms, unit
from gyroless_ros.core.mapping.loop_verification import interpolated_depths
from gyroless_ros.core.mapping.places import MAX_FEATURES, Features
from gyroless_ros.core.mapping.pose_graph import Relative
from gyroless_ros.core.mapping.progress import Window
from gyroless_ros.core.mapping.similarity import SCALE
from gyroless_ros.core.matching import common

# The drift of visual odometry, as σs per square root of a scene depth travelled or a radian turned.
_POSITION_WALK, _YAW_WALK, _SCALE_WALK = 0.012, math.radians(0.3), 0.025
_SETTLED_SCALE = 0.04  # Below this σ, a change of the scale is mostly a drift of the map's unit.
# The window's scale error is shared by several places, but each place's prior counts as
# independent. So we inflate the σ, and give it a minimum.
_SCALE_INFLATION, _SCALE_FLOOR = 2.5, 0.04
_YAW_OF_A_CUT = math.radians(35)
_SAME_CORNER, _NEAR_A_TRACK = 0.008, 0.15  # radians


class Keyframe:
    """A window's newest keyframe. Its unit of length is the window's estimate of a metre then."""

    def __init__(self, stamp_ns: int, window: Window) -> None:
        self.stamp_ns, self.epoch = stamp_ns, window.scale_epoch
        self.rotation, self.scale_sigma = window.map_from_camera, window.scale_sigma
        self.prior_sigma = max(_SCALE_INFLATION * self.scale_sigma, _SCALE_FLOOR)
        """The σ of the scale prior for a place that is added at this keyframe."""
        self.depth = window.scale / window.scene_inverse_depth
        """The depth of a typical landmark."""
        self.window, self._scale, self.yaw_variance = window, window.scale, window.yaw_variance
        self._position = window.keyframe_positions[-1]

    def offset_of(self, earlier: "Keyframe") -> Array:
        """Return the vector from this keyframe to an earlier one, along the window's axes."""
        return self._scale * (earlier._position - self._position)

    def revise(self, earlier: "Keyframe") -> None:
        """Update an earlier keyframe's position, because a new window can rescale its keyframes."""
        for slot in np.flatnonzero(self.window.keyframe_stamps_ns == earlier.stamp_ns):
            earlier._position = self.window.keyframe_positions[slot]

    def landmarks_from(self, other: "Keyframe", rows: Array | slice) -> tuple[Array, Array, Array]:
        """Return these landmarks' directions, inverse depths and variances, as seen from `other`.

        The unit of length is this keyframe's.
        """
        window, values = self.window, self.window.inverse_depths[rows]
        baselines = window.origins[rows] - other._position
        sights = window.directions[rows] + values[:, None] * baselines
        sizes = self._scale * norms(sights)
        return unit(sights), values / sizes, window.inverse_depth_variances[rows] / sizes**2

    def step_from(self, last: "Keyframe", level_from_map: Array) -> Relative:
        """Return the pose of this keyframe's level frame in that of the last keyframe."""
        old, new = common(last.window.ids, self.window.ids)
        before = last.landmarks_from(last, old)[1]
        self.revise(last)
        after = self.landmarks_from(last, new)[1]
        is_near = np.minimum(before * last.depth, after * self.depth) > 0.2
        change = median(np.log(after[is_near] / before[is_near])) if is_near.any() else 0.0
        # While the scale is uncertain, a change of the depths is a change of the unit. Once the
        # scale is known, it is drift of the visual depths.
        change /= 1 + (_SETTLED_SCALE / last.scale_sigma) ** 2
        step = -math.exp(change) * level_from_map @ self.offset_of(last)
        way = length(step) / last.depth + angle_of(last.rotation.T @ self.rotation) / 4 + 1e-4
        walks = np.array([*[_POSITION_WALK * last.depth] * 3, _YAW_WALK, _SCALE_WALK])
        variances = way * walks**2
        variances[3:] += max(self.yaw_variance - last.yaw_variance, 0), (0.2 * change) ** 2
        if len(new) == 0:
            variances += variances_of_a_cut(last)
        return Relative(np.array([*step, 0.0, change]), np.diag(variances))


def variances_of_a_cut(last: Keyframe) -> Array:
    """Return the variances of a step with no shared landmark, which may end anywhere nearby."""
    return np.array([*[last.depth] * 3, _YAW_OF_A_CUT, 0.0]) ** 2


class Sighting:
    """The features of a keyframe. Later keyframes refine their depths while they are in sight."""

    def __init__(self, keyframe: Keyframe, rays: Array, descriptors: Array) -> None:
        self._keyframe, self._rays, self._descriptors = keyframe, rays, descriptors
        self._directions, self._values, self._variances = keyframe.landmarks_from(
            keyframe, slice(None)
        )
        self._metre = 1.0
        """The newest keyframe's unit of length, measured in this keyframe's unit."""
        self.share_in_sight = 1.0

    def refine(self, newest: Keyframe, step: Relative) -> None:
        """Refine the depths from a new keyframe. Call it for each keyframe, with the step to it."""
        mine, rows = common(self._keyframe.window.ids, newest.window.ids)
        self.share_in_sight = len(rows) / max(len(self._values), 1)
        self._metre *= math.exp(step.pose[SCALE])
        newest.revise(self._keyframe)
        _, values, variances = newest.landmarks_from(self._keyframe, rows)
        values, variances = values / self._metre, variances / self._metre**2
        # The window loses depth information as rays leave it, so the latest may not be the best.
        is_better = variances < 2 * self._variances[mine]
        mine = mine[is_better]
        self._values[mine], self._variances[mine] = values[is_better], variances[is_better]

    def inverse_depths(self, rays: Array) -> tuple[Array, Array]:
        """Return the inverse depths along these rays of the camera, and their σs."""
        directions, typical = rays @ self._keyframe.rotation.T, 1 / self._keyframe.depth
        landmarks = self._directions, self._values, self._variances
        values, variances = interpolated_depths(directions, *landmarks, typical)
        cosines = directions @ self._directions.T
        nearest = cosines.argmax(axis=1)
        cosines = cosines[np.arange(len(nearest)), nearest]
        is_same = (cosines > math.cos(_SAME_CORNER)) & (self._variances[nearest] < variances)
        values[is_same] = self._values[nearest[is_same]]
        variances[is_same] = self._variances[nearest[is_same]] + (0.02 * values[is_same]) ** 2
        # A region with no tracks may be the robot's own body or a passer-by, so it gets no depth.
        variances[cosines < math.cos(_NEAR_A_TRACK)] = np.inf
        return np.maximum(values, 0.01 * typical), np.sqrt(variances)

    def as_place(self, level_from_map: Array) -> Features:
        values, sigmas = self.inverse_depths(self._rays)
        kept = np.flatnonzero(np.isfinite(sigmas))[:MAX_FEATURES]
        directions = self._rays @ (level_from_map @ self._keyframe.rotation).T
        return Features(*(one[kept] for one in (directions, values, sigmas, self._descriptors)))
