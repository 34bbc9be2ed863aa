from dataclasses import replace

import numpy as np
import pytest
from helpers.inertial_cases import localisation_errors, position_error
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import angle_of, exp, unit
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.values import ImuSample, Status
from gyroless_ros.evaluation.metrics import as_trajectory, score
from gyroless_ros.inertial.eight_point import eight_point
from gyroless_ros.io.recording import open_recording
from gyroless_ros.methods import create, track
from gyroless_ros.simulation import SCENES, ImuErrors, Simulation, resized


@given(st.integers(0, 1000))
def test_eight_point_survives_a_quarter_of_false_matches(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform((-3, -2, 3), (3, 2, 8), (80, 3))
    rotation, position = exp(0.1 * rng.standard_normal(3)), unit(rng.standard_normal(3))
    second = unit((points - position) @ rotation)
    second[:20] = np.roll(second[:20], 1, axis=0)
    found = eight_point(unit(points), second, 1e-4)
    assert angle_of(found.rotation @ rotation.T) < 0.005
    assert found.position @ position > 0.999
    assert found.inliers[20:].all()


def test_false_matches_at_most_double_the_error_of_localisation():
    clean, spoilt = localisation_errors(0, 40), localisation_errors(0.3, 40)
    assert (clean < (0.04, 0.4)).all()
    assert (spoilt < 2 * clean).all()


@pytest.mark.slow
def test_a_rendered_room_with_a_biased_gyro_and_a_blackout():
    scene = replace(SCENES["room"], duration=8, imu=ImuErrors(gyro_bias=(0.02, -0.03, 0.05)))
    recording = Simulation(resized(scene, 376))
    estimator, attitudes = create(recording.calibration, "inertial"), []
    for index, (frame, samples) in enumerate(paired(recording.frames(), recording.imu_samples())):
        is_dark = 100 <= index < 104
        attitudes.append(estimator.step(frame._replace(image=frame.image * (not is_dark)), samples))
        assert (attitudes[-1].status == Status.VISION_LOST) == is_dark
    assert score(as_trajectory(attitudes), recording.ground_truth()).total < 1.5
    assert position_error(attitudes, recording.ground_truth()) < 0.02
    with pytest.raises(GyrolessError, match="needs a gyro"):
        later = frame.stamp_ns + 50_000_000
        estimator.step(frame._replace(stamp_ns=later), [ImuSample(later, (9.8, 0, 0))])


def test_the_euroc_clip(shared):
    recording = open_recording(shared("data/euroc_MH_05"))
    attitudes = list(track(recording, "inertial"))
    assert score(as_trajectory(attitudes), recording.ground_truth()).total < 1.5
    assert position_error(attitudes, recording.ground_truth()) < 0.02
