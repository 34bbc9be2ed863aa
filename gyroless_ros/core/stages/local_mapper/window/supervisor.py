"""Runs the checks on a window, and says what they have found.

While vision and the accelerometer disagree, the window follows vision alone, at the last scale that
the two agreed on.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.diagnoses import DISAGREEMENT, wrong_focal_length
from gyroless_ros.core.estimation.marginalisation import UNKNOWN, MarginalPrior
from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import SCENE_DEPTH
from gyroless_ros.core.factors.reprojection import Reprojection
from gyroless_ros.core.factors.states import CALIBRATION, LENS, SCALE, VELOCITY
from gyroless_ros.core.stages.local_mapper.monitor.monitor import Monitor
from gyroless_ros.core.stages.local_mapper.monitor.unsteady_lens import UnsteadyLens
from gyroless_ros.core.stages.local_mapper.window.changes import forget_accelerometer
from gyroless_ros.core.stages.local_mapper.window.estimates import Estimates
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import Diagnosis, Motion, RelativePose

# Limits on the variance factor. Below the first, the scale is stored as a fallback. Above the
# second, the accelerometer distorts the map, so the lens test is unreliable.
_AGREEMENT, _BENDING = 5.0, 50.0
_AGREEMENT_S = 0.5  # agreement must last this long, as a scale can briefly seem good by chance
_RECOVERY_S = 4.0  # a distorted map needs this long to recover


class Supervisor:
    """Runs the monitor and the lens test. Times are seconds since the chain began."""

    def __init__(self) -> None:
        self._monitor: Monitor | None = None
        self._lens_test, self._bent_at = UnsteadyLens(), -_RECOVERY_S
        self._unsure_at = 0.0
        self._good_scale: tuple[float, float] | None = None

    @property
    def fault(self) -> Diagnosis | None:
        """The monitor's fault, if any. While it lasts, the window must ignore the accelerometer."""
        return self._monitor.diagnosis if self._monitor else None

    @property
    def is_calibration_trusted(self) -> bool:
        return self.fault is None and self._lens_test.diagnosis is None

    @property
    def clock_shift(self) -> float:
        """The value that `Motion.clock_shift` should have."""
        return self._monitor.wanted_clock_shift if self._monitor else 0.0

    def diagnosis(self, window: Window, is_lens_rough: bool) -> Diagnosis | None:
        of_lens = self._lens_test.diagnosis
        if of_lens and self.fault is DISAGREEMENT:  # the unsteady lens explains the disagreement
            return replace(self.fault, kind=of_lens.kind, message=of_lens.message)
        if self.fault or not self._lens_test.is_steady:
            return self.fault or of_lens
        return wrong_focal_length(1 + window.state[LENS][0], is_lens_rough)

    def add_frame(self, pose: RelativePose, motion: Motion | None) -> bool:
        """Add a frame.

        Return whether the monitor has restarted, at the first motion or a new clock.
        """
        is_first = False
        if motion and (self._monitor is None or motion.clock_shift != self._monitor.clock_shift):
            self._monitor, is_first = Monitor(motion.mounting, motion.clock_shift), True
        if self._monitor:
            self._monitor.add_frame(pose, motion)
        return is_first

    def begin(self, window: Window) -> None:
        """Discard the stored scale and path after the window restarts with a new unit of length."""
        self._good_scale = None
        if self._monitor:
            self._monitor.forget()
        if self.fault:
            _follow_vision(window, None)

    def note_change(self, time: float) -> None:
        """Tell the monitor of an abrupt change, unless the sensors have never agreed.

        In that case, the change is only one more sign of a lasting fault.
        """
        if self._monitor and self._good_scale:
            self._monitor.note_change(time)

    def check_solution(
        self, time: float, window: Window, solution: Solution, estimates: Estimates, is_alert: bool
    ) -> None:
        """Store a good scale, and test the lens.

        While `is_alert`, the lens is tested more often.
        """
        factor = window[Preintegration].variance_factor
        if not estimates.is_scale_found or factor > _AGREEMENT:
            self._unsure_at = time
        elif time - self._unsure_at > _AGREEMENT_S:
            self._good_scale = window.state[SCALE].item(), estimates.scale_sigma
        if factor > _BENDING and not self.fault:
            self._bent_at = time
            self._lens_test.forget()
        elif time - self._bent_at >= _RECOVERY_S:
            fit = window.fit_of(Reprojection, solution)
            self._lens_test.step(
                time, fit.rays, fit.weights, is_alert or self.fault is DISAGREEMENT
            )

    def check_path(self, window: Window, times: list[float]) -> None:
        """Run the monitor on the path. `times` are the times of the keyframes."""
        if self._monitor and window.steps:
            was_faulty = self.fault is not None
            self._monitor.has_agreed |= self._good_scale is not None
            self._monitor.step(times, window.state, window[Preintegration].variance_factor)
            if self.fault and not was_faulty:
                _follow_vision(window, self._good_scale)


def _follow_vision(window: Window, good_scale: tuple[float, float] | None) -> None:
    """Discard the information from a suspect accelerometer, and continue at a good scale.

    `good_scale` is a scale and its relative σ. If it is None, a typical scene depth is assumed.
    """
    scale, relative_sigma = good_scale or (SCENE_DEPTH * window.scene_inverse_depth, 1.0)
    forget_accelerometer(window)
    # The rest of the calibration has absorbed some of the fault, so it is forgotten too.
    window.add_process_noise(dict.fromkeys(CALIBRATION, 1.0))
    # The lever arm may be the fault, so we assume that the accelerometer is at the camera.
    mounting = replace(window[Preintegration].mounting, imu_in_camera=np.zeros(3))
    window.put(replace(window[Preintegration], mounting=mounting))
    state, prior = window.state, window[MarginalPrior]
    indices, factor = state.layout.indices, scale / state[SCALE].item()
    wiped = np.concatenate([indices[SCALE], indices[VELOCITY].ravel()])
    sigmas = np.repeat([UNKNOWN * state[SCALE].item(), UNKNOWN], [1, len(wiped) - 1])
    quadratic = prior.at(state).diffused(np.eye(state.layout.size)[:, wiped] * sigmas)
    quadratic.hold(wiped)
    quadratic.hessian[indices[SCALE], indices[SCALE]] = (relative_sigma * scale) ** -2
    window.state = state.with_values({SCALE: np.array(scale), VELOCITY: factor * state[VELOCITY]})
    window.put(MarginalPrior(quadratic, window.state.vector))
