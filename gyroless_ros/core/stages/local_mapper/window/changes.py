"""Notices an abrupt change of the accelerometer or its mounting, and lets the window relearn it.

Gravity is most of what an accelerometer feels. So a new gain, a new bias and a knock all begin as
a step in the force, which vision does not see.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.estimation.factor import Residuals
from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.factors.motion_prior import MotionPrior
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.states import BIAS, INERTIAL
from gyroless_ros.core.stages.local_mapper.window.window import Window


def step_evidence(window: Window, solution: Solution):
    """For each link, the χ² that a step in the bias from that link on would remove."""
    fit: Residuals = window.fit_of(Preintegration, solution)
    count, size = len(fit.values), len(solution.root)
    own = (fit.columns[0] == window.state.layout.indices[BIAS][:, None]).argmax(axis=1)
    by_step = (fit.jacobian[:, :, own] * fit.weights[:, None, None]).transpose(0, 2, 1)
    coupling = np.zeros((count, size, 3))
    coupling[np.arange(count)[:, None], fit.columns] = (by_step @ fit.jacobian).transpose(0, 2, 1)
    gradients, information, coupling = (
        one[::-1].cumsum(axis=0)[::-1]
        for one in (by_step @ fit.values[..., None], by_step @ fit.jacobian[:, :, own], coupling)
    )
    absorbed = solution.covariance_of(coupling.transpose(0, 2, 1).reshape(-1, size))
    links = np.arange(count)
    information = information - absorbed.reshape(count, 3, count, 3)[links, :, links]
    steps = np.linalg.solve(information + np.eye(3) / 9, gradients)
    return (steps * gradients).sum(axis=(1, 2)), np.linalg.norm(steps[...,0],axis=1)
