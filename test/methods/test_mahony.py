import numpy as np
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import Frame, GyrolessError, ImuSample
from gyroless_ros.core.geometry.rotations import GRAVITY, exp
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.methods.mahony import Mahony

IMAGE = tiny.frames()[0].image


def test_the_gyro_bias_is_learnt_on_every_axis_that_tilts():
    bias, truth, samples = np.array([-0.02, 0.03, 0.08]), np.eye(3), []
    for index in range(1, 4001):
        rate = np.array([0.5, 0.4 * np.sin(index / 150), 0.0])
        truth = truth @ exp(rate * 0.02)
        samples.append(ImuSample(index * 20_000_000, tuple(GRAVITY * truth[2]), tuple(rate + bias)))
    mahony = Mahony(tiny.CALIBRATION)
    for step in paired([Frame(sample.stamp_ns, IMAGE) for sample in samples[4::5]], samples):
        attitude = mahony.step(*step)
    np.testing.assert_allclose(mahony.gyro_bias, bias, atol=0.003)
    np.testing.assert_allclose(attitude.world_from_imu[2], truth[2], atol=0.003)


def test_samples_without_a_gyro_are_refused():
    with pytest.raises(GyrolessError, match="needs a gyro"):
        Mahony(tiny.CALIBRATION).step(Frame(1, IMAGE), [ImuSample(1, (0, 0, 9.8))])
