"""The `marg` node: estimates attitude from a gyro, an accelerometer and a magnetometer."""

from collections.abc import Iterator
from typing import Any

from sensor_msgs.msg import MagneticField

from gyroless_ros.core.geometry.rotations import UP
from gyroless_ros.core.values import ImuSample, Vector
from gyroless_ros.inertial.iron import load_iron
from gyroless_ros.inertial.marg import MargFilter
from gyroless_ros.nodes.extras.imu_node import ImuNode
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import MargSettings
from gyroless_ros.nodes.topics.outputs import AttitudeTopics


class MargNode(ImuNode):
    def __init__(self, process: Process) -> None:
        super().__init__("marg", process)
        settings = self.declare(MargSettings)
        iron = load_iron(settings.iron) if settings.iron else None
        self._filter = MargFilter(iron, self.parameters, self.problems)
        self.guard = self._filter.guard
        self._topics = AttitudeTopics(self)
        self._ekf, self._first_up = self._filter.ekf, UP
        if settings.use_mag:
            remedy = "yaw follows the gyro until it returns"
            self._magnetometer = self.pair_with(MagneticField, "imu/mag", _microtesla, remedy)
            self._magnetometer.is_needed = False

    def step(self, sample: ImuSample, reading: Any, frame_id: str) -> bool:
        if reading is not None:
            self._magnetometer.is_needed = True  # after its first message, silence is a fault
        if attitude := self._filter.step(sample, reading):
            if self._filter.ekf is not self._ekf:  # the filter has restarted, with yaw at zero
                self._ekf, self._first_up = self._filter.ekf, attitude.world_from_imu[2]
            first_up = None if self._filter.has_heading else self._first_up
            self._topics.publish(attitude, frame_id, first_up)
        return attitude is not None

    def reset(self) -> None:
        self._filter.reset()

    def figures(self) -> dict[str, object]:
        heading = "magnetic" if self._filter.has_heading else "relative"
        return {"yaw": heading, **self._topics.figures()}

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from self._topics.faults()


def _microtesla(message: MagneticField) -> Vector:
    field = message.magnetic_field
    return 1e6 * field.x, 1e6 * field.y, 1e6 * field.z


def main() -> int:
    return run(MargNode)
