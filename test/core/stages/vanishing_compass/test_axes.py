"""Segments and the scene's axes, on drawn lines whose directions are known."""

import cv2
import numpy as np
import pytest
from helpers.drawn_lines import AXES, degrees_off, drawn
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import angle_of, exp, unit
from gyroless_ros.core.stages.vanishing_compass.axes import associate, find_axes, plane_residuals
from gyroless_ros.core.stages.vanishing_compass.clusters import trials_needed
from gyroless_ros.core.stages.vanishing_compass.compass import level_axes
from gyroless_ros.core.stages.vanishing_compass.segments import SegmentDetector
from gyroless_ros.simulation import EUROC

PINHOLE = Camera(640, 480, 500.0, 500.0, 319.5, 239.5)
FISHEYE = Camera(640, 480, 260.0, 260.0, 322.0, 236.0, "equidistant", (0.02, -0.01, 0.0, 0.0))
UP = -AXES[:, 1]

turns = st.tuples(*[st.floats(-3, 3)] * 3).map(lambda vector: exp(np.array(vector)))


def clutter(count):
    return unit(np.random.default_rng(2).normal(size=(count, 3)))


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
