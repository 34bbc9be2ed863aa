"""The nodes keep working where rclpy's private interface is not the one that they expect.

The real rclpy runs in each test. It is our own expectation that is changed, so that rclpy refuses
our calls as a changed distribution would.
"""

from helpers.rig import Rig, watch
from std_srvs.srv import Trigger

WARNING = "using rclpy's standard executor"
NODE = """
import sys
from gyroless_ros.nodes import {0}
from gyroless_ros.nodes.runtime import receivers
receivers.{1}
sys.exit({0}.main())
"""


def test_the_graph_runs_on_the_standard_executor(ros):
    """One process lacks the private module. In the other, a wait set takes other arguments."""
    rig, tracks = Rig(ros), watch(ros)["feature_tracker"]
    settings = "--ros-args", "-p", f"calibration:={rig.calibration_file}"
    changes = {"feature_tracker": "PRIVATE_MODULE += '_moved'", "estimator": "ENTITY_KINDS *= 2"}
    children = [ros.python(NODE.format(*change), *settings) for change in changes.items()]
    assert rig.tilt_error(rig.track(20)) < 6
    assert ros.call(Trigger, "/gyroless/reset").success
    rig.play_until(lambda: tracks and tracks[-1].epoch and ros.status("/ekf"))
    rig.track(3)
    for child in children:
        child.signal()
        assert child.wait() == 0
        assert child.output.count(WARNING) == 1
