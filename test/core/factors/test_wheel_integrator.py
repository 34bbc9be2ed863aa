"""The wheels' links, against paths that are known in closed form."""

import numpy as np
import pytest

from gyroless_ros.core.factors.wheel_integrator import WheelIntegrator
from gyroless_ros.core.factors.wheels import NO_ROLL


def integrated(stamps, twist, now):
    integrator = WheelIntegrator()
    integrator.add(now, np.array([(now - stamp, *twist) for stamp in stamps]))
    return integrator.integrate(0.0, now)


@pytest.mark.parametrize("seed", range(10))
def test_a_steady_twist_gives_the_chord_of_its_arc(seed):
    random = np.random.default_rng(seed)
    (forward, left, rate), now = random.uniform(-2, 2, 3), random.uniform(0.05, 0.9)
    stamps = np.arange(-random.uniform(0, 0.02), now, 0.02)
    roll = integrated(stamps, (forward, left, rate), now)
    chord = 2 * np.tan(rate * now / 2) / rate  # with the factor's shortening made up for
    assert roll.travel == pytest.approx([forward * chord, left * chord, rate * now], rel=1e-3)


@pytest.mark.parametrize(
    "stamps", [(0.0, 0.1), (0.6, 0.7), (0.0, 0.05, 0.65, 0.7)], ids=["end", "start", "middle"]
)
def test_a_link_with_a_long_gap_in_its_samples_says_nothing(stamps):
    assert integrated(stamps, (1, 0, 0), 0.7) is NO_ROLL
