"""Records the causal estimator's results, as the smoother's input and initial guess.

The smoother uses the sliding window's own keyframes and links, with their last values. So
measurements that the window rejected, such as a collision or wheel slip, stay rejected.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, LinkFactor
from gyroless_ros.core.estimation.marginalisation import MarginalPrior
from gyroless_ros.core.estimation.variables import State, Variable
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.reprojection import Reprojection
from gyroless_ros.core.factors.states import POSITION, ROTATION, SCALE, UP, VELOCITY
from gyroless_ros.core.geometry.rotations import Array, unit
from gyroless_ros.core.mapping.recognition import Fix
from gyroless_ros.core.pipeline import Insight
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import Attitude, Correction, Localisation
from gyroless_ros.refine.images import KeyframeImages


class TrackedFrame(NamedTuple):
    attitude: Attitude
    ids: Array
    pixels: Array
    precisions: Array


class Link(NamedTuple):
    """The motion from a keyframe to the next, along the first one's axes and in metres."""

    turn: Array
    step: Array
    measurements: dict[type[Factor], Any]
    scale: float
    """The scale of the window in whose unit the `measurements` are given."""


@dataclass
class Keyframe:
    """Vectors are along its camera's axes, and in metres as the window last had them."""

    frame: int
    weights: Array
    """How much each of its tracks counts."""
    clock_shift: float
    state: State
    """The window's state when this was its newest keyframe."""
    factors: dict[type[Factor], Factor]
    """The window's factors at that time, without the reprojections and the marginal prior."""
    up: Array = field(default_factory=lambda: np.zeros(3))
    velocity: Array = field(default_factory=lambda: np.zeros(3))
    depth: float = 1.0
    """The depth of the typical landmark."""
    blur: Array = field(default_factory=lambda: np.zeros(2))
    link: Link | None = None
    """None if the next keyframe began another window."""
    is_change: bool = False
    """Whether the window discarded its accelerometer measurements at this keyframe."""


class Visit(NamedTuple):
    """A keyframe at which the map has added or recognised a place."""

    keyframe: int
    level_from_camera: Array
    fix: Fix | None = None


def step_between(start: Attitude, end: Attitude, body: str) -> Array:
    """Returns the displacement in the world frame, or zero if either attitude has no position."""
    here, there = start.pose_of(body)[1], end.pose_of(body)[1]
    return np.zeros(3) if here is None or there is None else there - here


class FirstPass:
    """The observer of a `Pipeline` that has a window, and keeps a map."""

    def __init__(self, images: KeyframeImages) -> None:
        self.images = images
        self.correction: Correction | None = None
        """The latest correction of the calibration."""
        self.frames: list[TrackedFrame] = []
        self.keyframes: list[Keyframe] = []
        self.places: dict[int, Visit] = {}
        self.fixes: list[Visit] = []
        self.unrevealed: set[Variable] | None = None
        """The variables that every window held fixed, because the motion never made them
        observable.
        """
        self.pixel_angle = 0.0
        self.place_poses: Array = np.zeros((0, 5))
        self.is_place_kept: Array = np.zeros(0, bool)
        self._localisation: Localisation | None = None

    def __call__(self, seen: Insight) -> None:
        tracks = seen.tracks.without(seen.motion.ignored_ids) if seen.motion else seen.tracks
        pixels, precisions = (one.astype(np.float32) for one in (tracks.pixels, tracks.precisions))
        self.frames.append(TrackedFrame(seen.attitude, tracks.ids, pixels, precisions))
        self.pixel_angle, local_map = tracks.pixel_angle, seen.local_map
        is_keyframe = len(local_map.map_from_keyframes) and local_map.revision == tracks.stamp_ns
        if is_keyframe and (window := seen.local_mapper.window):
            factors = {type(one): one for one in window.factors}
            del factors[Reprojection], factors[MarginalPrior]
            clock_shift = seen.motion.clock_shift if seen.motion else 0.0
            noted = len(self.frames) - 1, local_map.robust_weights, clock_shift
            self.keyframes.append(Keyframe(*noted, window.state, factors))
            self.images.add(seen.frame.image)
            self._revise(window)
            self._note_visits(seen, window.state[ROTATION][-1])
        self._localisation = seen.attitude.localisation
        self.correction = local_map.correction or self.correction

    def _revise(self, window: Window) -> None:
        state, scale = window.state, window.state[SCALE].item()
        rotations, steps = state[ROTATION], scale * np.diff(state[POSITION], axis=0)
        ups, velocities = unit(state[UP]) @ rotations, state[VELOCITY]
        chains = [factor for factor in window.factors if isinstance(factor, LinkFactor)]
        for slot, keyframe in enumerate(self.keyframes[-len(state) :]):
            rotation, before = rotations[slot], keyframe.link
            keyframe.up, keyframe.velocity = ups[slot], velocities[slot] @ rotation
            keyframe.depth = scale / window.scene_inverse_depth
            keyframe.blur = window[Reprojection].blurs[slot].copy()
            if slot < len(steps):
                measurements: dict[Any, Any] = {type(one): one.links[slot] for one in chains}
                turn = rotation.T @ rotations[slot + 1]
                keyframe.link = Link(turn, steps[slot] @ rotation, measurements, scale)
                was_felt = before and before.measurements[Preintegration].duration
                if was_felt and not measurements[Preintegration].duration:
                    self.keyframes[-1].is_change = True
        if len(state) > 1:
            self.unrevealed = window.held & (
                window.held if self.unrevealed is None else self.unrevealed
            )

    def _note_visits(self, seen: Insight, map_from_camera: Array) -> None:
        before, now, mapper = self._localisation, seen.attitude.localisation, seen.global_mapper
        if now and before and mapper:
            self.place_poses, self.is_place_kept = mapper.places()
            visit = Visit(len(self.keyframes) - 1, mapper.level_from_map @ map_from_camera)
            if now.fix_count > before.fix_count:
                self.fixes.append(visit._replace(fix=mapper.last_fix))
            if now.place_count > before.place_count:
                self.places[before.place_count] = visit
