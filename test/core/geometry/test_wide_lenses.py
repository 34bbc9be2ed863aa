"""MEI, double-sphere and EUCM cameras."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.wide_lenses import WIDE_LENSES
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import Camera, GyrolessError
from gyroless_ros.core.geometry.lens import corrected_camera, reported_rays
from gyroless_ros.core.geometry.rotations import unit

cameras = st.sampled_from(list(WIDE_LENSES.values()))
each_camera = pytest.mark.parametrize("camera", WIDE_LENSES.values(), ids=WIDE_LENSES)


def direction(off_axis, around):
    sine = np.sin(off_axis)
    return np.array([[sine * np.cos(around), sine * np.sin(around), np.cos(off_axis)]])


def published_projection(camera, point):
    """Each model as its own paper writes it."""
    (x, y, z), distance = point, np.linalg.norm(point)
    if camera.projection == "omni":
        depth = z + camera.projection_terms[0] * distance
    elif camera.projection == "ds":
        xi, alpha = camera.projection_terms
        second = np.linalg.norm([x, y, xi * distance + z])
        depth = alpha * second + (1 - alpha) * (xi * distance + z)
    else:
        alpha, beta = camera.projection_terms
        depth = alpha * np.sqrt(beta * (x**2 + y**2) + z**2) + (1 - alpha) * z
    (u, v), (k1, k2, p1, p2) = (x / depth, y / depth), camera.distortion or (0,) * 4
    r2 = u**2 + v**2
    du = u * (k1 * r2 + k2 * r2**2) + 2 * p1 * u * v + p2 * (r2 + 2 * u**2)
    dv = v * (k1 * r2 + k2 * r2**2) + 2 * p2 * u * v + p1 * (r2 + 2 * v**2)
    return camera.fx * (u + du) + camera.cx, camera.fy * (v + dv) + camera.cy


@given(cameras, st.floats(0, 1), st.floats(0, 6.3), st.floats(0.1, 50))
def test_a_point_projects_as_published_and_lifts_back(camera, share, around, distance):
    widest = 0.8 if camera is WIDE_LENSES["narrow omni"] else np.radians(100)
    ray = direction(share * widest, around)
    pixel = camera.project(distance * ray)
    assert pixel[0] == pytest.approx(published_projection(camera, distance * ray[0]), abs=1e-8)
    assert camera.rays(pixel) == pytest.approx(ray, abs=1e-5)
    halved = camera.resized(camera.width // 2, camera.height // 2)
    assert halved.rays((pixel + 0.5) / 2 - 0.5) == pytest.approx(ray, abs=1e-5)


@each_camera
def test_the_focal_length_is_the_slope_of_the_projection_at_the_centre(camera):
    moved = camera.project(np.array([[1e-6, 0, 1], [0, 1e-6, 1]])) - (camera.cx, camera.cy)
    assert moved.trace() / 2e-6 == pytest.approx(camera.focal, rel=1e-5)


@each_camera
def test_pixels_outside_the_image_circle_still_give_unit_rays(camera):
    pixels = np.random.default_rng(0).uniform(-2, 3, (200, 2)) * (camera.width, camera.height)
    assert np.linalg.norm(camera.rays(pixels), axis=1) == pytest.approx(1)


@each_camera
@pytest.mark.parametrize("error", [(0.06, -0.01, 0, 0.003, -0.002), (-0.05, 0.01, 0, 0, 0)])
def test_a_learnt_correction_is_folded_into_the_same_model(camera, error):
    found, turn = corrected_camera(camera, np.array(error, float))
    assert found.projection == camera.projection
    rays = unit(np.random.default_rng(0).uniform((-0.7, -0.45, 1), (0.7, 0.45, 1), (200, 3)))
    seen = camera.project(reported_rays(rays, np.array(error, float)))
    assert np.abs(found.project(rays @ turn.T) - seen).max() < 0.6  # from 10 px or more


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"projection": "mei"}, "unknown projection 'mei'"),
        ({"projection_terms": (0.5,)}, "takes 2 terms, not 1"),
        ({"projection_terms": (0.2, 350.0)}, "xi 0.2, alpha 350; check the order"),
        ({"projection_terms": (np.nan, 0.5)}, "xi nan"),
        ({"distortion": (0.1, 0, 0, 0)}, "ds cannot have radtan distortion"),
    ],
)
def test_terms_that_no_lens_has_are_refused(changes, words):
    with pytest.raises(GyrolessError, match=words):
        replace(WIDE_LENSES["ds"], **changes)


def test_a_sphere_with_no_shift_is_a_pinhole():
    pinhole = Camera(640, 480, 500, 510, 320, 240, "radtan", (-0.2, 0.05, 0.001, 0.002))
    omni, pixels = replace(pinhole, projection="omni", projection_terms=(0.0,)), np.eye(2) * 400
    assert omni.rays(pixels) == pytest.approx(pinhole.rays(pixels))
