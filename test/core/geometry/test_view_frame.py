import numpy as np
import pytest

from gyroless_ros.core.geometry.rotations import to_rpy
from gyroless_ros.core.geometry.view_frame import ViewFrame
from gyroless_ros.simulation import looking


def angles(view, seconds, roll, pitch, yaw, **options):
    """What the view makes of a camera whose image has these angles, all in degrees."""
    world_from_camera = looking(*np.radians([yaw, pitch, roll]))[0]
    return np.degrees(to_rpy(view.follow(round(seconds * 1e9), world_from_camera, **options)))


@pytest.mark.parametrize("held", [0, 90, 180, 270])
def test_every_way_of_holding_a_phone_gives_the_same_angles(held):
    view = ViewFrame()
    assert angles(view, 0, 0, 0, 170, is_guessed=True) == pytest.approx([0, 0, 0], abs=1e-9)
    assert angles(view, 1, held + 4, -7, 50) == pytest.approx([4, -7, 0], abs=1e-9)
    assert angles(view, 2, held - 20, 70, 80) == pytest.approx([-20, 70, 30])
    assert view.quarter_turns == -held // 90 % 4
    view.zero_yaw = None
    assert angles(view, 3, held + 1, 2, -100) == pytest.approx([1, 2, 0], abs=1e-9)


def test_the_top_edge_changes_only_when_another_has_stayed_up():
    view = ViewFrame()

    def rolls(start, roll, pitch=0, seconds=1.0):
        times = start + np.arange(0, seconds, 0.1)
        return [round(angles(view, time, roll, pitch, 0)[0]) for time in times]

    assert set(rolls(0, 0) + rolls(1, 50)) == {0, 50}
    assert rolls(2, 88, seconds=0.3) == [88] * 3
    assert set(rolls(2.3, 0) + rolls(3.3, 88, pitch=80)) == {0, 88}
    turned = rolls(4.3, 88)
    assert (turned[0], turned[-1]) == (88, -2)
