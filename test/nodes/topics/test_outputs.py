"""What a robot gets from attitude.launch.xml."""

import cv2
import numpy as np
from geometry_msgs.msg import PoseArray, PoseStamped, Vector3Stamped
from helpers.rig import Rig, rotation_of, watch
from helpers.waiting import wait_until
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import Image, PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.diagnoses import FROZEN_CAMERA
from gyroless_ros.core.geometry.rotations import angle_of, exp, level
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS


def at_stamp(received, message):
    stamp_ns = messages.stamp_of(message)
    return wait_until(lambda: [one for one in received if messages.stamp_of(one) == stamp_ns])[0]


def links(received):
    return [link for message in received for link in message.transforms]


def test_every_output_from_camera_info_and_static_tf(ros):
    rig, tf = Rig(ros), ros.collect(TFMessage, "/tf")
    kinds = {
        "pose": PoseStamped,
        "bias": Vector3Stamped,
        "tracks_image": Image,
        "landmarks": PointCloud2,
        "keyframes": PoseArray,
    }
    got = {name: ros.collect(kind, f"/gyroless/{name}") for name, kind in kinds.items()}
    angles = ros.collect(Vector3Stamped, "/imu/rpy/filtered")
    # As on Ubuntu 22.04, once pip has brought a newer NumPy.
    (ros.folder / "tf_transformations.py").write_text("import numpy; numpy.removed_long_ago")
    ros.environment["PYTHONPATH"] = f"{ros.folder}:{ros.environment.get('PYTHONPATH', '')}"
    ros.launch("attitude.launch.xml", composed=True)

    rig.info = messages.CameraInfo()
    rig.play_until(lambda: ros.says("/feature_tracker", "camera_info: it is all zero"))
    rig.info = messages.camera_info(0, messages.CAMERA_FRAME, rig.calibration.camera)
    rig.play_until(lambda: ros.says("/motion_detector", "/tf_static does not link"))
    assert not rig.attitudes

    base_from_imu = exp(np.array([0.3, -1.0, 0.5]))
    base_from_camera = base_from_imu @ rig.calibration.mounting.camera_from_imu.T
    static = [
        messages.transform(0, "base_link", messages.IMU_FRAME, base_from_imu),
        messages.transform(0, "base_link", messages.CAMERA_FRAME, base_from_camera),
    ]
    ros.probe.create_publisher(TFMessage, "/tf_static", STATIC_QOS).publish(
        TFMessage(transforms=static)
    )
    rig.play_until(lambda: tf and angles and all(got.values()) and got["landmarks"][-1].width)
    imu = rig.track(20)
    world_from_imu = rotation_of(imu.orientation)
    assert imu.header.frame_id == messages.IMU_FRAME
    assert rig.tilt_error(imu) < 6
    for covariance in (imu.orientation_covariance, imu.angular_velocity_covariance):
        assert np.linalg.eigvalsh(covariance.reshape(3, 3)).min() > 0
    assert any(one.angular_velocity.x for one in rig.attitudes)
    assert np.allclose(rotation_of(at_stamp(got["pose"], imu).pose.orientation), world_from_imu)
    rpy = at_stamp(angles, imu).vector
    assert np.allclose(
        Rotation.from_euler("xyz", [rpy.x, rpy.y, rpy.z]).as_matrix(), world_from_imu
    )
    shown = [float(ros.figure("/ekf", f"{name} (deg)")) for name in ("roll", "pitch", "yaw")]
    published = np.degrees([[one.vector.x, one.vector.y, one.vector.z] for one in angles])
    assert np.abs(published - shown).max(axis=1).min() < 0.01
    assert got["tracks_image"][-1].encoding == "bgr8"
    assert got["keyframes"][-1].poses

    # imu_link has a parent already, so the attitude goes to the root of its tree.
    rig.track(2)
    link = at_stamp(links(tf), imu)
    assert (link.header.frame_id, link.child_frame_id) == ("odom", "base_link")
    assert np.allclose(rotation_of(link.transform.rotation) @ base_from_imu, world_from_imu)


def test_two_instances_side_by_side_with_their_own_tf(ros):
    left, right, tf = Rig(ros, "/left"), Rig(ros, "/right"), ros.collect(TFMessage, "/tf")
    shared = {"composed": True, "calibration": left.calibration_file}
    ros.launch("attitude.launch.xml", namespace="left", publish_tf=False, **shared)
    ros.launch(
        "attitude.launch.xml", namespace="right", reverse_tf=True, fixed_frame="level", **shared
    )
    # Discovery may end in the midst of an acceleration, which takes a second to tell from tilt.
    assert left.tilt_error(left.track(20)) < 6
    wait_until(lambda: ros.says("/right/feature_tracker", "/right/camera/image_raw"))
    assert not right.attitudes
    right.play_until(lambda: tf)
    imu = right.track()
    right.track(2)
    assert {(one.header.frame_id, one.child_frame_id) for one in links(tf)} == {
        (messages.IMU_FRAME, "level")
    }
    link = at_stamp(links(tf), imu)
    assert np.allclose(rotation_of(link.transform.rotation).T, rotation_of(imu.orientation))


def test_lost_vision_is_reported_and_a_reset_zeroes_the_yaw(ros):
    rig = Rig(ros)
    ros.launch("attitude.launch.xml", composed=True, calibration=rig.calibration_file)
    before, seeing = rig.track(), rig.make_image
    rig.make_image = lambda stamp_ns, image: seeing(stamp_ns, np.zeros_like(image))
    rig.play_until(lambda: ros.says("/ekf", "vision lost"))
    assert rig.track().orientation_covariance[8] > 10 * before.orientation_covariance[8]
    rig.make_image = seeing
    rig.play_until(lambda: ros.figure("/ekf", "status") == "tracking")

    def has_zero_yaw(imu):
        rotation = rotation_of(imu.orientation)
        return angle_of(level(rotation[2]).T @ rotation) < 1e-6

    assert not has_zero_yaw(rig.track(1))
    count = len(rig.attitudes)
    assert ros.call(Trigger, "/gyroless/reset").success
    rig.play_until(lambda: any(map(has_zero_yaw, rig.attitudes[count:])))


def test_a_frozen_camera_is_named_until_it_thaws_and_a_mask_is_obeyed(ros):
    rig, packets, mask = Rig(ros), watch(ros), ros.folder / "mask.png"
    cv2.imwrite(str(mask), np.repeat([[255, 0]], 188, axis=1).repeat(240, axis=0).astype(np.uint8))
    ros.launch("attitude.launch.xml", calibration=rig.calibration_file, mask=mask)
    rig.track()
    assert 0 < max(one.value.pixels[:, 0].max() for one in packets["feature_tracker"]) < 188
    seeing, feeling, kept = rig.make_image, rig.alter_sample, {}
    # The clip's own motion is so gentle that a freeze in parts of it passes for rest.
    rig.alter_sample = lambda sample: sample._replace(
        acceleration=sample.acceleration + np.sin(sample.stamp_ns % 10**12 * 4e-9)
    )
    rig.make_image = lambda stamp_ns, image: seeing(stamp_ns, kept.setdefault("image", image))
    rig.play_until(lambda: ros.says("/ekf", FROZEN_CAMERA.message))
    rig.make_image, rig.alter_sample = seeing, feeling
    rig.play_until(lambda: ros.figure("/ekf", "status") == "tracking")
