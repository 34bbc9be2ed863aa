"""Whole recordings through the smoother: rendered, degenerate and real."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import GyrolessError, load_map, open_recording, save_map, track
from gyroless_ros.core.geometry.rotations import UP, angle_of, exp, norms, to_rpy, unit, yaw_of
from gyroless_ros.io.euroc_writer import EurocWriter
from gyroless_ros.refine import search
from gyroless_ros.refine.landmarks import Landmarks
from gyroless_ros.refine.refinement import refine
from gyroless_ros.simulation import SCENES, Simulation, resized
from gyroless_ros.simulation.wheels import WheelErrors

pytestmark = pytest.mark.slow

WAVE = Simulation(resized(replace(SCENES["wave"], duration=7, frame_rate=10), 320))


def errors_of(attitudes, truth):
    """Degrees and metres at each frame, after one turn about gravity and one shift."""
    rows = np.abs(truth.stamps_ns - [[one.stamp_ns] for one in attitudes]).argmin(axis=1)
    misses = truth.rotations[rows] @ [one.world_from_imu.T for one in attitudes]
    turn = exp(yaw_of(misses.sum(axis=0)) * UP)
    apart = truth.positions[rows] - [turn @ one.position for one in attitudes]
    return np.degrees([angle_of(one @ turn.T) for one in misses]), norms(apart - apart.mean(axis=0))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def frames():
    return list(WAVE.frames())


@pytest.fixture(scope="module")
def recording_of(tmp_path_factory):
    def write(frames, calibration=WAVE.calibration):
        folder = tmp_path_factory.mktemp("wave") / "recording"
        with EurocWriter(folder, calibration) as writer:
            for frame in frames:
                writer.add_frame(frame)
            for sample in WAVE.imu_samples():
                writer.add_sample(sample)
        return open_recording(folder)

    return write


@pytest.fixture(scope="module")
def refined(recording_of, frames):
    """From a start in motion, with a focal length that is 3% too long."""
    camera = WAVE.calibration.camera
    wrong = replace(camera, fx=1.03 * camera.fx, fy=1.03 * camera.fy)
    return refine(recording_of(frames[10:], replace(WAVE.calibration, camera=wrong)))


def test_every_frame_has_a_good_pose_from_the_first_on(refined, frames):
    assert [one.stamp_ns for one in refined.attitudes] == [one.stamp_ns for one in frames[10:]]
    degrees, metres = errors_of(refined.attitudes, WAVE.ground_truth())
    assert degrees.max() < 0.5 and metres.max() < 0.015 and refined.is_scale_known
    first = refined.attitudes[0]
    assert (*first.position, to_rpy(first.world_from_imu)[2]) == pytest.approx([0] * 4, abs=1e-9)
    steps = np.diff([one.position for one in refined.attitudes], axis=0) / 0.1
    velocities = np.array([one.velocity for one in refined.attitudes])
    assert rms(steps - (velocities[1:] + velocities[:-1]) / 2) < 0.1 * rms(steps)


def test_the_calibration_is_refined(refined):
    assert refined.calibration.camera.fx == pytest.approx(WAVE.calibration.camera.fx, rel=0.005)
    for attitude in refined.attitudes[::9]:
        pose = refined.calibration.mounting.camera_pose(*attitude.pose_of("imu"))
        assert pose[0] == pytest.approx(attitude.world_from_camera)
        assert pose[1] == pytest.approx(attitude.camera_position)


def test_the_points_project_to_where_they_were_seen(refined):
    (part,) = refined.parts
    misses = []
    for view in part.views:
        rays = unit((part.points[view.point_rows] - view.position) @ view.world_from_camera)
        misses += list(norms(view.pixels_of(rays, refined.calibration) - view.pixels))
    assert len(part.points) > 200 and len(misses) > 4 * len(part.points)
    assert np.mean(misses) < 0.3 and not refined.losses_ns


def test_a_later_visit_is_put_into_the_refined_map(refined, recording_of, frames, tmp_path):
    save_map(refined.map, tmp_path / "room.map")
    saved = load_map(tmp_path / "room.map")
    later = refine(recording_of(frames[35:]), saved_map=saved)
    for one, other in zip(later.attitudes, refined.attitudes[25:], strict=True):
        assert one.position == pytest.approx(other.position, abs=0.05)
        assert np.degrees(angle_of(one.world_from_imu @ other.world_from_imu.T)) < 1
    assert later.map.poses[: len(saved)] == pytest.approx(saved.poses)
    with pytest.raises(GyrolessError, match="no place of the map was recognised"):
        refine(open_recording(tiny.write(tmp_path / "elsewhere")), saved_map=saved)


def test_a_revisit_is_tied_only_to_the_first_visit(recording_of, frames, monkeypatch):
    """Otherwise the time and the memory would grow with the square of the number of laps."""
    searches, replace_found = [], Landmarks.replace_found

    def note(landmarks, found, pixels):
        searches.append((found.keyframes, landmarks.hosts[found.landmarks]))
        replace_found(landmarks, found, pixels)

    monkeypatch.setattr(Landmarks, "replace_found", note)
    monkeypatch.setattr(search, "_VISIT", 8)
    refine(recording_of(frames[30:]))
    keyframes, hosts = searches[-1]
    is_far = np.abs(keyframes - hosts) >= 8
    revisits = np.flatnonzero(np.bincount(keyframes[is_far]) >= search._REVISIT_RAYS)
    assert len(revisits) > 3 and not np.isin(hosts[is_far], revisits).any()
    assert (hosts[is_far] < keyframes[is_far]).all()


def test_a_recording_that_vision_loses_gives_its_parts(recording_of, frames):
    """The second part is a negative, so that nothing in it can be recognised."""
    dark = [one._replace(image=0 * one.image) for one in frames[35:45]]
    negative = [one._replace(image=255 - one.image) for one in frames[45:]]
    result = refine(recording_of(frames[10:35] + dark + negative))
    assert len(result.attitudes) == 60
    assert result.losses_ns == ((frames[34].stamp_ns, frames[45].stamp_ns),)
    is_early = [{view.stamp_ns < dark[0].stamp_ns for view in one.views} for one in result.parts]
    assert is_early in ([{True}, {False}], [{False}, {True}])
    for attitudes in result.attitudes[:25], result.attitudes[35:]:
        assert errors_of(attitudes, WAVE.ground_truth())[0].max() < 1.5


def test_wheels_give_the_scale_of_a_steady_drive():
    scene = replace(SCENES["circle"], duration=4, frame_rate=10, wheels=WheelErrors())
    simulation = Simulation(resized(scene, 256))
    result = refine(simulation)
    assert result.is_scale_known and result.correction.wheels
    assert errors_of(result.attitudes, simulation.ground_truth())[1].max() < 0.05


def test_a_camera_that_only_turns_gives_attitudes_and_no_points(tmp_path):
    result = refine(open_recording(tiny.write(tmp_path / "turning")))
    assert tiny.worst_degrees(result.attitudes) < 0.5 and not result.is_scale_known
    assert [len(part.points) for part in result.parts] == [0]


@pytest.mark.parametrize(
    ("images", "method", "reason"),
    [
        (lambda: tiny.frames()[:1], "full", "too short"),
        (lambda: [one._replace(image=0 * one.image) for one in tiny.frames()], "full", "features"),
        (tiny.frames, "paper", "use full or hybrid"),
    ],
)
def test_what_cannot_be_refined_is_refused_with_the_reason(tmp_path, images, method, reason):
    with pytest.raises(GyrolessError, match=reason):
        refine(open_recording(tiny.write(tmp_path / "recording", images())), method)


def test_on_a_real_clip_it_beats_the_causal_path(shared):
    recording = open_recording(shared("data/kitti_07"))
    causal = errors_of(list(track(recording)), recording.ground_truth())
    result = errors_of(refine(recording).attitudes, recording.ground_truth())
    assert rms(result[0]) < 0.6 * rms(causal[0]) and result[0][:10].max() < 0.6
    assert rms(result[1]) < rms(causal[1])
