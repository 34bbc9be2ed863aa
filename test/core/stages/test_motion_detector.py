import numpy as np
import pytest
from helpers.point_world import PIXEL, tracks_of

from gyroless_ros.core.geometry.rotations import exp, unit
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.motion_detector import MotionDetector
from gyroless_ros.core.values import ImuSample, MotionState, Mounting

MS = 1_000_000
RAYS = unit(np.random.default_rng(0).uniform((-1, -1, 2), (1, 1, 2), (100, 3)))


def detect(specific_force, turn_deg=0.0, strays=0, time_offset=0.0):
    """The second frame's motion. `specific_force` is a function of the sample's time in ms."""
    detector = MotionDetector(Mounting(np.eye(3), time_offset=time_offset), Parameters())
    samples = [ImuSample(time * MS, (0.0, 0.0, specific_force(time))) for time in range(5, 200, 5)]
    detector.step(tracks_of(50 * MS, np.arange(100), RAYS), samples, None)
    rays = RAYS @ exp(np.radians([0, turn_deg, 0]))
    rays[:strays] = unit(rays[:strays] + 5 * PIXEL)
    return detector.step(tracks_of(100 * MS, np.arange(100), rays), [], None)


@pytest.mark.parametrize(
    ("specific_force", "turn_deg", "strays", "state"),
    [
        (9.81, 0.04, 10, MotionState.STATIC),
        (9.81, 0.06, 0, MotionState.SEMI_STATIC),
        (9.81, 0.0, 30, MotionState.SEMI_STATIC),
        (11.5, 0.0, 0, MotionState.SEMI_STATIC),
        (14.0, 0.0, 0, MotionState.MOVING),
    ],
)
def test_both_conditions_decide_the_state(specific_force, turn_deg, strays, state):
    assert detect(lambda _: specific_force, turn_deg, strays).state == state


def test_gravity_is_trusted_less_the_more_the_device_moves():
    static, turning, pushed = (
        detect(lambda _, f=f: f, t) for f, t in [(9.81, 0), (9.81, 1), (11, 1)]
    )
    assert static.gravity_variance == pytest.approx(Parameters().accelerometer_noise ** 2 / 10)
    assert static.gravity_variance < turning.gravity_variance < pushed.gravity_variance


@pytest.mark.parametrize("offset_ms", [-20, 0, 30])
def test_a_frame_gets_the_samples_since_the_last_on_the_accelerometers_clock(offset_ms):
    motion = detect(float, time_offset=offset_ms / 1000)
    assert motion.sample_count == 10
    assert motion.specific_force[2] == pytest.approx(77.5 + offset_ms)
    assert motion.sample_age == pytest.approx(0.0225)
