"""Segments and the scene's axes, on drawn lines whose directions are known."""

import csv
import json

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.cli import main
from gyroless_ros.errors import GyrolessError
from gyroless_ros.geometry.camera import Camera
from gyroless_ros.geometry.rotations import angle_of, exp, unit
from gyroless_ros.io.calibration import save_calibration
from gyroless_ros.simulation import EUROC
from gyroless_ros.vanishing.axes import associate, find_axes, plane_residuals
from gyroless_ros.vanishing.clusters import trials_needed
from gyroless_ros.vanishing.compass import level_axes
from gyroless_ros.vanishing.segments import SegmentDetector

PINHOLE = Camera(640, 480, 500.0, 500.0, 319.5, 239.5)
FISHEYE = Camera(640, 480, 260.0, 260.0, 322.0, 236.0, "equidistant", (0.02, -0.01, 0.0, 0.0))
AXES = exp(np.array([0.2, 0.55, -0.1]))
UP = -AXES[:, 1]

turns = st.tuples(*[st.floats(-3, 3)] * 3).map(lambda vector: exp(np.array(vector)))


def drawn(camera, directions, count=90, rate=(0, 0, 0), readout=0.0):
    """Dark rods, each along the next of `directions`."""
    rng = np.random.default_rng(1)
    image = np.full((camera.height, camera.width), 190, np.uint8)
    centres = camera.rays(rng.uniform(0.15, 0.85, (count, 2)) * (camera.width, camera.height))
    for index, centre in enumerate(centres):
        rays = centre + np.linspace(-0.1, 0.1, 9)[:, None] * directions[index % len(directions)]
        delays = readout * (camera.project(rays)[:, 1:] / camera.height - 0.5)
        pixels = camera.project(rays - delays * np.cross(rate, rays))
        cv2.polylines(image, [np.rint(16 * pixels).astype(np.int32)], False, 40, 3, cv2.LINE_AA, 4)
    return image


def clutter(count):
    return unit(np.random.default_rng(2).normal(size=(count, 3)))


def degrees_off(directions, truth=AXES.T):
    return np.degrees(np.arccos(np.abs(truth @ np.transpose(directions)).max(1).clip(0, 1))).mean()


def segments_of(image, camera=PINHOLE):
    return SegmentDetector(camera).detect(image)


@pytest.mark.parametrize("camera", [PINHOLE, EUROC.camera, FISHEYE, PINHOLE.resized(1600, 1200)])
def test_axes_are_found_through_any_lens(camera):
    axes = find_axes(segments_of(drawn(camera, AXES.T), camera))
    assert np.degrees(angle_of(axes.camera_from_scene.T @ AXES)) < 0.6


def test_two_directions_among_clutter_give_the_third():
    directions = [one for other in clutter(30) for one in (*AXES.T[:2], other)]
    assert degrees_off(find_axes(segments_of(drawn(PINHOLE, directions))).camera_from_scene.T) < 1


def test_a_dim_image_serves():
    assert degrees_off(find_axes(segments_of(drawn(PINHOLE, AXES.T) // 8))[0].T) < 0.6


def test_the_rate_undoes_a_rolling_shutter():
    rate = np.array([0.0, 2.0, 0.0])
    image = drawn(PINHOLE, AXES.T, rate=rate, readout=0.03)
    detector = SegmentDetector(PINHOLE, readout_time=0.03)
    assert degrees_off(find_axes(detector.detect(image, rate))[0].T) < 0.5
    assert degrees_off(find_axes(detector.detect(image))[0].T) > 1


@pytest.mark.parametrize(
    "image",
    [
        np.zeros((480, 640), np.uint8),
        np.random.default_rng(0).integers(0, 256, (480, 640), np.uint8),
        cv2.copyMakeBorder(np.full((472, 632), 200, np.uint8), *[4] * 4, cv2.BORDER_CONSTANT),
        drawn(PINHOLE, [UP]),
        drawn(PINHOLE, clutter(150), 150),
    ],
    ids=["black", "noise", "black margin", "upright lines alone", "lines at random"],
)
def test_nothing_is_found_without_two_directions(image):
    assert find_axes(segments_of(image)) is None
    assert level_axes(segments_of(image), UP) is None


def test_the_compass_corrects_a_rough_vertical():
    axes = level_axes(segments_of(drawn(PINHOLE, AXES.T)), exp(np.radians([2, 0, -2])) @ UP)
    assert degrees_off(axes.camera_from_scene.T) < 0.5
    assert axes.camera_from_scene[:, 2] @ UP > 0.999


def test_the_compass_is_silent_between_two_equal_wings():
    other = exp(np.radians(30) * UP) @ AXES
    assert level_axes(segments_of(drawn(PINHOLE, [*AXES.T, *other.T])), UP) is None


@given(turns, st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3), turns)
def test_association_undoes_any_order_and_signs(truth, order, signs, way):
    expected = exp(0.6 * way[0]) @ truth
    named = associate(truth[:, order] * signs, expected, expected[:, 2])
    np.testing.assert_allclose(named, truth, atol=1e-9)


@given(turns, turns)
def test_the_jacobian_of_the_residuals(normals, directions):
    residuals, jacobian = plane_residuals(normals, directions)
    moved = [plane_residuals(normals, directions @ exp(step).T)[0] for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose((np.array(moved) - residuals).T / 1e-7, jacobian, atol=1e-5)


def test_fewer_pairs_are_drawn_as_the_cluster_grows():
    assert (1 - 0.3**2) ** trials_needed(0.3) == pytest.approx(0.001)
    assert trials_needed(1.0) < 1 < trials_needed(0.5) < trials_needed(0.0)


def test_an_opencv_without_lsd_is_named(monkeypatch):
    monkeypatch.delattr(cv2, "createLineSegmentDetector")
    with pytest.raises(GyrolessError, match=r"install OpenCV 4\.5\.4"):
        SegmentDetector(PINHOLE)


def command(capsys, *words):
    status = main(["vanishing", *map(str, words)])
    output = capsys.readouterr()
    return status, [json.loads(line) for line in output.out.splitlines()], output.err


def test_the_command_answers_for_every_image_and_draws(tmp_path, capsys):
    save_calibration(calibration := tmp_path / "camera.yaml", EUROC)
    (tmp_path / "more").mkdir()
    names = "a.png", "broken.jpg", "absent.jpg", "square.png", "more/a.jpg"
    lines, broken, _, square, blank = paths = [tmp_path / name for name in names]
    cv2.imwrite(str(lines), drawn(EUROC.camera, AXES.T))
    cv2.imwrite(str(blank), np.zeros((480, 752, 3), np.uint8))
    cv2.imwrite(str(square), np.zeros((99, 99), np.uint8))
    broken.write_bytes(blank.read_bytes()[:30])

    out = tmp_path / "out"
    status, rows, errors = command(capsys, *paths, "--calibration", calibration, "--draw", out)
    assert status == 1
    assert [row["image"] for row in rows] == list(map(str, paths))
    np.testing.assert_allclose(rows[0]["directions"], AXES.T, atol=0.01)
    assert rows[-1] == {"image": str(blank), "directions": None}
    assert all(row["image"] in row["error"] and row["error"] in errors for row in rows[1:4])
    assert sorted(path.name for path in out.iterdir()) == ["a-2.png", "a.png"]
    picture = cv2.imread(str(out / "a.png")).astype(int)
    assert set(picture.argmax(axis=2)[np.ptp(picture, axis=2) > 150]) == {0, 1, 2}

    before = lines.read_bytes()
    assert command(capsys, lines, "--calibration", calibration, "--draw", tmp_path)[0] == 1
    assert lines.read_bytes() == before


def test_york_urban(shared, capsys):
    folder = shared("data/york_urban")
    _, *truths = csv.reader((folder / "directions.csv").read_text().splitlines())
    images = [folder / truth[0] for truth in truths]
    status, rows, _ = command(capsys, *images, "--calibration", folder / "calibration.yaml")
    errors = [
        degrees_off(row["directions"] or np.zeros((3, 3)), np.array(truth[1:], float).reshape(3, 3))
        for row, truth in zip(rows, truths, strict=True)
    ]
    assert status == 0
    assert np.median(errors) <= 0.9
    assert np.mean(np.less(errors, 3)) >= 0.95
