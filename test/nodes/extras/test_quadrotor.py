import time
from collections import deque

import numpy as np
from helpers.quadrotor_flights import fly_simulation
from helpers.rig import rotation_of
from helpers.waiting import wait_until
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image, Imu, JointState

from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.io.calibration import save_calibration
from gyroless_ros.nodes.topics import messages
from gyroless_ros.quadrotor.simulation import Lissajous


def test_the_launch_file_gives_odometry_with_yaw_from_the_camera(ros):
    flight = Lissajous(5.5)
    recording = flight.recording()
    save_calibration(ros.folder / "camera.yaml", recording.calibration)
    odometry = ros.collect(Odometry, "/quadrotor/odometry", 1000)
    imu = ros.probe.create_publisher(Imu, "/imu/data_raw", 1000)
    motors = ros.probe.create_publisher(JointState, "/motor_speeds", 1000)
    camera = ros.probe.create_publisher(Image, "/camera/image_raw", 10)
    ros.launch("quadrotor.launch.xml", camera=True, calibration=ros.folder / "camera.yaml")
    frames, expected = deque(recording.frames()), fly_simulation(flight)[-1]
    wait_until(lambda: all(one.get_subscription_count() for one in (imu, motors, camera)))
    wait_until(lambda: ros.status("/quadrotor") and ros.status("/feature_tracker"))

    for sample, speeds in flight.rows():
        header = messages.header(sample.stamp_ns, "base_link")
        motors.publish(JointState(header=header, velocity=(speeds * [1, -1, 1, -1]).tolist()))
        imu.publish(messages.sample_message(sample, "base_link"))
        if frames and frames[0].stamp_ns <= sample.stamp_ns:
            camera.publish(messages.image_message(frames[0][0], "camera", frames.popleft().image))
        time.sleep(0.003)
    wait_until(lambda: odometry and messages.stamp_of(odometry[-1]) == sample.stamp_ns)
    last, velocity = odometry[-1], odometry[-1].twist.twist.linear
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert np.allclose([velocity.x, velocity.y], expected.velocity[:2], atol=0.3)
    assert angle_of(rotation_of(last.pose.pose.orientation) @ expected.world_from_body.T) < 0.1
    assert np.linalg.eigvalsh(last.twist.covariance.reshape(6, 6)).min() > 0
    wait_until(lambda: int(ros.figure("/quadrotor", "visual yaws") or 0) > 10)
    assert ros.figure("/quadrotor", "flying") == "True"
