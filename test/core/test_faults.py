"""Sensors that go on publishing and say nothing true, and things in view that are not the world."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from gyroless_ros import Frame, GyrolessError, Pipeline, Status, WheelSample
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.stages.feature_tracker.fixed_pattern import FixedPattern
from gyroless_ros.evaluation.metrics import as_trajectory, compare
from gyroless_ros.simulation import SCENES, Simulation, resized

pytestmark = pytest.mark.slow
RATE = 20


class Take:
    def __init__(self, scene, seconds):
        self.simulation = Simulation(
            resized(replace(scene, duration=seconds, frame_rate=RATE), 376)
        )
        self.calibration = self.simulation.calibration
        self.pairs = list(paired(self.simulation.frames(), self.simulation.imu_samples()))
        self.images = [frame.image for frame, _ in self.pairs]
        self.start_ns = self.pairs[0][0].stamp_ns

    def run(self, paint=lambda index, image: image, shake=lambda time, force: force, **options):
        self.pipeline = Pipeline(options.pop("calibration", self.calibration), **options)
        self.attitudes = [
            self.pipeline.step(
                Frame(frame.stamp_ns, np.clip(paint(index, frame.image), 0, 255).astype(np.uint8)),
                [self._shaken(sample, shake) for sample in samples],
            )
            for index, (frame, samples) in enumerate(self.pairs)
        ]
        return self

    def _shaken(self, sample, shake):
        force = shake((sample.stamp_ns - self.start_ns) * 1e-9, np.array(sample.acceleration))
        return sample._replace(acceleration=tuple(force.tolist()))

    @property
    def error(self):
        """Less the first frames, which have only a few samples to level by."""
        return (
            compare(as_trajectory(self.attitudes[2:]), self.simulation.ground_truth()).score().total
        )

    @property
    def said(self):
        return set(self.pipeline.problems.counts)

    def seconds_of(self, kind):
        kinds = [attitude.diagnosis and attitude.diagnosis.kind for attitude in self.attitudes]
        return np.flatnonzero(np.array(kinds) == kind)[[0, -1]] / RATE


@pytest.fixture(scope="module")
def take():
    return Take(SCENES["room"], 8)


@pytest.fixture(scope="module")
def limit(take):
    """Half a degree more than the sound recording has, about which nothing is said."""
    assert take.run().said == set()
    return take.error + 0.5


def with_deck(take):
    deck = take.images[60][40:100][::-1] * 1.5
    return lambda index, image: np.vstack([image[: -len(deck)], deck])


def test_the_robots_own_body_is_ignored(take):
    assert take.run(with_deck(take)).error < 1.5
    assert take.said == set()


def test_a_mask_keeps_features_off_what_it_hides(take, limit):
    mask = np.full((120, 188), 255, np.uint8)
    mask[-30:] = 0
    assert take.run(with_deck(take), mask=mask).error < limit
    tracks = Pipeline(take.calibration, mask=mask)._track_features(take.pairs[0][0])
    assert 150 < tracks.pixels[:, 1].max() < 180


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (np.zeros((240, 376)), "whole image"),
        (np.ones((99, 99)), "another shape"),
        (np.ones(9), "grey"),
    ],
)
def test_a_mask_of_no_use_is_refused(take, mask, words):
    with pytest.raises(GyrolessError, match=words):
        Pipeline(take.calibration, mask=mask)


def test_an_emitters_dots_are_taken_out_for_as_long_as_they_last(take):
    dots = 400.0 * (np.random.default_rng(0).random(take.images[0].shape) < 0.015)
    dots = cv2.GaussianBlur(dots, (0, 0), 0.9)
    take.run(lambda index, image: image + dots * (index < 5 * RATE))
    first, last = take.seconds_of("fixed pattern")
    assert first < 4 < last < 7.9


def test_the_lines_of_a_corridor_are_no_pattern_though_they_stay_in_place():
    simulation, pattern = Simulation(replace(SCENES["robot"], duration=15, seed=1)), FixedPattern()
    for time in np.arange(0, 12, 0.2):
        pattern.watch(cv2.pyrDown(simulation.image(time)), round(time * 1e9))
        assert not pattern.is_found


def test_a_pattern_that_hides_the_scene_is_named(take):
    noise = np.random.default_rng(0)
    take.run(lambda index, image: take.images[0] + noise.normal(0, 1, image.shape))
    assert take.seconds_of("scene hidden")[0] < 4
    assert take.attitudes[-1].status == Status.VISION_LOST


def test_repeated_pictures_are_skipped(take, limit):
    take.run(lambda index, image: take.images[index - (index % 3 == 2)])
    assert take.error < limit
    assert take.said == {"pictures repeated"}
    assert {attitude.status for attitude in take.attitudes} == {Status.TRACKING}


@pytest.mark.parametrize("codec_noise", [0, 1])
def test_a_frozen_camera_is_named_and_counts_as_absent_until_it_thaws(take, codec_noise):
    noise = np.random.default_rng(0).integers(0, 1 + codec_noise, (2, *take.images[0].shape))
    take.run(lambda k, image: take.images[60] + noise[k % 2] if 60 < k < 120 else image)
    assert take.seconds_of("camera frozen") == pytest.approx([4, 6], abs=0.1)
    assert take.attitudes[110].status == Status.VISION_LOST
    assert take.attitudes[110].covariance[2, 2] > 0.1
    assert take.attitudes[-1].status == Status.TRACKING


def test_so_is_one_whose_repeats_have_much_noise(take):
    noise = np.random.default_rng(0)
    take.run(lambda k, image: take.images[min(k, 60)] + noise.normal(0, 1, image.shape))
    assert take.said == {"camera frozen"}
    assert take.attitudes[-1].status == Status.VISION_LOST


def test_tilt_does_not_jump_when_vision_corrects_what_gravity_had_corrected_already(take):
    """A camera without noise stops at once, and counts as frozen for half a second."""
    truth = take.simulation.ground_truth()
    up = truth.rotations[np.searchsorted(truth.stamps_ns, take.pairs[70][0].stamp_ns)][2]
    take.run(lambda k, _: take.images[min(k, 70)], lambda t, force: 9.81 * up if t > 3.5 else force)
    ups = np.array([attitude.world_from_imu[2] for attitude in take.attitudes[80:]])
    assert take.attitudes[79].status == Status.VISION_LOST
    assert take.attitudes[85].status == Status.TRACKING
    assert np.degrees(np.linalg.norm(np.diff(ups, axis=0), axis=1)).max() < 0.6


@pytest.mark.parametrize("axes", [[0, 1, 2], [1]])
def test_a_stuck_accelerometer_is_named_and_counts_as_absent_until_it_moves(take, limit, axes):
    held = np.zeros(3)

    def shake(time, force):
        if 3 < time < 6:
            force[axes] = held[axes]
        held[:] = force
        return force

    assert take.run(shake=shake).error < limit
    assert take.seconds_of("accelerometer stuck") == pytest.approx([4, 6], abs=0.2)
    assert [take.attitudes[k].status for k in (100, -1)] == [Status.FAULT, Status.TRACKING]


def test_a_device_at_rest_is_neither_frozen_nor_stuck(take):
    force = np.array(take.pairs[1][1][0].acceleration)
    take.run(lambda index, image: take.images[0], lambda time, _: force)
    assert take.said == set()
    assert {attitude.status for attitude in take.attitudes} == {Status.TRACKING}


def test_nor_is_one_that_stops_dead_in_a_simulator_without_noise(take):
    up = take.simulation.ground_truth().rotations[0][2]
    take.run(
        lambda index, image: take.images[min(index, 60)],
        lambda time, force: force if time < 3 else 9.81 * up,
    )
    assert not {"camera frozen", "accelerometer stuck"} & take.said
    assert take.attitudes[-1].status == Status.TRACKING


def test_but_pictures_that_stop_while_wheels_turn_are_frozen(take):
    up, pipeline = take.simulation.ground_truth().rotations[0][2], Pipeline(take.calibration)
    noise = np.random.default_rng(0)
    for index, (frame, samples) in enumerate(take.pairs[40:90]):
        quiet = [one._replace(acceleration=tuple(noise.normal(9.81 * up, 0.01))) for one in samples]
        wheels = WheelSample(frame.stamp_ns, 0.5, 0.0)
        pipeline.step(Frame(frame.stamp_ns, take.images[min(40 + index, 60)]), [*quiet, wheels])
    assert "camera frozen" in pipeline.problems.counts


def test_strong_vibration_leaves_the_mean_alone(take):
    take.run(shake=lambda time, force: force + 23 * np.sin(2 * np.pi * 83 * time))
    assert take.said == set()
    assert take.error < 1.5


def test_vibration_that_clips_is_reported(take):
    take.run(
        shake=lambda time, force: np.clip(force + 30 * np.sin(2 * np.pi * 83 * time), -19.6, 19.6)
    )
    assert "limit of 2 g" in take.pipeline.problems.messages["samples clipped"]


def test_a_wrong_focal_length_is_learnt_and_named(take, limit):
    camera = take.calibration.camera
    camera = replace(camera, fx=1.7 * camera.fx, fy=1.7 * camera.fy)
    take.run(calibration=replace(take.calibration, camera=camera))
    assert "the images fit 0.59 times" in take.pipeline.problems.messages["focal length wrong"]
    assert take.error < limit + 1.5
