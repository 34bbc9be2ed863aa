"""How the window's states start, and how they change from one keyframe to the next."""

import math

import numpy as np

from gyroless_ros.core.geometry.lens import LENS_TERMS
from gyroless_ros.core.geometry.rotations import GRAVITY, IDENTITY, Array, angle_of, length, skew
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper.information import Information
from gyroless_ros.core.stages.local_mapper.landmark_table import LandmarkTable
from gyroless_ros.core.stages.local_mapper.motion_factors import Link
from gyroless_ros.core.stages.local_mapper.preintegration import Preintegrator
from gyroless_ros.core.stages.local_mapper.priors import SCENE_DEPTH, Priors
from gyroless_ros.core.stages.local_mapper.window import Solution, Window
from gyroless_ros.core.stages.local_mapper.window_state import (
    BIAS,
    LENS,
    POSITION,
    READOUT,
    ROTATION,
    SCALE,
    SHARED,
    TIME_OFFSET,
    UP,
    VELOCITY,
    WindowState,
    of_keyframe,
)
from gyroless_ros.core.stages.noise import TRACK_NOISE_PX
from gyroless_ros.core.values import FilterState, Motion, Mounting, PoseSource, RelativePose, Tracks

_JITTER_M = 0.0005  # by which a mount flexes between the two sensors
_TURN_SIGMA = math.radians(1.3)  # of a keyframe as its own fit placed it, in a bare view
# What a track's slow slip adds, per square root of a radian turned or a scene depth travelled.
_ATTITUDE_WALK, SCALE_WALK = math.radians(0.1), 0.025
_OPTICS_WALK = 1e-4  # a keyframe, in seconds of readout and in shares of the focal length
_SWING_M = 0.02  # a radian, that timing and a rolling shutter add to that in a turn
_UNCANCELLED = 1 / 3  # of the variance of vibration; the rest is too fast to change a velocity
_MAX_VIBRATION = 1.0  # (m/s²)², as a drone has; more is one resonance, which cancels
_ADAPTATION = 0.1  # the newest NIS's share in the variance factor
_MISLED = 0.3  # m/s² by which a wrong map may have moved gravity, and a tenth of it the bias


class ProcessModel:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._preintegrator, self._mounting = Preintegrator(), Mounting(np.eye(3))
        self.drift: Array = np.zeros((3, 3))
        """Covariance of the newest keyframe's rotation, summed over the map's life."""
        self._keyframe_ns = 0
        self._settled_drift = self._known_drift = self._tilt_variance = self._turned = 0.0
        self._lens_error: Array = np.zeros(LENS_TERMS)
        self._lens_step: Array = np.zeros(LENS_TERMS)

    def add_frame(self, pose: RelativePose, motion: Motion | None, is_seen: bool) -> None:
        self._mounting = motion.mounting if motion else self._mounting
        self._preintegrator.add(pose.stamp_ns, pose.map_from_camera if is_seen else None, motion)

    def start(self, tracks: Tracks, pose: RelativePose, state: FilterState | None) -> Window:
        """A window of one keyframe, which takes its tilt and bias from the filter."""
        priors = Priors(self._parameters, self._preset, self._mounting, tracks.is_lens_rough)
        vector = np.zeros(SHARED)
        priors.scene_inverse_depth = pose.scene_inverse_depth
        vector[SCALE] = SCENE_DEPTH * pose.scene_inverse_depth
        vector[UP] = GRAVITY * (state.world_from_map[2] if state else -pose.map_from_camera[:, 1])
        vector[BIAS] = state.bias if state else 0
        start = WindowState(vector, np.zeros((0, 3, 3)), np.eye(3))
        start = start.with_keyframe(pose.map_from_camera, pose.position, np.zeros(3))
        history = Information.none(len(start.vector))
        inertial = np.r_[UP, BIAS]
        history.hessian[np.ix_(inertial, inertial)] = np.linalg.inv(self._start_covariance(state))
        velocity = of_keyframe(0, VELOCITY)
        history.hessian[velocity, velocity] = np.eye(3) / (30 * self._parameters.typical_speed) ** 2
        landmarks = LandmarkTable.blank(pose.position, np.zeros(0, np.int64))
        noise, self._lens_error = TRACK_NOISE_PX * tracks.pixel_angle, np.zeros(LENS_TERMS)
        self._preintegrator.integrate(0.0)  # the samples until now are the filter's
        return Window(start, landmarks, [], history, priors, self._mounting, noise, noise)

    def _start_covariance(self, state: FilterState | None) -> Array:
        """Of gravity in the map and the bias."""
        if state is None:
            return np.diag(np.repeat([GRAVITY, self._parameters.bias_sigma], 3) ** 2)
        up, jacobian = state.world_from_map[2], np.eye(6)
        jacobian[:3, :3] = GRAVITY * skew(up) @ state.world_from_map.T
        covariance = jacobian @ state.covariance @ jacobian.T
        covariance[:3, :3] += np.outer(up, up)  # its length has a prior of its own
        return covariance

    def since_keyframe(self, pose: RelativePose) -> float:
        """Seconds."""
        return (pose.stamp_ns - self._keyframe_ns) * 1e-9

    def link(self, window: Window, pose: RelativePose) -> Link:
        """From the newest keyframe to this pose."""
        elapsed, is_joint = self.since_keyframe(pose), pose.source == PoseSource.JOINT
        interval = self._preintegrator.integrate(window.state.vector[TIME_OFFSET.start])
        duration, unseen = interval.duration, max(pose.drift.trace() - self._known_drift, 0.0) / 3
        noise = self._parameters.accelerometer_noise**2
        if math.isfinite(interval.vibration):
            noise = _UNCANCELLED * (noise + min(interval.vibration, _MAX_VIBRATION))
        velocity = noise * duration * interval.period
        velocity += interval.variance + unseen * (GRAVITY * duration) ** 2
        # Between a keyframe and its sample, an acceleration of 1 m/s² goes unseen.
        displacement = (
            _JITTER_M**2
            + sum((lag + interval.time_offset) ** 4 for lag in interval.lags.tolist()) / 4
        )
        turn = window.state.rotations[-1].T @ pose.map_from_camera
        displacement += (_SWING_M * angle_of(turn)) ** 2
        is_placed = is_joint and duration > 0 and self._preset.visual_translation
        variances = [
            unseen + (_TURN_SIGMA**2 if is_joint else 1e-6),
            self._parameters.typical_speed**2 * elapsed,
            velocity,
            displacement + velocity * duration**2 / 12 if is_placed else math.inf,
        ]
        return Link(elapsed, turn, interval, np.sqrt(variances))

    def measure_noise(self, window: Window, solution: Solution, is_flat: bool) -> None:
        """After a solve: follow the NIS, and add the newest keyframe's drift."""
        if math.isfinite(solution.nis):
            factor = window.variance_factor * (1 + _ADAPTATION * (min(solution.nis / 3, 20) - 1))
            window.variance_factor = min(max(factor, 0.1), 1e4)
        count, lens_error = len(window.links), window.state.vector[LENS].copy()
        newest = of_keyframe(count, ROTATION)
        # Each ray is shared among windows, so that their errors add up to twice one's.
        step = 2 * solution.covariance[newest, newest] / count
        up = window.state.vector[UP] / length(window.state.vector[UP])
        self._tilt_variance = (step.trace() - up @ step @ up) / 2
        turn = angle_of(window.links[-1].turn)
        self._turned += turn
        # A lens that proves wrong has been stretching every turn so far.
        self._lens_step, self._lens_error = np.abs(lens_error - self._lens_error), lens_error
        slip = _ATTITUDE_WALK**2 * (turn + _travel(window, count - 1))
        slip += (self._lens_step[0] * min(self._turned, 3)) ** 2
        # A flat map's covariance is that of one among several minima.
        step *= max(window.variance_factor, 1) * (9 if is_flat else 1)
        self.drift = self.drift + step + slip * IDENTITY

    def settle(self, window: Window, pose: RelativePose) -> None:
        """Take this frame for the newest keyframe."""
        self._preintegrator.settle(window.state.rotations[-1])
        self._keyframe_ns = pose.stamp_ns
        self._known_drift = pose.drift.trace() + self.drift.trace() - self._settled_drift
        self._settled_drift = self.drift.trace()

    def slide(self, window: Window) -> None:
        link, travel = window.links[0], _travel(window, 0)
        window.marginalise_oldest()
        # Where the accelerometer disagrees, the map is bending.
        excess, sigmas = max(window.variance_factor, 1), np.zeros(SHARED)
        drift = _ATTITUDE_WALK**2 * (travel + angle_of(link.turn)) + self._tilt_variance
        sigmas[UP] = GRAVITY * math.sqrt(excess * drift)
        sigmas[SCALE] = SCALE_WALK * math.sqrt(excess * travel) * window.state.scale
        sigmas[BIAS] = self._parameters.bias_walk * math.sqrt(link.elapsed)
        # What was linearised at another lens says little about this one.
        sigmas[READOUT], sigmas[LENS] = _OPTICS_WALK, _OPTICS_WALK + self._lens_step
        window.diffuse(sigmas)

    def bridge(self, window: Window, state: FilterState | None, unseen_s: float) -> None:
        """For a window of one keyframe, whose scene has nothing in common with the last."""
        window.landmarks = LandmarkTable.blank(window.state.positions[0], np.zeros(0, np.int64))
        sigmas, step = np.zeros((2, len(window.state.vector)))
        sigmas[SCALE] = window.state.scale
        pose = of_keyframe(0, slice(0, POSITION.stop))
        known = (window.history + window.priors.at(window.state)).without(pose).hessian
        variance = np.linalg.inv(known + 1e-6 * np.eye(len(known)))[UP, UP].trace() / 2
        # Without vision, only the filter has been following gravity.
        if state is None or variance < 2 * _up_variance(state):
            window.diffuse(sigmas)
            return
        sigmas[UP] = 3 * GRAVITY
        sigmas[of_keyframe(0, VELOCITY)] = min(math.sqrt(variance) * unseen_s, 3 * GRAVITY)
        window.diffuse(sigmas)
        step[UP] = GRAVITY * state.world_from_map[2] - window.state.vector[UP]
        window.move(step)
        window.history += Information(np.eye(3) / _up_variance(state), np.zeros(3))

    def forgetful(self, window: Window) -> Window:
        """A copy for the case that the map has been wrong, and has misled the tilt and the bias."""
        sigmas = np.zeros(SHARED)
        sigmas[UP], sigmas[BIAS] = _MISLED, _MISLED / 10
        sigmas[SCALE] = 100 * window.state.scale
        return window.without_history(sigmas)


def _up_variance(state: FilterState) -> float:
    return GRAVITY**2 * float(state.covariance[:2, :2].trace()) / 2


def _travel(window: Window, slot: int) -> float:
    """Scene depths from this keyframe to the next."""
    positions = window.state.positions
    return length(positions[slot + 1] - positions[slot]) * window.priors.scene_inverse_depth
