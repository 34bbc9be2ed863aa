"""accelerometer.launch.xml on a live topic, and the nodes that read its file."""

import numpy as np
from helpers.rig import Rig, watch
from helpers.six_faces import CHEAP, UPS, assert_same, laid, stamped
from helpers.waiting import wait_until
from rclpy.qos import QoSProfile
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from gyroless_ros.io.calibration import PartialCalibration, load_accelerometer, save_calibration
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS


def test_it_asks_for_each_face_starts_again_after_poor_data_and_then_saves(ros):
    output = ros.folder / "found.yaml"
    launch = ros.launch("accelerometer.launch.xml", output=output, imu="/ear")
    publisher = ros.probe.create_publisher(Imu, "/ear", QoSProfile(depth=2000))

    def play(readings):
        for sample in stamped(readings, 10):
            publisher.publish(messages.sample_message(sample, messages.IMU_FRAME))

    def is_reliably_heard():
        readers = ros.probe.get_subscriptions_info_by_topic("/ear")
        kinds = [reader.qos_profile.reliability.short_key for reader in readers]
        return "reliable" in kinds and publisher.get_subscription_count() == len(kinds)

    wait_until(is_reliably_heard)
    clipped = np.clip(laid(rate=10, seconds=5), -20, (5, 20, 20))
    play(clipped[:120])
    launch.wait_for("2 of 6 faces done (+z -z). Next, lay the device with the accelerometer's x")
    play(clipped[120:])
    launch.wait_for("starting again, because the gains of x, y and z")
    assert not output.exists()
    play(laid(UPS[::-1], noise=0.02, rate=10))
    assert launch.wait() == 0 and "residual" in launch.output
    assert_same(load_accelerometer(output), CHEAP, 0.003, 0.03)


def test_its_file_joins_a_mounting_from_tf(ros):
    rig, packets, found = Rig(ros), watch(ros), ros.folder / "found.yaml"
    save_calibration(found, PartialCalibration(accelerometer=CHEAP))
    rig.info = messages.camera_info(0, messages.CAMERA_FRAME, rig.calibration.camera)
    turn = rig.calibration.mounting.camera_from_imu.T
    link = messages.transform(0, messages.IMU_FRAME, messages.CAMERA_FRAME, turn)
    static = ros.probe.create_publisher(TFMessage, "/tf_static", STATIC_QOS)
    static.publish(TFMessage(transforms=[link]))
    ros.launch("attitude.launch.xml", composed=True, accelerometer_calibration=found)
    rig.play_until(lambda: packets["motion_detector"])
    assert_same(packets["motion_detector"][-1].value.motion.mounting.intrinsics)
