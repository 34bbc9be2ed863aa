"""Builds the tree of the robot's frames from /tf_static and /tf."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import partial

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.inputs.transforms import Link, TransformTree
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import read_transforms
from gyroless_ros.nodes.runtime.health import Fault

STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_MOVING_QOS = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
_ECHOES = 500  # how many of this node's own messages are kept, to recognise them on /tf


class TfListener:
    """Its messages do not wake the process. They are read at `poll`, and at every tick.

    Invalid transforms are reported and left out. Transforms on /tf for which `is_ignored` returns
    True are left out too.
    """

    def __init__(
        self, node: BaseNode, is_ignored: Callable[[Link], bool] = lambda link: False
    ) -> None:
        self.static = TransformTree()
        self.whole = TransformTree()
        """The static tree, plus the latest transforms of /tf while `follow_tf` is on."""
        self.revision = 0
        """Increases whenever a transform arrives."""
        self._node, self._loop, self._is_ignored = node, node.process.loop, is_ignored
        self._report = partial(node.problems.report, "static transforms unusable")
        self._sent: OrderedDict[bytes, Link] = OrderedDict()
        self._latest: dict[str, Link] = {}
        self._fixed = self._subscribe("/tf_static", self._receive_static, STATIC_QOS)
        self._moving: Subscription | None = None
        node.sensors.append(self)

    def follow_tf(self, is_wanted: bool) -> None:
        """Starts or stops reading /tf. It has many messages, so read it only while it is needed."""
        if is_wanted and self._moving is None:
            self._moving = self._subscribe("/tf", self._receive_moving, _MOVING_QOS)
        elif not is_wanted and self._moving is not None:
            self._node.destroy_subscription(self._moving)
            self._moving = None

    def expect_echo(self, link: Link, message: bytes) -> None:
        """Ignores this transform of the node's own, serialised as `message`, when it returns."""
        self._sent[message[4:]] = link  # a middleware may change the first four bytes
        if len(self._sent) > _ECHOES:
            self._sent.popitem(last=False)

    def poll(self) -> None:
        if self._moving is not None:
            self._loop.drain(self._moving)
        while self._latest:
            self.whole.attach(self._latest.popitem()[1], self._report)
            self.revision += 1
        self._loop.drain(self._fixed)

    def tick(self) -> None:
        self.poll()

    def faults(self) -> Iterator[Fault]:
        yield from ()

    def _subscribe(
        self, topic: str, receive: Callable[[bytes], None], qos: QoSProfile
    ) -> Subscription:
        subscription = self._node.create_subscription(TFMessage, topic, receive, qos, raw=True)
        self._loop.watch(subscription, False)
        return subscription

    def _receive_static(self, data: bytes) -> None:
        for link in read_transforms(data):
            self.static.attach(link, self._report)
            self.whole.attach(link, lambda fault: None)
            self.revision += 1

    def _receive_moving(self, data: bytes) -> None:
        if data[4:] in self._sent:  # the usual case, which needs no parsing
            return
        for link in read_transforms(data):
            if not (link in self._sent.values() or self._is_ignored(link)):
                self._latest[link.child] = link
