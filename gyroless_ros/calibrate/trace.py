"""A fit over time, for its plot."""

from typing import NamedTuple

import numpy as np

from gyroless_ros.calibrate.inertial_term import InertialTerm
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.refinement import Fit
from gyroless_ros.calibrate.state import BIAS, OFFSET
from gyroless_ros.core.geometry.rotations import Array


class Trace(NamedTuple):
    seconds: Array
    measured: Array
    """(N, 3) mean specific force between keyframes, corrected, in the accelerometer's frame."""
    predicted: Array
    keyframe_seconds: Array
    pixel_errors: Array


def trace_of(seen: Observations, inertial: InertialTerm, fit: Fit) -> Trace:
    state, links = fit.state, inertial.links
    inertial.follow(state)
    edges = seen.spans(links)
    measured = inertial.imu.means(edges + state.constants[OFFSET])[:, 0, :3] - state.constants[BIAS]
    unexplained = inertial.residuals(state)[:, 3:6] / inertial.spans[:, None]
    views = np.unique(seen.views)
    errors = np.array([np.median(fit.pixel_errors[seen.views == view]) for view in views])
    return Trace(edges.mean(axis=1), measured, measured + unexplained, seen.times[views], errors)
