"""Notices an abrupt change of the accelerometer or its mounting, and resets what was learnt.

Gravity is most of what an accelerometer measures. So a new gain, a new bias and a knock all begin
as a step in the force, which vision does not see. The marginalised factors are older than that
step, so their information about gravity and the scale is still valid.
"""

import math
from collections import deque
from dataclasses import replace
from typing import cast

import numpy as np

from gyroless_ros.core.estimation.factor import Residuals, Term
from gyroless_ros.core.estimation.marginalisation import UNKNOWN
from gyroless_ros.core.estimation.quadratic import DenseRoot, projected_covariance, solve
from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.factors.integrator import NO_SAMPLES
from gyroless_ros.core.factors.motion_prior import MotionPrior
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.states import BIAS, INERTIAL
from gyroless_ros.core.geometry.rotations import Array, length, norms
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import PoseSource, RelativePose
from gyroless_ros.kernels import kernel

# A step must exceed both this χ² and these m/s². Good recordings sometimes exceed one of them.
_SURPRISE, _LEAST_STEP = 55.0, 0.4
_STEP_SIGMA = 3.0  # m/s², the σ of a step's prior
# A frame's rotation must differ this much from its neighbours', and by more than a hand explains.
_LEAST_JOLT = math.radians(3)
_HAND_ACCELERATION = 20.0  # rad/s², the most by which a hand changes its turn rate
_JOLT_MEMORY_NS = 2_000_000_000
# This many changes within this time are a lasting fault. A ride in a lift makes only four.
_MANY, _OFTEN_NS = 5, 8_000_000_000


class ChangeDetector:
    def __init__(self) -> None:
        self.jolt: Array | None = None
        """A recent rotation within one frame, as from a knock, about the camera's axes."""
        self._now_ns, self._jolt_ns, self._is_jolt_new = 0, 0, False
        self._poses: deque[RelativePose] = deque(maxlen=20)
        self._surprises: deque[bool] = deque(maxlen=4)
        self._factors: deque[float] = deque(maxlen=8)
        self._changes_ns: deque[int] = deque(maxlen=_MANY)

    @property
    def is_recent(self) -> bool:
        return bool(self._changes_ns) and self._now_ns - self._changes_ns[-1] < _OFTEN_NS / 2

    def add_frame(self, pose: RelativePose) -> None:
        self._now_ns = pose.stamp_ns
        if self.jolt is not None and pose.stamp_ns - self._jolt_ns > _JOLT_MEMORY_NS:
            self.jolt = None
        if pose.source != PoseSource.JOINT:
            self._poses.clear()
            return
        self._poses.append(pose)
        if len(self._poses) >= 3 and (jolt := _jolt_of(list(self._poses))) is not None:
            self.jolt, self._jolt_ns, self._is_jolt_new = jolt, pose.stamp_ns, True

    def has_changed(self, window: Window, solution: Solution) -> bool:
        """Whether the readings have changed abruptly, or the camera has had a jolt.

        The test must fail twice, because one failure may be a collision, whose link is dropped.
        """
        self._factors.append(window[Preintegration].variance_factor)
        # We use the recent minimum, because a change soon raises the factor itself.
        calm = max(min(self._factors), 1)
        self._surprises.append(_has_step(window, solution, _SURPRISE * calm))
        has_changed = sum(self._surprises) > 1 or self._is_jolt_new
        self._is_jolt_new = False
        return has_changed

    def restart(self, window: Window) -> None:
        """Forget the accelerometer's calibration after a change.

        The variance factor is restored too, unless changes keep coming. It may then rise and start
        the monitor's alarm.
        """
        forget_accelerometer(window)
        self._surprises.clear()
        self._changes_ns.append(self._now_ns)
        if len(self._changes_ns) < _MANY or self._now_ns - self._changes_ns[0] > _OFTEN_NS:
            window.put(replace(window[Preintegration], variance_factor=min(self._factors)))


def _jolt_of(poses: list[RelativePose]) -> Array | None:
    """The extra rotation of the last frame but one, unless the device's own motion explains it."""
    before, middle, after = (one.angular_velocity for one in poses[-3:])
    elapsed = (poses[-2].stamp_ns - poses[-3].stamp_ns) * 1e-9
    jolt = (middle - (before + after) / 2) * elapsed
    if length(jolt) <= max(_LEAST_JOLT, elapsed * (length(before) + length(after))):
        return None
    # Between frames that are far apart, a hand can start a turn and stop it again. That is expected
    # only of a device that has turned about as fast recently.
    longest = np.diff([one.stamp_ns for one in poses[-4:]]).max() * 1e-9
    fastest = max(length(one.angular_velocity) for one in poses if one is not poses[-2])
    return jolt if length(jolt) > elapsed * min(_HAND_ACCELERATION * longest, 2 * fastest) else None


def _has_step(window: Window, solution: Solution, least: float) -> bool:
    """A score test for a step in the bias, at the start of any link."""
    fit = cast(Residuals, solution.linearised.linearisations[window.place_of(Preintegration)])
    root, states = cast(DenseRoot, solution.root).upper, window.state.layout.indices[BIAS]
    steps, gains = _fit_steps(root, solution.gradient, fit.term, states, _STEP_SIGMA)
    return max(gains.tolist(), default=0) > least and bool(
        (norms(steps[gains > least]) > _LEAST_STEP).any()
    )


@kernel
def _fit_steps(
    root: Array, gradient: Array, links: Term, states: Array, sigma: float
) -> tuple[Array, Array]:
    """The most likely step (N, 3) of three states before each link, and the cost that it saves.

    A step has a prior of this σ about zero, and all other states may adjust to it.
    """
    count, rows = links.values.shape
    dense = np.zeros((count, len(gradient) + 1, rows))
    dense[np.arange(count)[:, None], links.columns] = links.jacobian.swapaxes(1, 2)
    dense[:, -1] = links.values
    products = (dense[:, states] * links.weights[:, None, None]) @ dense.swapaxes(1, 2)
    sums = products[::-1].cumsum(axis=0)[::-1]  # a step also acts on all later links
    couplings = sums[..., :-1]
    absorbed = np.array([projected_covariance(root, one) for one in couplings])
    gradients = sums[..., -1] - couplings @ solve(root, gradient)
    information = sums[..., states] - absorbed + np.eye(3) / sigma**2
    steps = -np.linalg.solve(information, gradients[..., None])[..., 0]
    return steps, -(steps * gradients).sum(axis=1)


def drop_links(window: Window, first: int = 0) -> None:
    """Remove the accelerometer's measurements from link `first` and all later links."""
    factor, steps = window[Preintegration], window.steps
    dropped = [NO_SAMPLES for _ in factor.links[first:]]
    window.put(replace(factor, links=(*factor.links[:first], *dropped)))
    unfelt = [step._replace(is_felt=False) for step in steps[first:]]
    window.put(replace(window[MotionPrior], links=(*steps[:first], *unfelt)))


def forget_accelerometer(window: Window) -> None:
    drop_links(window)
    window.add_process_noise(dict.fromkeys(INERTIAL, UNKNOWN))
