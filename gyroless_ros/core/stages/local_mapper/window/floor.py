"""Gives the floor's factors their links, and finds the floor among the landmarks."""

import math
from dataclasses import replace

import numpy as np

from gyroless_ros.core.factors.floor import NO_STRIDE, FloorDistance, LevelFloor, Slope, Stride
from gyroless_ros.core.factors.states import POSITION, UP
from gyroless_ros.core.geometry.rotations import Array, length, unit
from gyroless_ros.core.stages.local_mapper.window.window import Window

_SLOPE_SIGMA = math.radians(0.3)  # the σ of an indoor floor's slope over one step
# in scene depths; it covers a keyframe's position error and the body's bounce
_PLACE_SIGMA = 0.0005
_LEAST_STEP = 10 * _PLACE_SIGMA
_NORMAL_SIGMA = math.radians(0.2)
_LEAST_DIP = math.sin(math.radians(4))  # a floor point lies at least this far below the horizon
_ROUGHEST_POINT, _STRIDE_SIGMA = 0.08, 0.02  # relative σs
_LEAST_SUPPORT = 3.0  # landmarks


def extend(window: Window) -> None:
    """Give the window's newest keyframe its links."""
    if LevelFloor in window:
        step = window.step_depths[-1]
        sigma = math.hypot(_SLOPE_SIGMA, _PLACE_SIGMA / step) if step > _LEAST_STEP else math.inf
        window.put(window[LevelFloor].with_link(Slope(sigma)))
    if FloorDistance in window:
        window.put(window[FloorDistance].with_link(NO_STRIDE))


def measure_strides(window: Window, camera_height: float) -> None:
    """After a solve, measure every step again by the floor that is in view, if there is one."""
    if (floor := _find_floor(window)) is None:
        return
    scale, sigma = camera_height * floor[0] / window.scene_inverse_depth, floor[1]
    links = tuple(
        Stride(scale * step, math.hypot(sigma, _STRIDE_SIGMA, _PLACE_SIGMA / step))
        if step > _LEAST_STEP
        else NO_STRIDE
        for step in window.step_depths.tolist()
    )
    window.put(replace(window[FloorDistance], links=links))


def lowest_layer(values: Array, sigmas: Array) -> tuple[float, float] | None:
    """Return the value that many share and few lie below, and its σ. None if there is none."""
    distances = (values - values[:, None]) / np.hypot(sigmas, sigmas[:, None])
    support = np.exp(-(distances**2) / 2).sum(axis=1) - (distances < -3).sum(axis=1)
    if len(values) == 0 or support.max() < _LEAST_SUPPORT:
        return None
    level = values[support.argmax()]
    for _ in range(3):
        weights = np.exp(-(((values - level) / sigmas) ** 2) / 8) / sigmas**2
        level = weights @ values / weights.sum()
    return float(level), float(weights.sum() ** -0.5)


def _find_floor(window: Window) -> tuple[float, float] | None:
    """Return the inverse of the camera's height in the map's unit, and its relative σ."""
    positions = window.state[POSITION]
    normal, travel = unit(window.state[UP]), positions[-1] - positions[0]
    if length(travel) * window.scene_inverse_depth < _LEAST_STEP:
        return None
    # The camera's path is parallel to the floor, and is known more accurately than the tilt.
    normal = unit(normal - unit(travel) * (unit(travel) @ normal))
    landmarks = window.landmarks.from_origin(positions[-1])
    landmarks = landmarks.select(np.flatnonzero(landmarks.inverse_depths > 0))
    dips = -normal @ landmarks.directions
    sigmas = np.sqrt(landmarks.variances()) / landmarks.inverse_depths
    sigmas = np.hypot(sigmas, _NORMAL_SIGMA / np.maximum(dips, _LEAST_DIP))
    usable = (dips > _LEAST_DIP) & (sigmas < _ROUGHEST_POINT)
    layer = lowest_layer(np.log(landmarks.inverse_depths[usable] / dips[usable]), sigmas[usable])
    return layer and (math.exp(layer[0]), layer[1])
