"""Converts recognised places and compass updates into factors between keyframes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.factors.loop_closure import LoopClosure
from gyroless_ros.core.geometry.rotations import UP, exp, length
from gyroless_ros.core.mapping.similarity import POSITION, SCALE, YAW
from gyroless_ros.refine.first_pass import FirstPass

# These σs are rough. The factors only have to bring a loop near enough for the search to close it.
_TURN_SIGMA, _DEPTH_SHARE, _STEP_SHARE = math.radians(0.7), 0.01, 0.1
_COMPASS_SIGMA, _COMPASS_EVERY_NS = math.radians(1), 2_000_000_000


class Loop(NamedTuple):
    earlier: int
    later: int
    factor: LoopClosure


def recognised_loops(first: FirstPass) -> Iterator[Loop]:
    """Yields the loop closures in order of time.

    A place of a saved map has no keyframe, so it gives no loop closure.
    """
    for later, level_from_later, fix in first.fixes:
        if fix and fix.place in first.places:
            earlier, level_from_earlier, _ = first.places[fix.place]
            metres, pose = math.exp(first.place_poses[fix.place, SCALE]), fix.relative.pose
            turn = level_from_earlier.T @ exp(pose[YAW] * UP) @ level_from_later
            step = metres * pose[POSITION] @ level_from_earlier
            sigma = math.hypot(_DEPTH_SHARE * metres * fix.depth, _STEP_SHARE * length(step))
            yield Loop(earlier, later, LoopClosure(turn, step, _TURN_SIGMA, sigma))


def compass_loops(first: FirstPass) -> Iterator[Loop]:
    """Yields rotation constraints between keyframes at which the compass corrected the yaw.

    The causal yaw has not drifted between such keyframes, so each is tied to the first.
    """
    frames = np.array([keyframe.frame for keyframe in first.keyframes])
    is_held = [not math.isnan(frame.attitude.innovations.compass) for frame in first.frames]
    start, last_ns = None, -math.inf
    for index in np.unique(frames.searchsorted(np.flatnonzero(is_held)).clip(0, len(frames) - 1)):
        attitude = first.frames[frames[index]].attitude
        if attitude.stamp_ns - last_ns >= _COMPASS_EVERY_NS:
            if start:
                turn = start[1].T @ attitude.world_from_camera
                yield Loop(
                    start[0], index, LoopClosure(turn, np.zeros(3), _COMPASS_SIGMA, math.inf)
                )
            start, last_ns = start or (index, attitude.world_from_camera), attitude.stamp_ns
