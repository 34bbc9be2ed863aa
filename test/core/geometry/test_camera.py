import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera

LENSES = [
    ("radtan", ()),
    ("radtan", (-0.283, 0.074, 2e-4, 2e-5)),
    ("radtan", (0.1, -0.05, -0.005, 0.003, 0.02)),
    ("radtan", (0.4, -0.1, 1e-3, -1e-3, 0.01, 0.6, -0.05, 0.02)),
    ("equidistant", (0.003, 7e-4, -0.002, 2e-4)),
]
cameras = st.sampled_from([Camera(752, 480, 458, 457, 367, 248, *lens) for lens in LENSES])
pixels = st.tuples(st.floats(0, 751), st.floats(0, 479)).map(lambda pixel: np.array([pixel]))


@given(cameras, pixels)
def test_a_pixels_ray_projects_back_to_it_as_in_opencv(camera, pixel):
    rays, still = camera.rays(pixel), np.zeros(3)
    project = cv2.fisheye.projectPoints if camera.model == "equidistant" else cv2.projectPoints
    distortion = np.array(camera.distortion or (0.0,) * 4)
    expected = project(rays[None], still, still, camera.matrix, distortion)[0].reshape(1, 2)
    assert camera.project(rays) == pytest.approx(expected, abs=1e-6)
    assert camera.project(rays) == pytest.approx(pixel, abs=1e-2)


@given(cameras, pixels)
def test_resizing_keeps_each_ray(camera, pixel):
    halved = camera.resized(376, 240).rays((pixel + 0.5) / 2 - 0.5)
    assert halved == pytest.approx(camera.rays(pixel), abs=1e-5)


def test_a_fisheye_sees_behind_itself():
    camera = Camera(512, 512, 150, 150, 256, 256, "equidistant", (0.0,) * 4)
    assert camera.rays(np.array([[511.0, 256]]))[0] == pytest.approx([np.sin(1.7), 0, np.cos(1.7)])


@pytest.mark.parametrize(
    ("focal", "lens", "cause"),
    [
        (400, ("omni", ()), "unknown distortion model"),
        (400, ("radtan", (0.1, 0.1)), "not 2"),
        (0, ("radtan", ()), "not usable"),
        (np.nan, ("radtan", ()), "not usable"),
    ],
)
def test_unusable_intrinsics_are_refused(focal, lens, cause):
    with pytest.raises(GyrolessError, match=cause):
        Camera(640, 480, focal, focal, 320, 240, *lens)
