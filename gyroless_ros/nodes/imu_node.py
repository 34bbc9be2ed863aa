"""The base of the nodes that step a filter at every sample of a full IMU."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from gyroless_ros.inputs.gyro import GyroGuard
from gyroless_ros.inputs.messages import sample_from, stamp_of
from gyroless_ros.nodes.accelerometer import SAMPLE_DEPTH
from gyroless_ros.nodes.base import BaseNode
from gyroless_ros.nodes.health import Fault
from gyroless_ros.nodes.messages import ACCELEROMETER_TOPIC, IMU_FRAME
from gyroless_ros.nodes.process import Process
from gyroless_ros.nodes.sensors import Sensor
from gyroless_ros.values import ImuSample

_MAX_AGE_NS = 200_000_000


class ImuNode(BaseNode):
    """A second sensor's readings wait for the first IMU sample that is not older than they are."""

    guard: GyroGuard

    def __init__(self, name: str, process: Process) -> None:
        super().__init__(name, process)
        self._readings: deque[tuple[int, Any]] = deque(maxlen=SAMPLE_DEPTH)
        self._unused = 0
        remedy = "start the IMU, and set imu:= to its topic"
        Sensor(self, Imu, ACCELEROMETER_TOPIC, self._receive, depth=SAMPLE_DEPTH, remedy=remedy)
        self.create_service(Trigger, "~/reset", self._serve_reset)

    def pair_with(self, kind: Any, topic: str, read: Callable[[Any], Any], remedy: str) -> Sensor:
        def receive(message: Any) -> None:
            self._readings.append((stamp_of(message.header), read(message)))
            self._unused += 1

        return Sensor(self, kind, topic, receive, depth=SAMPLE_DEPTH, remedy=remedy)

    def step(self, sample: ImuSample, reading: Any, frame_id: str) -> None:
        """`reading` is the second sensor's, or None where it has no new one."""
        raise NotImplementedError

    def reset(self) -> None:
        raise NotImplementedError

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        if self.guard.fault:
            yield Fault("accelerometer", self.guard.fault)

    def _receive(self, message: Imu) -> None:
        sample, reading = sample_from(message), None
        # One far ahead was left by a clock that has jumped back, and would block the rest.
        while self._readings and not 0 < self._readings[0][0] - sample.stamp_ns < 5 * _MAX_AGE_NS:
            stamp_ns, value = self._readings.popleft()
            if abs(sample.stamp_ns - stamp_ns) < _MAX_AGE_NS:
                reading, self._unused = value, 0
            elif self._unused > 100 and not self._readings:
                self.problems.report(
                    "clocks apart",
                    f"the stamps on {self.sensors[1].topic} are far from the IMU's, so its "
                    "readings go unused; stamp both from one clock",
                )
        self.step(sample, reading, message.header.frame_id or IMU_FRAME)

    def _serve_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.reset()
        response.success, response.message = True, "starting afresh at the next sample"
        return response
