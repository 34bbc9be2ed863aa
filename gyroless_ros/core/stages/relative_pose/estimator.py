"""Gives every frame a pose: from the map, or else from the last frame, or else by extrapolation."""

import math

import numpy as np

from gyroless_ros.core.geometry.lens import LENS_TERMS, true_rays
from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import (
    IDENTITY,
    Array,
    exp,
    length,
    log,
    norms,
    rotated_covariance,
)
from gyroless_ros.core.matching import common
from gyroless_ros.core.noise import UNSEEN_RATE
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.relative_pose.cases import fit_by_case, fit_two_views
from gyroless_ros.core.stages.relative_pose.dead_reckoning import DeadReckoning
from gyroless_ros.core.stages.relative_pose.fit import Fit, fit_rotation
from gyroless_ros.core.stages.relative_pose.joint import fit_jointly
from gyroless_ros.core.stages.relative_pose.wheel_turn import WheelTurn
from gyroless_ros.core.values import LocalMap, Motion, MotionState, PoseSource, RelativePose, Tracks

_COASTING_S = 0.3  # the time constant with which the velocities decay without vision
# A rotation-only step mistakes parallax for turning, which its residuals do not show.
_PARALLAX_SHARE = 0.2
_POSITION_SIGMA = 0.02  # scene depths by which a frame may stray from a constant velocity
_WHEEL_RATE_SIGMA = 0.02  # rad/s
# A frame's rotation that exceeds its features' motion by this much is a solver's mistake.
_MAX_JUMP = math.radians(2)


class PoseEstimator:
    def __init__(self, preset: Preset) -> None:
        self._method, self._fewest = preset.pose, preset.fewest_tracks
        self._chain: int | None = None
        self._stamp_ns = 0
        self._rotation: Array = np.eye(3)
        self._position: Array = np.zeros(3)
        self._rate: Array = np.zeros(3)
        self._velocity: Array = np.zeros(3)
        self._covariance: Array = np.zeros((3, 3))
        self._drift: Array = np.zeros((3, 3))
        self._typical_rate = self._unseen_variance = 0.0
        self._seen: tuple[Tracks, Array] | None = None
        """The last frame that had features, and its rotation."""
        self._map: LocalMap | None = None
        self._reckoning, self._wheels = DeadReckoning(), WheelTurn()
        self._unseen_s = 0.0
        self._pending = 0.0
        """The variance from a short extrapolation. It is discarded if the same tracks come back."""

    def step(
        self, tracks: Tracks, motion: Motion | None, local_map: LocalMap | None
    ) -> RelativePose:
        if self._chain is None:
            self._chain = self._stamp_ns = tracks.stamp_ns
        tracks = tracks.without(motion.ignored_ids) if motion else tracks
        elapsed = (tracks.stamp_ns - self._stamp_ns) * 1e-9
        correction = self._take(local_map)
        static = motion is not None and motion.state == MotionState.STATIC
        half_turn = exp(self._rate * (elapsed / 2))
        midway = self._rotation @ half_turn
        self._reckoning.advance(tracks.stamp_ns, elapsed, midway, motion)
        fit, outlier_ids = self._fit_to_map(tracks, static, elapsed, midway @ half_turn)
        rate_covariance = self._covariance
        if fit is None:
            fit = self._fit_to_last_frame(tracks)
            if fit is not None:
                self._drift = self._drift + fit.covariance
                self._unseen_variance += fit.covariance.trace() / 3

        translation, rolled = self._reckoning.translation, None
        # Only the window estimates the wheels' errors, so only its method uses them.
        if self._method == "joint" and elapsed:
            self._wheels.add_frame(elapsed, motion, self._map)
            rolled = self._wheels.rate(elapsed) if fit is None else None
        if rolled is not None:
            self._roll(elapsed, rolled)
            source, rate_covariance = PoseSource.LOST, _WHEEL_RATE_SIGMA**2 * IDENTITY
        elif fit is None:
            source = self._coast(elapsed, tracks)
            translation = None if source == PoseSource.LOST else translation
            rate_covariance = self._unseen_rate() ** 2 * np.eye(3)
        else:
            source = fit.source
            if (
                self._unseen_s > _COASTING_S and self._was_blind()
            ):  # the same tracks are back, and show the extrapolation's error
                correction = log(fit.rotation @ self._rotation.T)
            rate_covariance = rotated_covariance(self._rotation.T, rate_covariance + fit.covariance)
            rate_covariance = rate_covariance / elapsed**2 + self._move_to(fit, elapsed)
        self._stamp_ns = tracks.stamp_ns
        if len(tracks.ids):
            self._seen = tracks, self._rotation
        return RelativePose(
            stamp_ns=tracks.stamp_ns,
            source=source,
            chain=self._chain,
            map_from_camera=self._rotation,
            position=self._position,
            covariance=self._covariance + self._pending * IDENTITY,
            drift=self._drift,
            correction=correction,
            scene_inverse_depth=1.0 if self._map is None else self._map.scene_inverse_depth,
            angular_velocity=self._rate,
            angular_velocity_covariance=rate_covariance,
            outlier_ids=outlier_ids,
            inlier_count=0 if fit is None else int(np.count_nonzero(fit.inliers)),
            unseen_variance=self._unseen_variance,
            translation=translation,
            is_rolled=rolled is not None,
        )

    def _take(self, local_map: LocalMap | None) -> Array:
        """Adopt a newer map of this chain.

        Return the rotation by which it corrects the last pose.
        """
        correction: Array = np.zeros(3)
        if local_map is None or local_map.chain != self._chain:
            return correction
        known, self._map = self._map, local_map
        if known is not None and known.revision == local_map.revision != self._stamp_ns:
            return correction
        if known is not None and local_map.drift.trace() >= known.drift.trace():
            self._drift = self._drift + (local_map.drift - known.drift)
        self._reckoning.adopt(local_map)
        if known is not None and local_map.scale_epoch != known.scale_epoch:
            self._velocity = np.zeros(3)
        if self._method == "joint" and local_map.revision == self._stamp_ns:
            # The last frame is the map's newest keyframe, so we take its adjusted pose.
            correction = log(local_map.map_from_keyframes[-1] @ self._rotation.T)
            self._rotation = local_map.map_from_keyframes[-1]
            self._position = local_map.keyframe_positions[-1]
        return correction

    def _fit_to_map(
        self, tracks: Tracks, static: bool, elapsed: float, rotation: Array
    ) -> tuple[Fit | None, Array]:
        rows, seen = common(tracks.ids[:0] if self._map is None else self._map.ids, tracks.ids)
        if self._map is None or len(rows) < self._fewest:
            return None, tracks.ids[:0]
        rays = true_rays(
            tracks.with_readout(self._map.extra_readout).take(seen, axis=0), self._map.lens_error
        )
        if self._method == "by_case":
            fit = fit_by_case(self._map, rows, rays, tracks.pixel_angle, static)
            fit = fit if fit and self._is_plausible(fit.rotation, tracks) else None
        else:
            position = self._position + self._velocity * min(elapsed, _COASTING_S)
            sigma = _POSITION_SIGMA / self._map.scene_inverse_depth
            reckoned = self._reckoning.predicted_position(rotation)
            if reckoned and reckoned[1] < sigma:
                position, sigma = reckoned
            fit = fit_jointly(
                self._map, rows, rays, tracks.precisions[seen], tracks.pixel_angle, position, sigma
            )
            fit = fit if fit and np.count_nonzero(fit.inliers) >= self._fewest else None
        return fit, tracks.ids[:0] if fit is None else tracks.ids[seen[~fit.inliers]]

    def _is_plausible(self, rotation: Array, tracks: Tracks) -> bool:
        """Whether this rotation agrees with the features' flow. A minimal solver can be far off."""
        if self._seen is None:
            return True
        old, new = common(self._seen[0].ids, tracks.ids)
        before, after = self._seen[0].rays[old], tracks.rays[new]
        parallax = norms(before @ self._seen[1].T - after @ rotation.T)
        return len(old) == 0 or median(parallax) < _MAX_JUMP + median(norms(before - after))

    def _fit_to_last_frame(self, tracks: Tracks) -> Fit | None:
        if self._seen is None:
            return None
        earlier, rotation = self._seen
        old, new = common(earlier.ids, tracks.ids)
        lens_error = self._map.lens_error if self._map else np.zeros(LENS_TERMS)
        before, after = (
            true_rays(earlier.rays[old], lens_error),
            true_rays(tracks.rays[new], lens_error),
        )
        fit = None
        if self._method == "five_point":
            fit = fit_two_views(before, after, tracks.pixel_angle)
            fit = fit if fit and self._is_plausible(rotation @ fit.rotation, tracks) else None
        if fit is None:
            fit = fit_rotation(before, after, tracks.pixel_angle, 3.0, self._fewest)
            if fit is None:
                return None
            doubt = np.sum((_PARALLAX_SHARE * log(fit.rotation)) ** 2)
            fit = fit._replace(
                source=PoseSource.LAST_FRAME, covariance=fit.covariance + doubt * np.eye(3)
            )
        return fit._replace(position=np.zeros(3)).placed_at(rotation, self._position)

    def _move_to(self, fit: Fit, elapsed: float) -> Array:
        """Adopt a fit.

        Return the rate's extra covariance, as it is only a mean over the interval.
        """
        rate = log(self._rotation.T @ fit.rotation) / elapsed
        velocity = (fit.position - self._position) / elapsed
        if self._seen and self._was_blind() and self._unseen_s <= _COASTING_S:
            rate = log(self._seen[1].T @ fit.rotation) / (elapsed + self._unseen_s)
            velocity, lag_variance = self._velocity, length(rate - self._rate) ** 2 / 4
        elif self._was_blind():  # the step is mostly the extrapolation's error
            rate, velocity = self._rate, self._velocity
            lag_variance = self._unseen_rate() ** 2
        else:
            lag_variance = length(rate - self._rate) ** 2 / 4
        blend = 1 - math.exp(-elapsed / 2)
        self._typical_rate += blend * (length(rate) - self._typical_rate)
        self._rate, self._velocity = rate, (self._velocity + velocity) / 2
        self._rotation, self._position = fit.rotation, fit.position
        self._covariance, self._unseen_s, self._pending = fit.covariance, 0.0, 0.0
        return lag_variance * IDENTITY

    def _coast(self, elapsed: float, tracks: Tracks) -> PoseSource:
        if elapsed == 0:  # the first frame defines the map
            return PoseSource.LAST_FRAME if len(tracks.ids) else PoseSource.LOST
        fading = math.exp(-elapsed / _COASTING_S)
        self._rotation = self._rotation @ exp(self._rate * _COASTING_S * (1 - fading))
        self._rate, self._velocity = self._rate * fading, self._velocity * fading
        before = self._unseen_spread()
        self._unseen_s += elapsed
        self._pending += self._unseen_spread() - before
        if len(tracks.ids) == 0 and self._unseen_s <= _COASTING_S:
            return PoseSource.PREDICTED if tracks.repeated else PoseSource.LOST
        self._unseen_variance += self._pending
        self._drift, self._pending = self._drift + self._pending * np.eye(3), 0.0
        return PoseSource.LOST

    def _roll(self, elapsed: float, rate: Array) -> None:
        """Rotate at the wheels' angular velocity, for a frame without vision."""
        self._rotation, self._rate = self._rotation @ exp(rate * elapsed), rate
        self._unseen_variance += (_WHEEL_RATE_SIGMA * elapsed) ** 2
        if reckoned := self._reckoning.predicted_position(self._rotation):
            self._position = reckoned[0]

    def _was_blind(self) -> bool:
        """Whether the last frame had no features at all.

        If it had only new features, they start from its extrapolated pose.
        """
        return self._seen is not None and self._seen[0].stamp_ns < self._stamp_ns

    def _unseen_rate(self) -> float:
        return max(UNSEEN_RATE, self._typical_rate)

    def _unseen_spread(self) -> float:
        """Return the rotation's variance without vision, for a rate that persists for about 1 s."""
        return 2 * self._unseen_rate() ** 2 * (self._unseen_s + math.expm1(-self._unseen_s))
