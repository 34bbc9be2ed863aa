"""`output_rate:=` over real DDS."""

import time

import numpy as np
import pytest
from helpers.rig import FRAME_NS, Rig, rotation_of
from helpers.waiting import wait_until
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from gyroless_ros import GyrolessError
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.prediction import Predictor
from gyroless_ros.nodes.runtime.channels import ATTITUDE, LOCALISED_ATTITUDE
from gyroless_ros.nodes.runtime.settings import PredictionSettings
from gyroless_ros.nodes.runtime.wire import decode
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.messages import stamp_of

LEAD_NS = 40_000_000  # a period at 50 Hz, and tf_lead


def xyz(point):
    return np.array([point.x, point.y, point.z])


def test_the_pose_is_published_for_now_by_a_simulated_clock_and_by_the_real_one(ros):
    """These share one test because a live graph takes seconds to start."""
    rig, frames, localised = Rig(ros), [], []
    rig.period = 0.15  # so that the seconds for which TF is only listened to take fewer frames
    settings = {"output_rate": 50, "use_sim_time": 1, "publish_translation": 1, "composed": 1}
    settings |= {"calibration": rig.calibration_file, "publish_map_tf": 1}
    ros.launch("attitude.launch.xml", **settings)
    clock = ros.probe.create_publisher(Clock, "/clock", 10)
    odometry, tf = ros.collect(Odometry, "/gyroless/odometry"), ros.collect(TFMessage, "/tf")
    for channel, kept in ((ATTITUDE, frames), (LOCALISED_ATTITUDE, localised)):

        def keep(data, channel=channel, kept=kept):
            kept.append(decode(data, channel.kind).value)

        ros.probe.create_subscription(PointCloud2, channel.topic, keep, 100, raw=True)

    def links(parent):
        return [one.transforms[0] for one in tf[:] if one.transforms[0].header.frame_id == parent]

    def set_clock(now_ns):
        clock.publish(Clock(clock=messages.time_message(now_ns)))

    def step():
        set_clock(rig.stamp_ns + FRAME_NS)
        rig.step()

    def published_at(now_ns):
        """The attitude, the odometry and our link that answer a step of the clock."""
        set_clock(now_ns)
        wanted = (rig.attitudes, now_ns), (odometry, now_ns)
        found = [
            wait_until(lambda: [one for one in kept[-5:] if stamp_of(one) == at_ns])[0]  # noqa: B023
            for kept, at_ns in wanted
        ]
        return *found, wait_until(
            lambda: [one for one in links("odom") if stamp_of(one) == now_ns + LEAD_NS]
        )[0]

    # Without a clock it cannot predict, so it says why and gives the frames' own poses.
    rig.play_until(lambda: ros.says("/ekf", "not predicting") and len(rig.attitudes) > 2)
    assert all(stamp_of(one) % FRAME_NS == 0 for one in rig.attitudes)

    def is_paced(link):
        """The frames are 50 ms apart, and the beats 20."""
        return stamp_of(link) % FRAME_NS != 0

    rig.play_until(lambda: all(sum(map(is_paced, links(one))) > 2 for one in ("odom", "map")), step)
    rig.play_until(lambda: rig.stamp_ns % (2 * FRAME_NS) == 0, step)
    last = wait_until(lambda: [one for one in frames if one.stamp_ns == rig.stamp_ns])[0]
    in_map = wait_until(lambda: [one for one in localised if one.stamp_ns == rig.stamp_ns])[0]

    # The camera has stopped. The clock alone moves the pose, and widens its covariance.
    answers = [published_at(last.stamp_ns + ms * 10**6) for ms in (60, 100, 300)]
    variances = [attitude.orientation_covariance[0] for attitude, _, _ in answers]
    assert last.covariance[0, 0] < variances[0] < variances[1] < variances[2]
    predictor = Predictor()
    for frame in frames:
        predictor.add(frame)
    attitude, moved, link = answers[1]
    expected = predictor.at(stamp_of(attitude))
    turned, missed = (
        angle_of(expected.world_from_imu.T @ rotation)
        for rotation in (last.world_from_imu, rotation_of(attitude.orientation))
    )
    assert missed < 0.5 * turned + 1e-3  # discovery may have kept the first frames from this test
    assert np.allclose(xyz(moved.pose.pose.position), last.position + 0.1 * last.velocity)
    earlier = answers[0][2].transform  # it was predicted for the same stamp
    assert np.allclose(rotation_of(earlier.rotation), rotation_of(attitude.orientation))
    assert np.allclose(xyz(earlier.translation), xyz(moved.pose.pose.position))

    # The correction is that of the estimates, with none of the prediction's error.
    ahead_ns = last.stamp_ns + 300 * 10**6 + 10**9
    link = wait_until(lambda: [one for one in links("map") if stamp_of(one) == ahead_ns])[0]
    assert np.allclose(rotation_of(link.transform.rotation), in_map.localisation.map_from_odom)
    assert np.allclose(xyz(link.transform.translation), in_map.localisation.odom_in_map)

    # A clock that steps back a little, or runs on with no estimate, gives nothing.
    set_clock(last.stamp_ns + 200 * 10**6)
    published_at(last.stamp_ns + 400 * 10**6)
    set_clock(last.stamp_ns + 600 * 10**6)
    wait_until(lambda: ros.says("/ekf", "prediction has stopped"))
    assert stamp_of(rig.attitudes[-1]) == last.stamp_ns + 400 * 10**6

    # On the real clock, there are poses between the frames.
    real = [Parameter("use_sim_time", value=False).to_parameter_msg()]
    assert ros.call(SetParameters, "/ekf/set_parameters", parameters=real).results[0].successful
    count, start_ns = len(rig.attitudes), time.time_ns()

    def predicted():
        stamps = set(map(stamp_of, rig.attitudes[count:])) - {one.stamp_ns for one in frames[:]}
        return len(stamps) > 10 and stamps

    stamps = rig.play_until(predicted, rig.step_in_real_time)
    assert start_ns - LEAD_NS < min(stamps) < max(stamps) < time.time_ns()
    for kept in (rig.attitudes[:], odometry[:], links("odom"), links("map")):
        assert np.diff([stamp_of(one) for one in kept]).min() > 0


@pytest.mark.parametrize("rate", [-1, 1, 1e4, float("nan")])
def test_a_rate_out_of_range_is_refused(rate):
    with pytest.raises(GyrolessError, match="from 5 to 500, or to 0"):
        PredictionSettings(output_rate=rate)
