"""The base class of the nodes that step a filter at every sample of an IMU with a gyro."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from gyroless_ros.core.inputs.gyro import GyroGuard
from gyroless_ros.core.inputs.messages import sample_from, stamp_of
from gyroless_ros.core.values import ImuSample
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process
from gyroless_ros.nodes.topics.accelerometer import SAMPLE_DEPTH
from gyroless_ros.nodes.topics.messages import ACCELEROMETER_TOPIC, IMU_FRAME
from gyroless_ros.nodes.topics.sensors import Sensor

_MAX_AGE_NS = 200_000_000
_MAX_UNUSED = 200


class ImuNode(BaseNode):
    """Pairs each reading of a second sensor with the first IMU sample at or after its stamp."""

    guard: GyroGuard

    def __init__(self, name: str, process: Process) -> None:
        super().__init__(name, process)
        self._readings: deque[tuple[int, Any]] = deque(maxlen=SAMPLE_DEPTH)
        self._second: Sensor | None = None
        self._pending: Any = None
        self._unused = 0
        remedy = "start the IMU, and set imu:= to its topic"
        Sensor(self, Imu, ACCELEROMETER_TOPIC, self._receive, depth=SAMPLE_DEPTH, remedy=remedy)
        self.create_service(Trigger, "~/reset", self._serve_reset)

    def pair_with(self, kind: Any, topic: str, read: Callable[[Any], Any], remedy: str) -> Sensor:
        def receive(message: Any) -> None:
            stamp_ns = stamp_of(message.header)
            while self._readings and self._readings[-1][0] > stamp_ns:  # its clock jumped back
                self._readings.pop()
            self._readings.append((stamp_ns, read(message)))

        self._second = Sensor(
            self, kind, topic, receive, depth=SAMPLE_DEPTH, batched=True, remedy=remedy
        )
        return self._second

    def step(self, sample: ImuSample, reading: Any, frame_id: str) -> bool:
        """Returns whether the sample was used. `reading` is the second sensor's, if it is new."""
        raise NotImplementedError

    def reset(self) -> None:
        raise NotImplementedError

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.guard.fault:
            yield Fault("accelerometer", self.guard.fault)

    def _receive(self, message: Imu) -> None:
        sample = sample_from(message)
        if self._second is not None:
            # Read the second sensor first. Otherwise, after a stall, the queued IMU samples would
            # be processed before the readings that belong to them.
            self._second.drain()
        while self._readings and self._readings[0][0] <= sample.stamp_ns:
            stamp_ns, value = self._readings.popleft()
            self._unused += 1
            if sample.stamp_ns - stamp_ns < _MAX_AGE_NS:
                self._pending, self._unused = value, 0
        is_ahead = self._readings and self._readings[0][0] - sample.stamp_ns > _MAX_AGE_NS
        self._unused += bool(is_ahead)
        if self._second is not None and self._unused > _MAX_UNUSED:
            self._unused = 0
            self.problems.report(
                "clocks apart",
                f"the stamps on {self._second.topic} are far from the IMU's, so its readings go "
                "unused; stamp both from one clock",
            )
        if self.step(sample, self._pending, message.header.frame_id or IMU_FRAME):
            self._pending = None

    def _serve_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.reset()
        response.success, response.message = True, "starting afresh at the next sample"
        return response
