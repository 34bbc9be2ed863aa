"""Turns what happened between two keyframes into the measurements of the link factors."""

import math
from collections import deque

import numpy as np

from gyroless_ros.core.factors.integrator import Preintegrator
from gyroless_ros.core.factors.motion_prior import MotionPrior, Step
from gyroless_ros.core.factors.preintegration import Interval, Preintegration
from gyroless_ros.core.factors.reprojection import Reprojection, blur_at
from gyroless_ros.core.factors.rest import Rest, Stillness
from gyroless_ros.core.factors.states import (
    POSITION,
    ROTATION,
    SCALE,
    TIME_OFFSET,
    VELOCITY,
    gain_matrix,
)
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, angle_of
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.rest import REST_S, STILL_PX
from gyroless_ros.core.stages.local_mapper.window.observability import (
    SteadyForce,
)
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import Motion, RelativePose, Tracks

_FLEX = 0.0005  # metres by which the mount between the two sensors can flex
_SWING = 0.003  # metres per radian turned, from the errors of timing
# Errors that neighbouring tracks share move a keyframe without showing in its rays' residuals.
_PATH_ERROR = 0.00015  # scene depths
_TURN_SIGMA = math.radians(1.3)  # the σ of one frame's tracked rotation, with few features


class Linker:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._preset = preset
        self._integrator = Preintegrator(parameters.accelerometer_noise)
        self._steady_force = SteadyForce()
        self.keyframes: deque[RelativePose] = deque(maxlen=64)
        """The poses of the latest keyframes as they were tracked, before any adjustment."""

    def add_frame(self, pose: RelativePose, motion: Motion | None, is_seen: bool) -> None:
        self._integrator.add(pose.stamp_ns, pose.map_from_camera if is_seen else None, motion)

    def extend(
        self, window: Window, tracks: Tracks, pose: RelativePose, motion: Motion | None
    ) -> None:
        """Add this frame to the window as a keyframe, with its links to the one before."""
        state, last = window.state, self.keyframes[-1]
        unseen = pose.unseen_variance - last.unseen_variance
        elapsed = (pose.stamp_ns - last.stamp_ns) * 1e-9
        turn = state[ROTATION][-1].T @ pose.map_from_camera
        interval = self._interval(window, turn, unseen)
        # This is the fastest that the device can move without the view showing it.
        rate = STILL_PX * tracks.pixel_angle / REST_S
        crawl = rate * state[SCALE].item() / window.scene_inverse_depth
        links = {
            Preintegration: interval,
            MotionPrior: Step(
                elapsed,
                turn,
                math.sqrt(unseen + _TURN_SIGMA**2),
                interval.duration > 0,
                window.scene_inverse_depth,
            ),
            Rest: Stillness(crawl if motion and motion.is_at_rest else math.inf),
        }
        velocity = pose.translation.velocity if pose.translation else state[VELOCITY][-1]
        values = {ROTATION: pose.map_from_camera, POSITION: pose.position, VELOCITY: velocity}
        window.add_keyframe(values, links, blur_at(pose.angular_velocity))

    def settle(self, window: Window, pose: RelativePose) -> None:
        """Record that this frame is now the newest keyframe."""
        if len(window.state) == 1:  # Discard the samples from before the window's first keyframe.
            self._integrator.integrate(window.state[TIME_OFFSET].item())
        self._integrator.settle(window.state[ROTATION][-1])
        self.keyframes.append(pose)

    def revise_blur(self, window: Window, pose: RelativePose) -> None:
        """Recompute the newest keyframe's blur from the mean of the rates before and after it."""
        rate = (self.keyframes[-1].angular_velocity + pose.angular_velocity) / 2
        window[Reprojection].blurs[-1] = blur_at(rate)

    def _interval(self, window: Window, turn: Array, unseen: float) -> Interval:
        gain = gain_matrix(window.state).trace() / 3
        interval = self._integrator.integrate(window.state[TIME_OFFSET].item(), gain)
        # An error of rotation, from frames without vision, makes a part of gravity look like
        # acceleration.
        velocity = unseen * (GRAVITY * interval.duration) ** 2
        position = _FLEX**2 + (_SWING * angle_of(turn)) ** 2 + velocity * interval.duration**2 / 12
        variances = velocity, position if self._preset.visual_translation else math.inf
        return interval._replace(
            sigmas=np.sqrt(interval.sigmas**2 + variances),
            path_sigma=_PATH_ERROR / window.scene_inverse_depth,
            steady_force=self._steady_force.of(interval),
        )
