"""Follows the window's keyframes through a map of places, and gives `map → odom`.

No other stage reads its results, so the odometry is the same without it.
"""

import math
from collections import deque

import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import UP, Array, angle_of, exp, length, levelling, yaw_of
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.global_map import GlobalMap
from gyroless_ros.core.mapping.places import MAX_PLACES, Map
from gyroless_ros.core.mapping.pose_graph import Relative
from gyroless_ros.core.mapping.progress import Progress
from gyroless_ros.core.mapping.recognition import Fix, View
from gyroless_ros.core.mapping.similarity import POSITION, YAW
from gyroless_ros.core.matching import common
from gyroless_ros.core.stages.global_mapper.describer import Describer
from gyroless_ros.core.stages.global_mapper.keyframe import Keyframe, Sighting, variances_of_a_cut
from gyroless_ros.core.stages.global_mapper.localiser import NEAR_THE_HINT, Localiser
from gyroless_ros.core.stages.global_mapper.solving import BackgroundSolver
from gyroless_ros.core.stages.global_mapper.trail import Trail
from gyroless_ros.core.values import Attitude, Localisation

_BLIND_S = 0.5  # after this long without vision, the device may have been carried anywhere
# Seconds between two searches: soon after getting lost, while moving, when lost for long, at rest.
_URGENT_S, _MOVING_S, _LOST_S, _RESTING_S = 0.25, 0.6, 0.9, 5.0
_EAGER_S = 10.0  # searches stay urgent for this long after getting lost
_NEW_VIEW = 0.12  # scene depths travelled plus radians turned, after which a search is due
_PATIENCE_S = 3.0  # a lost device waits this long to add places, as the map may have them already
_SETTLING_S = 0.18  # after a start in motion, the tilt may be degrees off for this long
_HINT_S = 30.0
_FEWEST_LANDMARKS = 10
_UNKNOWN = np.diag([100.0, 100.0, 100.0, math.pi]) ** 2  # the covariance of a guess
_MOST_OPEN, _OUT_OF_SIGHT, _RECENT_S = 4, 0.3, 3.0


class GlobalMapper:
    """The mapping stage. For each frame with an attitude, call `needs_image` and then `step`."""

    def __init__(self, saved: Map | None = None) -> None:
        self._map = GlobalMap(saved)
        self._localiser, self._solver = Localiser(self._map), BackgroundSolver(self._map.graph)
        self._trail = Trail(self._map.graph)
        self._describer: Describer | None = None
        self._chain: int | None = None
        self._stamp_ns = 0
        self._time = self._blind_s = self._lost_at = self._started_at = 0.0
        self._looked_at = self._hinted_at = -math.inf
        self._hint: tuple[Array, float] | None = None
        self._last: Keyframe | None = None
        self._view_change = math.inf
        """The scene depths travelled plus the radians turned since the last search."""
        self._level_from_map: Array = np.eye(3)
        self._open: dict[int, Sighting] = {}
        """The places whose landmarks are still in sight, oldest first."""
        self._closed: deque[tuple[float, int]] = deque(maxlen=2 * _MOST_OPEN)
        self._map_from_odom: Array = np.eye(3)
        self._odom_in_map: Array = np.zeros(3)
        self._camera_in_map: Array = np.zeros(3)

    def use_camera(self, camera: Camera, readout_time: float, mask: Array | None = None) -> None:
        self._describer = Describer(camera, readout_time, mask)

    def hint(self, position: Array, heading: float) -> None:
        """Give the camera's approximate x and y in the map, and the azimuth of its view."""
        self._hint = np.array(position[:2], float), heading

    def as_map(self) -> Map:
        return self._map.as_map(
            {place: one.as_place(self._level_from_map) for place, one in self._open.items()}
        )

    @property
    def last_fix(self) -> Fix | None:
        return self._localiser.last_fix

    @property
    def level_from_map(self) -> Array:
        """The rotation from the window's axes to those of the newest place or fix."""
        return self._level_from_map

    def places(self) -> tuple[Array, Array]:
        """Return the pose of every place so far, and which of them `as_map` includes."""
        return self._map.graph.poses, self._map.kept()

    def path(self) -> tuple[Array, Array]:
        """Return the stamps and the camera's corrected positions (N, 3) so far, subsampled."""
        return self._trail.corrected()

    def needs_image(self, progress: Progress) -> bool:
        if progress.window is None or len(progress.window.ids) < _FEWEST_LANDMARKS:
            return False
        localiser, now = self._localiser, self._time + (progress.stamp_ns - self._stamp_ns) * 1e-9
        if localiser.is_localised:
            is_new = self._view_change > _NEW_VIEW or localiser.awaits_confirmation
            period = _MOVING_S if is_new else _RESTING_S
        elif self._is_reset(progress) or now - self._started_at < _SETTLING_S:
            return False
        else:
            is_urgent = localiser.awaits_confirmation or now - self._lost_at < _EAGER_S
            period = _URGENT_S if is_urgent else _LOST_S
        return now - self._looked_at >= period

    def step(
        self, progress: Progress, attitude: Attitude, image: Array | None = None
    ) -> Localisation:
        """Update the localisation. All three arguments must belong to the same frame."""
        self._keep_time(progress, attitude)
        if progress.window:
            keyframe = Keyframe(progress.stamp_ns, progress.window)
            self._solver.step(self._time)
            self._follow(keyframe, attitude)
            self._take_hint(keyframe)
            if image is not None and self._describer:
                self._look(self._describer, image, keyframe)
            self._solver.is_wanted |= self._localiser.needs_solve
            self._localiser.needs_solve = False
            self._correct_odom(keyframe, attitude)
        localiser = self._localiser
        return Localisation(
            localiser.is_localised,
            self._map_from_odom,
            self._odom_in_map,
            localiser.relative.covariance[:4, :4] if localiser.is_localised else _UNKNOWN,
            len(self._map.graph),
            localiser.fixes,
            localiser.loops,
        )

    def _is_reset(self, progress: Progress) -> bool:
        """Whether the pipeline has restarted.

        A looping bag reuses its chain, so time counts too.
        """
        is_another = progress.chain != self._chain or progress.stamp_ns < self._stamp_ns
        return self._chain is not None and is_another

    def _keep_time(self, progress: Progress, attitude: Attitude) -> None:
        """Advance the mapper's clock, which continues across a reset.

        A reset, or some time without vision, makes the camera's place unknown.
        """
        is_reset, elapsed = self._is_reset(progress), 0.0
        if self._chain is not None and not is_reset:
            elapsed = (progress.stamp_ns - self._stamp_ns) * 1e-9
        self._time += elapsed
        self._chain, self._stamp_ns = progress.chain, progress.stamp_ns
        is_driven = progress.is_rolled and attitude.velocity is not None and attitude.velocity.any()
        is_blind = progress.is_blind and not is_driven
        self._blind_s = (self._blind_s + elapsed) * is_blind
        if is_reset:
            self._odom_in_map, self._started_at = self._camera_in_map, self._time
        if is_reset or self._blind_s > _BLIND_S:
            self._lose(self._localiser.pose)
            self._last = None

    def _lose(self, guess: Array) -> None:
        self._close(len(self._open))
        self._closed.clear()
        self._localiser.lose(guess)
        self._lost_at = self._time

    def _follow(self, keyframe: Keyframe, attitude: Attitude) -> None:
        last, self._last, localiser = self._last, keyframe, self._localiser
        up = keyframe.window.up
        if last and last.epoch == keyframe.epoch:
            tilted = self._level_from_map @ up
            self._level_from_map = levelling(tilted) @ self._level_from_map
            step = keyframe.step_from(last, self._level_from_map)
            localiser.move(step)
            localiser.take_scale(keyframe.prior_sigma)
            self._view_change += length(step.pose[POSITION]) / last.depth
            self._view_change += angle_of(last.rotation.T @ keyframe.rotation)
            self._refine_open_places(keyframe, step)
            return
        # A new window has another unit of length, so we use the odometry to find where it began.
        self._close(len(self._open))
        level_from_map = attitude.world_from_camera @ keyframe.rotation.T
        self._level_from_map = levelling(level_from_map @ up) @ level_from_map
        position = self._odom_in_map + self._map_from_odom @ attitude.pose_of("camera")[1]
        guess = np.array([*position, yaw_of(self._map_from_odom), 0.0])
        if last is None:
            localiser.lose(guess)
            return
        leap = similarity.between(localiser.pose, guess)
        stray = length(leap[POSITION]) + 0.05 * last.depth
        yaw_variance = max(keyframe.yaw_variance - last.yaw_variance, 0) + math.radians(2) ** 2
        scale_variance = keyframe.scale_sigma**2 + last.scale_sigma**2
        variances = np.array([*[stray**2] * 3, yaw_variance, scale_variance])
        if len(common(last.window.ids, keyframe.window.ids)[0]) == 0:
            variances += variances_of_a_cut(last)
        localiser.move(Relative(leap, np.diag(variances)))

    def _take_hint(self, keyframe: Keyframe) -> None:
        if self._hint is None:
            return
        (position, heading), guess, self._hint = self._hint, self._localiser.pose.copy(), None
        x, y, _ = self._level_from_map @ keyframe.rotation[:, 2]
        turn = math.remainder(heading - math.atan2(y, x) - guess[YAW], math.tau)
        agrees = length(position - guess[:2]) < NEAR_THE_HINT[0] and abs(turn) < NEAR_THE_HINT[1]
        if len(self._map.graph) and not (agrees and self._localiser.is_localised):
            guess[:2], guess[YAW] = position, guess[YAW] + turn
            self._lose(guess)
            self._hinted_at = self._time

    def _refine_open_places(self, keyframe: Keyframe, step: Relative) -> None:
        for sighting in self._open.values():
            sighting.refine(keyframe, step)
        self._close(sum(one.share_in_sight < _OUT_OF_SIGHT for one in self._open.values()))

    def _close(self, count: int) -> None:
        for place in list(self._open)[:count]:
            features = self._open.pop(place).as_place(self._level_from_map)
            self._map.places.fill(place, [len(features.descriptors)], features)
            self._closed.append((self._time, place))

    def _look(self, describer: Describer, image: Array, keyframe: Keyframe) -> None:
        """Search the map for this view, and add it if the map has none like it."""
        self._looked_at, self._view_change, localiser = self._time, 0.0, self._localiser
        level_from_camera = self._level_from_map @ keyframe.rotation
        window, is_lost = keyframe.window, not localiser.is_localised
        lens = window.lens_error, window.extra_readout
        rays, descriptors, count = describer.describe(
            image, level_from_camera[2], window.angular_velocity, lens, is_lost
        )
        sighting = Sighting(keyframe, rays[:count], descriptors[:count])
        recent = list(self._open)
        recent += [place for time, place in self._closed if self._time - time < _RECENT_S]
        is_hinted = self._time - self._hinted_at < _HINT_S
        view = View(level_from_camera, rays, descriptors, sighting.inverse_depths)
        is_recognised = localiser.search(view, keyframe.depth, recent, is_hinted)
        if self._is_new(level_from_camera[:, 2], keyframe, recent, is_recognised):
            place = localiser.add_place(level_from_camera[:, 2], keyframe.prior_sigma)
            self._open[place] = sighting
            self._close(max(len(self._open) - _MOST_OPEN, 0))

    def _is_new(
        self,
        axis: Array,
        keyframe: Keyframe,
        recent: list[int],
        is_recognised: bool,
    ) -> bool:
        graph, anchor = self._map.graph, self._localiser.anchor
        if len(graph) >= MAX_PLACES or self._localiser.awaits_confirmation:
            return False
        if anchor is None:
            return len(graph) == 0 or self._time - self._lost_at > _PATIENCE_S
        if anchor in recent and keyframe.prior_sigma < min(graph.scale_sigmas[anchor] / 3, 0.25):
            return True  # the scale has just been found, and only a new place can record that
        is_same = self._map.apart(self._localiser.pose, axis, keyframe.depth) < 1
        is_same &= graph.parts == graph.parts[anchor]
        # A view that is not recognised may have changed. It is stored again, but only once.
        enough = 1 if is_recognised or is_same[recent].any() else 2
        return np.count_nonzero(is_same) < enough

    def _correct_odom(self, keyframe: Keyframe, attitude: Attitude) -> None:
        pose, level_from_camera = self._localiser.pose, self._level_from_map @ keyframe.rotation
        yaw = pose[YAW] + yaw_of(level_from_camera @ attitude.world_from_camera.T)
        self._map_from_odom, self._camera_in_map = exp(yaw * UP), pose[POSITION]
        self._odom_in_map = pose[POSITION] - self._map_from_odom @ attitude.pose_of("camera")[1]
        if self._localiser.anchor is not None:
            offset = self._localiser.relative.pose[POSITION]
            self._trail.add(attitude.stamp_ns, self._localiser.anchor, offset, keyframe.depth)
