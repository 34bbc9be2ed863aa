from types import SimpleNamespace as Fields

import cv2
import numpy as np
import pytest

from gyroless_ros import Camera, GyrolessError, Mounting
from gyroless_ros.core.geometry.rotations import exp, to_quaternion
from gyroless_ros.core.inputs.calibration import (
    camera_from_info,
    is_rectified,
    rectification_of,
    rectified_mounting,
)
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.messages import decode_image
from gyroless_ros.core.inputs.transforms import TransformTree, check_rigid


def info(roi=(0, 0, 0, 0), **changes):
    region = Fields(**dict(zip(("x_offset", "y_offset", "width", "height"), roi, strict=True)))
    fields = {"width": 640, "height": 480, "binning_x": 0, "binning_y": 0, "roi": region}
    fields |= {"k": [500, 0, 320, 0, 510, 240, 0, 0, 1], "d": [], "distortion_model": "plumb_bob"}
    return Fields(**fields | changes)


def link(parent, child, rotation, shift):
    turn = Fields(**dict(zip("xyzw", to_quaternion(rotation), strict=True)))
    transform = Fields(rotation=turn, translation=Fields(**dict(zip("xyz", shift, strict=True))))
    header = Fields(frame_id=parent, stamp=Fields(sec=0, nanosec=0))
    one = Fields(header=header, child_frame_id=child, transform=transform)
    return Fields(transforms=[one])


def test_an_all_zero_camera_info_is_not_a_calibration():
    assert camera_from_info(info(k=[0] * 9, width=0, height=0, distortion_model="")) is None


@pytest.mark.parametrize("model", ["plumb_bob", "", "equidistant"])
def test_empty_d_is_a_pinhole(model):
    assert camera_from_info(info(distortion_model=model)) == Camera(640, 480, 500, 510, 320, 240)


def test_binning_and_roi_move_pixels_as_the_sensor_does():
    terms = [-0.2, 0.05, 0.001, 0.002, 0]
    ray = np.array([[0.1, -0.2, 1.0]])
    cropped = camera_from_info(info((100, 40, 401, 300), d=terms, binning_x=2, binning_y=2))
    full = camera_from_info(info(d=terms)).project(ray)
    assert (cropped.width, cropped.height) == (200, 150)
    np.testing.assert_allclose(cropped.project(ray), (full - (100, 40) + 0.5) / 2 - 0.5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"distortion_model": "double_sphere", "d": [1, 2]}, "double_sphere"),
        ({"d": [0.1] * 14}, "not 14"),
        ({"roi": (600, 0, 100, 100)}, "region of interest"),
        ({"k": [np.nan] * 9}, "not usable"),
    ],
)
def test_unusable_camera_info(changes, words):
    with pytest.raises(GyrolessError, match=words):
        camera_from_info(info(**changes))


@pytest.mark.parametrize(
    ("topic", "expected"),
    [
        ("/camera/image_rect", True),
        ("/zed/left/image_rect_color/compressed", True),
        ("/rgb/color/rect/image", True),
        ("/camera/image_raw", False),
        ("/direct/image_unrectified", False),
    ],
)
def test_a_topic_s_name_tells_rectified_images_unless_a_setting_does(topic, expected):
    assert is_rectified(topic) == expected
    assert is_rectified(topic, "rectified") and not is_rectified(topic, "raw")


def test_p_and_r_give_the_pixel_to_which_opencv_rectifies():
    turn, p = exp(np.array([0.02, -0.1, 0.03])), [430, 0, 300, -40, 0, 435, 250, 0, 0, 0, 1, 0]
    given = info(d=[-0.2, 0.05, 0.001, 0.002, 0], r=turn.ravel(), p=p)
    raw, ray_in_imu = camera_from_info(given), np.array([[0.3, -0.2, 1.0]])
    mounting = Mounting(exp(np.array([0.1, 0.0, 0.2])))
    seen = raw.project(ray_in_imu @ mounting.camera_from_imu.T)
    projection = np.reshape(p, (3, 4)).astype(float)
    expected = cv2.undistortPoints(seen, raw.matrix, np.array(given.d), R=turn, P=projection)
    turned = rectified_mounting(mounting, rectification_of(given)).camera_from_imu
    pixel = camera_from_info(given, rectified=True).project(ray_in_imu @ turned.T)
    np.testing.assert_allclose(pixel, expected[0], atol=0.01)


def test_rectified_images_with_p_and_r_left_zero_keep_k():
    given = info(d=[-0.2, 0, 0, 0, 0], r=[0] * 9, p=[0] * 12)
    assert camera_from_info(given, rectified=True) == Camera(640, 480, 500, 510, 320, 240)
    assert np.array_equal(rectification_of(given), np.eye(3))


def test_a_mounting_may_be_refined_but_may_not_move():
    first = Mounting(np.eye(3))
    check_rigid(first, Mounting(exp(np.array([0.005, 0, 0]))), "optical", "imu")
    for moved in (Mounting(exp(np.array([0.05, 0, 0]))), Mounting(np.eye(3), np.full(3, 0.1))):
        with pytest.raises(GyrolessError, match="'optical' has moved"):
            check_rigid(first, moved, "optical", "imu")


def test_the_mounting_is_found_through_the_tree():
    head, optical, imu = (exp(vector) for vector in np.random.default_rng(0).normal(size=(3, 3)))
    tree = TransformTree()
    tree.add(link("base", "head", head, (0, 0, 1)))
    tree.add(link("/head", "optical", optical, (0, 0, 0)))
    assert tree.mounting("optical", "imu") is None
    tree.add(link("base", "imu", imu, (1, 0, 1)))
    mounting = tree.mounting("/optical", "imu")
    np.testing.assert_allclose(mounting.camera_from_imu, (head @ optical).T @ imu)
    np.testing.assert_allclose(mounting.imu_in_camera, (head @ optical)[0])


def test_a_cycle_or_an_invalid_transform_does_not_hang():
    tree = TransformTree()
    tree.add(link("a", "b", np.eye(3), (0, 0, np.nan)))
    tree.add(link("b", "a", np.eye(3), (0, 0, 0)))
    assert tree.mounting("a", "imu") is None
    with pytest.raises(GyrolessError, match="transform of 'b'"):
        tree.mounting("a", "b")


def test_a_faulty_link_that_is_reported_leaves_the_sound_one_in_place():
    tree, faults, turn = TransformTree(), [], exp(np.array([0.1, 0.2, 0.3]))
    tree.add(link("base", "imu", turn, (1, 0, 0)), faults.append)
    tree.add(link("other", "imu", turn, (0, 0, np.nan)), faults.append)
    assert len(faults) == 1 and "transform of 'imu'" in faults[0]
    root, root_from_imu = tree.root_of("/imu")
    assert root == "base"
    np.testing.assert_allclose(root_from_imu[:3], np.column_stack([turn, (1, 0, 0)]))


def test_a_compressed_message_is_decoded_by_its_format():
    mosaic = np.tile(np.uint8([[240, 130], [130, 10]]), (10, 10))
    message = Fields(format="bayer_rggb8; png compressed ", data=cv2.imencode(".png", mosaic)[1])
    np.testing.assert_allclose(decode_image(ImageDecoder(), message), 149, atol=1)
