"""Drivers that rectify, come late, are best effort, or keep their frames on /tf."""

import cv2
import numpy as np
import pytest
from helpers.rig import FRAME_NS, Rig, watch
from helpers.waiting import wait_until
from rclpy.qos import ReliabilityPolicy
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from gyroless_ros import kernels
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.core.values import ImuSample
from gyroless_ros.nodes.topics import messages

try:
    from rclpy.event_handler import PublisherEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks


def test_rectified_images_and_a_mounting_on_tf(ros):
    rig, packets = Rig(ros, image_suffix="/image_rect"), watch(ros)
    camera, mounting = rig.calibration.camera, rig.calibration.mounting
    turn = exp(np.array([0.05, -0.15, 0.1]))
    projection = np.array([[250.0, 0, 180], [0, 250, 125], [0, 0, 1]])
    lens, size = (camera.matrix, np.array(camera.distortion)), (camera.width, camera.height)
    maps, raw = (
        cv2.initUndistortRectifyMap(*lens, turn, projection, size, cv2.CV_32FC1),
        rig.make_image,
    )
    rig.make_image = lambda stamp_ns, image: raw(
        stamp_ns, cv2.remap(image, *maps, cv2.INTER_LINEAR)
    )
    rig.info = messages.camera_info(0, messages.CAMERA_FRAME, camera)
    rig.info.r, rig.info.p = turn.ravel(), np.column_stack([projection, np.zeros(3)]).ravel()
    ros.launch("attitude.launch.xml", composed=True, image="/camera/image_raw/image_rect")
    unlinked = "frame 'camera_optical_frame' to the accelerometer's 'imu_link', nor does /tf"
    rig.play_until(lambda: ros.says("/motion_detector", unlinked))

    tf = ros.probe.create_publisher(TFMessage, "/tf", 10)

    def send(camera_from_imu):
        link = messages.transform(
            rig.stamp_ns, "imu_link", messages.CAMERA_FRAME, camera_from_imu.T
        )
        tf.publish(TFMessage(transforms=[link]))

    rig.play_until(lambda: send(mounting.camera_from_imu) or packets["motion_detector"])
    assert rig.tilt_error(rig.track(40)) < 4
    used = packets["motion_detector"][-1].value.motion.mounting
    assert np.allclose(used.camera_from_imu, turn @ mounting.camera_from_imu)
    tracks = packets["feature_tracker"][-1].value
    seen = tracks.rays @ projection.T
    assert np.allclose(seen[:, :2] / seen[:, 2:], tracks.pixels, atol=0.01)
    assert ros.figure("/feature_tracker", "image type") == "rectified"
    assert ros.figure("/feature_tracker", "kernels") == kernels.IN_USE

    panned = exp(np.array([0, 0.3, 0])) @ mounting.camera_from_imu
    rig.play_until(lambda: send(panned) or ros.says("/motion_detector", "has moved against"))


def test_the_setting_overrules_the_topic_s_name(ros):
    for given, topic in (("raw", "image_rect"), ("rectified", "image_raw")):
        ros.launch(
            "attitude.launch.xml", namespace=given, estimator=False, image=topic, image_type=given
        )
    for given in ("raw", "rectified"):
        shown = wait_until(lambda: ros.figure(f"/{given}/feature_tracker", "image type"))  # noqa: B023
        assert shown == given


@pytest.mark.parametrize("composed", [True, False])
def test_every_frame_gets_its_samples_though_they_come_half_a_second_late(ros, composed):
    rig, packets = Rig(ros), watch(ros)
    rig.late_samples = 100
    ros.launch("attitude.launch.xml", composed=composed, calibration=rig.calibration_file)
    rig.play_until(lambda: ros.says("/motion_detector", "after their frames, and the attitude"))
    rig.play_until(lambda: int(ros.figure("/motion_detector", "accelerometer delay (ms)")) >= 450)

    def last_frames_were_whole():
        stamps = [packet.stamp_ns for packet in packets["ekf"][-40:]]
        counts = {one.stamp_ns: one.value.motion.sample_count for one in packets["motion_detector"]}
        is_unbroken = len(stamps) == 40 and stamps[-1] - stamps[0] == 39 * FRAME_NS
        return is_unbroken and {counts.get(stamp_ns) for stamp_ns in stamps} == {10}

    rig.play_until(last_frames_were_whole)
    assert rig.tilt_error(rig.attitudes[-1]) < 4
    rig.play_until(lambda: not ros.says("/relative_pose", "going on without /gyroless/motion"))

    if composed:
        rig.late_samples = 300
        rig.play_until(lambda: ros.says("/motion_detector", "frames wait at most 1 s for them"))
        rig.track()
        rig.late_samples = 0
        rig.play_until(last_frames_were_whole)


def test_a_best_effort_driver_meets_no_incompatible_reader(ros):
    complaints = []
    hooks = PublisherEventCallbacks(incompatible_qos=complaints.append)
    rig = Rig(ros, reliable=False, event_callbacks=hooks)
    launch = ros.launch("attitude.launch.xml", composed=True, calibration=rig.calibration_file)
    rig.track(20)
    assert complaints == []
    assert "QoS" not in launch.output


def test_no_sample_is_lost_or_repeated_while_the_reader_turns_reliable(ros):
    attitudes = ros.collect(Imu, "/imu/data", 1000)
    ros.node("marg")
    wait_until(lambda: ros.status("/marg") and ros.probe.count_publishers("/imu/data"))
    driver, sent = ros.probe.create_publisher(Imu, "/imu/data_raw", 1000), []

    def send():
        sent.append(10**18 + len(sent) * 5_000_000)
        sample = ImuSample(sent[-1], (0, 0, 9.81), (0, 0, 1e-4))
        driver.publish(messages.sample_message(sample, "imu"))

    def is_reliable():
        readers = ros.probe.get_subscriptions_info_by_topic("/imu/data_raw")
        return [one.qos_profile.reliability for one in readers] == [ReliabilityPolicy.RELIABLE]

    wait_until(lambda: send() or (is_reliable() and attitudes))
    send()
    wait_until(lambda: messages.stamp_of(attitudes[-1]) == sent[-1])
    stamps = list(map(messages.stamp_of, attitudes))
    assert stamps == sent[sent.index(stamps[0]) :]
    wait_until(lambda: ros.figure("/marg", "yaw (deg)"))
    assert ros.status("/marg").message == "ok"
