"""The rigid frames of the robot, as /tf_static gives them."""

from collections.abc import Callable
from functools import partial

from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.inputs.transforms import TransformTree
from gyroless_ros.nodes.runtime.base import BaseNode

STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def static_frames(node: BaseNode, on_change: Callable[[], None] = lambda: None) -> TransformTree:
    """A tree that follows /tf_static. Faulty links are reported and left out."""
    tree = TransformTree()

    def receive(message: TFMessage) -> None:
        tree.add(message, partial(node.problems.report, "static transforms unusable"))
        on_change()

    node.create_subscription(TFMessage, "/tf_static", receive, STATIC_QOS)
    return tree
