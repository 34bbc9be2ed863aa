"""The derivatives that the calibration adds to the smoother, against differences."""

import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian

from gyroless_ros.calibrate.fit import Fit, covariance_of_first, reconstruction_of
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.links import inertial_factors
from gyroless_ros.calibrate.result import _initial_state
from gyroless_ros.calibrate.smoothing import Problem, _smoother_of
from gyroless_ros.calibrate.trials import CAMERA, NOISE, random_trial
from gyroless_ros.core.estimation.solver import normal_equations
from gyroless_ros.core.factors.states import BIAS, EXTRINSIC, POSITION, ROTATION, UP, VELOCITY
from gyroless_ros.core.geometry.rotations import unit

TRIAL = random_trial(0, features=6, images=5)
SEEN = Observations.of_whole_tracks(TRIAL.times, TRIAL.pixels, CAMERA)


def smoother_at_the_truth(noise):
    """The depths' priors are tight, so that it matters where they are measured from."""
    sigmas = {UP: np.inf, EXTRINSIC: np.inf, BIAS: 0.1}
    smoother = _smoother_of(Problem(SEEN, sigmas, 0.05, TRIAL.imu, noise=noise), TRIAL.truth, NOISE)
    for factor in inertial_factors(SEEN.times, TRIAL.imu, np.ones(4, bool), smoother.state, NOISE):
        smoother.put(factor)
    return smoother


@pytest.mark.parametrize("noise", [None, NOISE], ids=["robust", "Gaussian"])
def test_the_anchored_rays_give_the_gradient_of_their_cost(noise):
    smoother = smoother_at_the_truth(noise)
    for _ in range(8):
        smoother.settle_landmarks()
    (piece,) = smoother.ray_pieces()
    (factor,), state = piece.factors, piece.state_in(smoother.state)
    fit, size = factor.linearise(state), state.layout.size

    def cost(step):
        return factor.moved(fit, step).linearise(state.moved(step)).cost

    system = normal_equations([fit], size)
    assert 2 * system.gradient == pytest.approx(numerical_jacobian(cost, size), rel=1e-3, abs=0.01)
    shift = np.zeros(size)
    shift[state.layout.indices[POSITION]] = 5, -3, 4
    assert cost(shift) == pytest.approx(fit.cost)
    assert system.hessian @ shift == pytest.approx(0, abs=1e-9 * system.hessian.max())


def test_the_initial_states_sigmas_follow_from_the_solutions_covariance():
    smoother = smoother_at_the_truth(NOISE)
    solution, state = smoother.solve(5, 1e-2), smoother.state

    def up_and_velocity(step):
        moved = state.moved(step)
        attitude = moved[ROTATION][0] @ moved[EXTRINSIC]
        return np.array([unit(moved[UP]), moved[VELOCITY][0]]) @ attitude

    of_up, of_velocity = map(
        solution.covariance_of, numerical_jacobian(up_and_velocity, state.layout.size)
    )
    found = reconstruction_of(smoother, SEEN)
    initial = _initial_state(0, Fit(found, NOISE, 0, None, covariance_of_first(solution), None, 0))
    assert initial.velocity_sigma**2 == pytest.approx(of_velocity.diagonal(), rel=1e-3)
    horizontal = (found.rotations[0] @ found.camera_from_imu)[:2]
    variances = np.diag(horizontal @ of_up @ horizontal.T)
    assert initial.tilt_sigma**2 == pytest.approx(variances.max(), rel=1e-3)
