"""The drivers that real robots have, and what the nodes say of those that cannot be used."""

import array
import math

import cv2
import numpy as np
from helpers.dds import PREFIX
from helpers.rig import Rig, rotation_of
from helpers.waiting import wait_until
from sensor_msgs.msg import CompressedImage, Image

from gyroless_ros.core.geometry.rotations import to_quaternion
from gyroless_ros.io.phone_defaults import upright_phone
from gyroless_ros.nodes.runtime.dds_profile import dds_environment
from gyroless_ros.nodes.topics import messages

HOUR_NS = 3600 * 10**9


def launch(ros, rig, **arguments):
    arguments = {"composed": True, "calibration": rig.calibration_file, **arguments}
    return ros.launch("attitude.launch.xml", **arguments)


def raw_image(stamp_ns, pixels, encoding, width):
    return Image(
        header=messages.header(stamp_ns, messages.CAMERA_FRAME),
        height=len(pixels),
        width=width,
        encoding=encoding,
        is_bigendian=int(pixels.dtype.byteorder == ">"),
        step=pixels[0].nbytes,
        data=array.array("B", pixels.tobytes()),
    )


def colour(size):
    def make(stamp_ns, image):
        pixels = cv2.cvtColor(cv2.resize(image, size), cv2.COLOR_GRAY2RGB)
        return raw_image(stamp_ns, pixels, "rgb8", size[0])

    return make


def test_silence_a_qos_mismatch_and_a_misspelt_parameter_are_named(ros):
    parameters = ros.folder / "parameters.yaml"
    parameters.write_text("/**: {ros__parameters: {reliability: reliable, max_featurs: 80}}")
    rig = Rig(ros, reliable=False)
    child = launch(ros, rig, params_file=parameters, imu="/sensors/imu")
    for node, words in (
        ("/feature_tracker", "QoS mismatch: /camera/image_raw"),
        ("/motion_detector", "nothing publishes /sensors/imu"),
        ("/ekf", "did you mean 'max_features'?"),
    ):
        wait_until(lambda: ros.says(node, words))  # noqa: B023
        child.wait_for(words)


def test_a_bad_setting_ends_a_node_with_one_line(ros):
    for parameters, words in (
        ({"max_features": 3}, "max_features is 3"),
        ({"method": "best"}, "set it to one of full"),
        ({"calibration": "absent.yaml"}, "absent.yaml"),
        ({"params_file": "absent.yaml"}, "params_file absent.yaml does not exist"),
    ):
        node = ros.node("feature_tracker", **parameters)
        assert node.wait() == 1
        assert words in node.output
        assert len(node.output.splitlines()) == 1


def test_a_reliable_driver_s_encodings_sizes_and_broken_images(ros):
    rig = Rig(ros)
    launch(ros, rig)

    def padded_12_bits(stamp_ns, image):
        pixels = (np.pad(image, ((0, 0), (0, 8))).astype(int) * 16).astype(">u2")
        return raw_image(stamp_ns, pixels, "mono16", image.shape[1])

    def truncated(stamp_ns, image):
        message = raw_image(stamp_ns, image, "8UC1", image.shape[1])
        del message.data[1000:]
        return message

    for rig.make_image, words in (
        (truncated, "truncated"),
        (colour((300, 300)), "300x300 but the calibration is for 376x240"),
    ):
        rig.play_until(lambda: ros.says("/feature_tracker", words))  # noqa: B023
    assert not rig.attitudes
    for rig.make_image in (padded_12_bits, colour((1880, 1200))):
        assert rig.tilt_error(rig.track()) < 6
        rig.play_until(lambda: ros.figure("/ekf", "status") == "tracking")
    assert int(ros.figure("/feature_tracker", "frames unusable")) > 0


def test_1080p_colour_from_a_best_effort_driver_that_has_our_dds_profile(ros):
    """Fast DDS reads its profile once in a process, so this driver needs one of its own."""
    driver = """
import pathlib, sys
from helpers.dds import Ros
from nodes.topics.test_inputs import colour
from helpers.rig import Rig, messages
ros = Ros(pathlib.Path.cwd())
ros.domain = int(sys.argv[1])
rig = Rig(ros, reliable=False)
rig.make_image = colour((1920, 1080))
rig.info = messages.camera_info(0, "", rig.calibration.camera.resized(1920, 1080))
rig.play_until(lambda: int(ros.figure("/feature_tracker", "features") or 0) > 50)
ros.close()
"""
    node = ros.node("feature_tracker")
    profile = PREFIX / "share/gyroless_ros/config/fastdds.xml"
    child = ros.python(driver, ros.domain, **dict.fromkeys(dds_environment(), str(profile)))
    assert child.wait(120) == 0
    assert "XMLPARSER" not in child.output + node.output


def test_best_effort_compressed_images_with_simulated_time_that_never_ticks(ros):
    rig = Rig(ros, reliable=False, image_type=CompressedImage, image_suffix="/compressed")
    rig.make_image = lambda stamp_ns, image: CompressedImage(
        header=messages.header(stamp_ns, messages.CAMERA_FRAME),
        format="jpeg",
        data=array.array("B", cv2.imencode(".jpg", image)[1].tobytes()),
    )
    launch(ros, rig, compressed=True, use_sim_time=True)
    assert rig.tilt_error(rig.track(20)) < 6
    rig.play_until(lambda: ros.figure("/ekf", "status") == "tracking")


def test_a_phone_needs_no_calibration_and_its_bayer_images_are_decoded(ros):
    rig = Rig(ros, image_type=CompressedImage, image_suffix="/compressed")
    camera, mounting = rig.calibration.camera, rig.calibration.mounting
    phone = upright_phone(camera.width, camera.height)
    phone_from_imu = phone.mounting.camera_from_imu.T @ mounting.camera_from_imu
    rig.alter_sample = lambda one: one._replace(acceleration=phone_from_imu @ one.acceleration)
    tint = np.tile([[1.0, 0.6], [0.6, 0.2]], (camera.height // 2, camera.width // 2))
    rig.make_image = lambda stamp_ns, image: CompressedImage(
        header=messages.header(stamp_ns, messages.CAMERA_FRAME),
        format="bayer_rggb8; png compressed ",
        data=array.array("B", cv2.imencode(".png", np.uint8(image * tint))[1].tobytes()),
    )
    pictures = ros.collect(Image, "/gyroless/tracks_image")
    launch(ros, rig, calibration="phone", compressed=True)
    attitude = rig.track(5)
    orientation = attitude.orientation
    x, y, z, w = to_quaternion(rotation_of(orientation) @ phone_from_imu).tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = x, y, z, w
    assert rig.tilt_error(attitude) < 6
    picture = rig.play_until(lambda: pictures)[-1]
    grey = np.reshape(picture.data, (picture.height, picture.width, -1))[..., 0]
    assert np.median(grey[::2, ::2]) < 1.2 * np.median(grey[1::2, 1::2])


def test_accelerometers_that_are_absent_on_another_clock_slow_or_in_g(ros):
    rig = Rig(ros)
    launch(ros, rig)
    rig.alter_sample = lambda sample: None
    rig.play_until(lambda: ros.says("/ekf", "the tilt is a guess"))
    assert rig.track(1, levelled=False).linear_acceleration_covariance[0] == -1
    rig.alter_sample = lambda sample: sample._replace(stamp_ns=sample.stamp_ns - 3 * HOUR_NS)
    rig.play_until(lambda: ros.says("/motion_detector", "3.0 hours"))

    def five_hertz_in_g(sample):
        if sample.stamp_ns % 200_000_000 == 0:
            return sample._replace(acceleration=sample.acceleration / 9.81)
        return sample._replace(acceleration=(math.nan,) * 3) if sample.stamp_ns % 7 == 0 else None

    rig.alter_sample = five_hertz_in_g
    rig.play_until(lambda: ros.figure("/ekf", "status") == "tracking")
    assert rig.tilt_error(rig.track(20)) < 8


def test_either_stream_may_stop_and_return(ros):
    rig = Rig(ros)
    launch(ros, rig)
    rig.track()
    make_image, alter_sample = rig.make_image, rig.alter_sample
    rig.alter_sample = lambda sample: None
    rig.play_until(lambda: ros.says("/motion_detector", "/imu/data_raw has stopped"))
    rig.track()
    rig.play_until(lambda: ros.figure("/motion_detector", "frames without samples"))
    rig.make_image, rig.alter_sample = None, alter_sample
    rig.play_until(lambda: ros.says("/feature_tracker", "/camera/image_raw has stopped"))
    rig.make_image = make_image
    rig.play_until(lambda: rig.tilt_error(rig.track()) < 6)
    rig.play_until(lambda: not ros.says("/motion_detector", "stopped"))
