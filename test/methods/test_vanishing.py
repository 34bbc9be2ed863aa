"""`--method vanishing` and `--compass`, on rendered rooms."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gyroless_ros import methods
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import angle_of, exp, log
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.values import Status
from gyroless_ros.evaluation.metrics import as_trajectory, compare, score
from gyroless_ros.methods.vanishing import ConstantRateFilter
from gyroless_ros.simulation import SCENES, Simulation, looking, resized


def turning(times):
    """Through more than a quarter turn, so that the walls swap places in the image."""
    rotations = looking(yaw=0.4 + 0.5 * times, pitch=0.2 * np.sin(times), roll=0.1 * times)
    return rotations, np.tile([0, 0, 1.5], (len(times), 1))


@cache
def rendered(style):
    scene = replace(SCENES["room"], duration=5, frame_rate=10, path=turning, style=style)
    simulation = Simulation(resized(scene, 376))
    return simulation, list(paired(simulation.frames(), simulation.imu_samples(), 0.0))


def run(style, method, compass=False, blind=()):
    simulation, steps = rendered(style)
    estimator = methods.create(simulation.calibration, method, compass=compass)
    attitudes = [
        estimator.step(frame._replace(image=frame.image * (index not in blind)), samples)
        for index, (frame, samples) in enumerate(steps)
    ]
    return attitudes, simulation.ground_truth()


def test_vanishing_follows_a_room_and_coasts_through_black_frames():
    attitudes, truth = run("furnished", "vanishing", blind=range(20, 24))
    assert [one.status for one in attitudes[19:25]] == [0, *[Status.VISION_LOST] * 4, 0]
    assert attitudes[23].covariance.trace() > 100 * attitudes[19].covariance.trace()
    (xx, _, _), (yx, _, _), _ = attitudes[0].world_from_imu
    assert np.arctan2(yx, xx) == pytest.approx(0, abs=1e-9)
    result = score(as_trajectory(attitudes), truth)
    assert result.total < 1
    assert result.worst < 4  # standing still while blind would cost 11°


def test_vanishing_says_that_it_is_lost_without_lines():
    assert {one.status for one in run("organic", "vanishing")[0]} == {Status.VISION_LOST}


def test_the_compass_corrects_a_chain_that_was_levelled_only_once():
    runs = [run("furnished", "2pt", compass) for compass in (False, True)]
    without, with_compass = (
        np.hypot(*compare(as_trajectory(attitudes), truth).axis_errors()[-1, :2])
        for attitudes, truth in runs
    )
    assert with_compass < without / 2


def test_the_compass_changes_nothing_without_lines():
    without, with_compass = (run("organic", "full", compass)[0][-1] for compass in (False, True))
    np.testing.assert_array_equal(without.world_from_imu, with_compass.world_from_imu)


def test_the_compass_is_refused_by_methods_that_cannot_use_it():
    with pytest.raises(GyrolessError, match="cannot aid 'mahony'"):
        methods.create(SCENES["room"].calibration, "mahony", compass=True)


def test_the_jacobian_of_the_constant_rate_model():
    model, span = ConstantRateFilter(np.eye(3), np.eye(3)), 0.05
    model.rate = np.array([1.0, -2.0, 0.5])
    for error, column in zip(1e-6 * np.eye(6), model.transition(span).T, strict=True):
        moved = exp(error[:3]) @ exp((model.rate + error[3:]) * span)
        after = np.r_[log(exp(model.rate * span).T @ moved), error[3:]]
        np.testing.assert_allclose(after / 1e-6, column, atol=1e-5)


def test_the_filter_refuses_a_leap_then_stops_coasting_and_takes_anything():
    noise, leap = 1e-5 * np.eye(3), exp(np.array([0.6, 0, 0]))
    model = ConstantRateFilter(np.eye(3), noise)
    for step in range(1, 10):
        model.predict(0.05)
        assert model.update(exp(np.array([0, 0.01 * step, 0])), noise)
    model.predict(0.05)
    assert not model.update(leap, noise)
    model.predict(100.0)
    assert angle_of(model.scene_from_camera) == pytest.approx(0.19, abs=0.01)
    assert model.update(leap, noise)
    assert angle_of(model.scene_from_camera.T @ leap) < 1e-3
