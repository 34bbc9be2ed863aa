"""Loop closures: what they correct, and what must be refused."""

from dataclasses import replace

import numpy as np
import pytest

from gyroless_ros.core.geometry.rotations import UP, exp, log
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.pipeline import Pipeline
from gyroless_ros.core.stages.ekf.belief import MAP, Belief
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.stages.ekf.loop_closure import LoopCloser
from gyroless_ros.core.values import LoopClosures
from gyroless_ros.evaluation.metrics import as_trajectory, compare
from gyroless_ros.simulation import SCENES, Simulation, looking, resized


class Closures:
    """Three views stored with no error, and a filter to see them with."""

    def __init__(self, headings_deg=(0, 0, 0)):
        self.belief, self.closures = Belief(), LoopCloser(HeadingCovariance(3), 3)
        self.views = looking(np.radians(headings_deg))
        for slot in range(3):
            self.belief.world_from_camera = self.views[slot]
            self.closures.store(self.belief, slot, stamp_ns=slot)

    def drift(self, sigma_deg):
        self.belief.add_drift(np.diag([0, 0, np.radians(sigma_deg) ** 2]))
        return self

    def see(self, errors_deg, tilt_deg=0.0, stamp_shift=0, in_part=False):
        """See slots that say yaw is short by these amounts. Gives the correction made."""
        before, slots = self.belief.world_from_map, np.array(list(errors_deg))
        placed = [before.T @ exp(np.radians([tilt_deg, 0, -yaw])) for yaw in errors_deg.values()]
        found = LoopClosures(
            slots, slots + stamp_shift, placed @ self.views[slots], np.full(len(slots), 1e-6)
        )
        judge = self.closures.close_partial if in_part else self.closures.close
        judge(self.belief, found)
        return np.degrees(log(self.belief.world_from_map @ before.T) @ UP)


def test_a_loop_closure_takes_back_the_drift_and_its_variance():
    closures = Closures().drift(3)
    assert closures.see({0: 4.0}) == pytest.approx(4, abs=0.1)
    assert np.degrees(np.sqrt(closures.belief.covariance[MAP, MAP][2, 2])) < 0.3


def test_a_turn_larger_than_the_drift_allows_is_refused():
    assert Closures().drift(3).see({0: 90.0}) == 0


def test_a_loop_closure_at_odds_with_gravity_is_refused():
    assert Closures().drift(60).see({0: 90.0}, tilt_deg=20) == 0


def test_two_views_that_disagree_are_both_refused():
    assert Closures().drift(60).see({0: 90.0, 1: 0.0}) == 0


def test_a_view_stored_since_yaw_was_lost_does_not_speak_against_an_older_one():
    closures = Closures().drift(40)
    closures.closures.store(closures.belief, 1, stamp_ns=1)
    assert closures.see({1: 0.0, 0: 30.0}) == pytest.approx(30, abs=0.1)


def test_an_aliased_keyframe_cannot_turn_a_lost_filter():
    closures = Closures().drift(1)
    closures.see({0: 90.0})
    assert closures.drift(60).see({0: 90.0}) == 0
    assert closures.see({1: 90.0}) == pytest.approx(90, abs=0.1)


def test_keyframes_that_face_apart_and_agree_overrule_a_confident_yaw():
    closures = Closures(headings_deg=(0, 30, 60)).drift(0.5)
    assert [closures.see({slot: 40.0}) for slot in (0, 0, 1)] == [0, 0, 0]
    assert closures.see({2: 41.0}) == pytest.approx(41, abs=0.1)


@pytest.mark.parametrize("turn_deg", [90, -91, 178])
def test_a_room_that_is_like_another_at_a_right_angle_does_not(turn_deg):
    closures = Closures(headings_deg=(0, 30, 60)).drift(0.5)
    assert [closures.see({slot: turn_deg}) for slot in range(3)] == [0, 0, 0]


@pytest.mark.parametrize(
    ("headings_deg", "errors_deg"), [((0, 10, 20), (40, 40, 40)), ((0, 30, 60), (40, 90, 40))]
)
def test_one_wall_or_keyframes_that_differ_do_not(headings_deg, errors_deg):
    closures = Closures(headings_deg).drift(0.5)
    assert [closures.see({slot: error}) for slot, error in enumerate(errors_deg)] == [0, 0, 0]


def test_a_slot_that_now_holds_another_view_is_ignored():
    assert Closures().drift(3).see({0: 4.0}, stamp_shift=5) == 0


def test_a_partial_closure_counts_only_when_one_from_an_earlier_frame_agrees():
    closures = Closures().drift(10)
    assert closures.see({0: 12.0, 1: 12.0}, in_part=True) == 0
    assert closures.see({2: -7.0}, in_part=True) == 0
    assert closures.see({2: 13.0}, in_part=True) == pytest.approx(13, abs=0.2)
    assert closures.drift(10).see({0: 12.0}, in_part=True) == 0


def test_partial_closures_are_refused_when_the_next_wall_could_have_given_them():
    closures = Closures().drift(30)
    assert [closures.see({0: 12.0}, in_part=True) for _ in range(3)] == [0, 0, 0]


def test_partial_closures_of_an_aliased_keyframe_are_refused():
    closures = Closures().drift(10)
    closures.see({0: 90.0})
    assert [closures.see({0: 12.0}, in_part=True) for _ in range(3)] == [0, 0, 0]


def errors_along(yaw, seconds, dark=(0, 0), style="furnished", left=np.zeros_like, **parameters):
    def path(times):
        return looking(yaw(times)), np.outer(left(times), [0, 1, 0]) + np.array([0, 0, 1.3])

    scene = replace(SCENES["room"], path=path, duration=seconds, style=style, frame_rate=15)
    simulation = Simulation(resized(scene, 376))
    frames = (
        frame._replace(image=frame.image * (not dark[0] <= k / 15 < dark[1]))
        for k, frame in enumerate(simulation.frames())
    )
    pipeline = Pipeline(simulation.calibration, parameters=Parameters(**parameters))
    attitudes = [pipeline.step(*pair) for pair in paired(frames, simulation.imu_samples(), 0)]
    comparison = compare(as_trajectory(attitudes), simulation.ground_truth())
    return np.abs(np.degrees(comparison.axis_errors(from_first_frame=True)[:, 2]))


@pytest.mark.slow
@pytest.mark.parametrize("views", [3, 200])
def test_a_known_view_restores_yaw_after_a_blackout(views):
    errors = errors_along(lambda t: 1 - np.cos(t * np.pi / 4), 9, (5, 6.5), remembered_views=views)
    assert errors.max() > 20
    assert errors[-1] < 1
    assert np.abs(np.diff(errors)).max() < 7


@pytest.mark.slow
def test_a_partial_closure_from_another_place_corrects_yaw():
    def dash(times):
        return np.tanh(12 * (times - 4.25))

    errors = errors_along(
        lambda t: 0.1 * np.sin(2 * t) + 0.12 * dash(t),
        8,
        dark=(4, 4.5),
        left=lambda t: 0.2 * np.sin(2.5 * t) + 0.7 * dash(t),
    )
    assert errors.max() > 8
    assert errors[-1] < 2


@pytest.mark.slow
def test_identical_walls_do_not_turn_the_heading():
    assert errors_along(lambda t: 0.7 * t, 13, style="repetitive").max() < 1.5
