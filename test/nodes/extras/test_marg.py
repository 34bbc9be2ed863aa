import time

import numpy as np
from helpers.inertial_cases import tumble
from helpers.rig import rotation_of
from helpers.waiting import wait_until
from sensor_msgs.msg import Imu, MagneticField
from std_srvs.srv import Trigger

from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.nodes.topics import messages


def test_the_launch_file_gives_east_north_up_from_a_calibrated_magnetometer(ros):
    (ros.folder / "iron.yaml").write_text("hard_iron: [100, -50, 20]")
    attitudes = ros.collect(Imu, "/imu/data", 500)
    imu = ros.probe.create_publisher(Imu, "/imu/data_raw", 500)
    mag = ros.probe.create_publisher(MagneticField, "/imu/mag", 500)
    ros.launch("marg.launch.xml", iron=ros.folder / "iron.yaml")
    wait_until(lambda: ros.figure("/marg", "yaw") == "relative")
    wait_until(lambda: imu.get_subscription_count() and mag.get_subscription_count())

    rows = tumble(4, speed=0.3)
    for sample, field, _ in rows:
        tesla = messages.vector(1e-6 * (field + np.array([100, -50, 20])))
        mag.publish(MagneticField(header=messages.header(sample[0], "imu"), magnetic_field=tesla))
        imu.publish(messages.sample_message(sample._replace(acceleration=(np.nan,) * 3), "imu"))
        imu.publish(messages.sample_message(sample, "imu"))
        time.sleep(0.005)
    wait_until(lambda: attitudes and messages.stamp_of(attitudes[-1]) == sample.stamp_ns)
    last = attitudes[-1]
    assert np.degrees(angle_of(rotation_of(last.orientation) @ rows[-1][2].T)) < 3
    assert last.header.frame_id == "imu"
    assert np.linalg.eigvalsh(last.orientation_covariance.reshape(3, 3)).min() > 0
    wait_until(lambda: ros.figure("/marg", "yaw") == "magnetic")
    assert ros.figure("/marg", "samples corrupt")
    assert ros.call(Trigger, "/marg/reset").success
    wait_until(lambda: ros.figure("/marg", "yaw") == "relative")
