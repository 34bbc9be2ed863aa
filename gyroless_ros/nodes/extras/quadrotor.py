"""The `quadrotor` node: estimates odometry from an IMU, motor speeds and optional tracks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from sensor_msgs.msg import JointState

from gyroless_ros.core.values import ImuSample, Tracks
from gyroless_ros.nodes.extras.imu_node import ImuNode
from gyroless_ros.nodes.runtime.channels import TRACKS
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import InputSettings, QuadrotorSettings
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.mounting import MountingInput
from gyroless_ros.quadrotor.estimator import FlightState, QuadrotorEstimator

_POSITION_COVARIANCE = 1e6 * np.eye(3)  # the position drifts, so users should fuse the velocity
_RATE_COVARIANCE = 0.02**2 * np.eye(3)


class QuadrotorNode(ImuNode):
    def __init__(self, process: Process) -> None:
        super().__init__("quadrotor", process)
        settings = self.declare(QuadrotorSettings)
        self._mounting = MountingInput(self, self.declare(InputSettings))
        accelerometer = self._mounting.accelerometer
        self._estimator = QuadrotorEstimator(settings.motors, self.problems, accelerometer)
        self.guard, self._fixed_frame = self._estimator.guard, settings.fixed_frame
        self._state: FlightState | None = None
        self._imu_frame, self._visual_yaws = messages.IMU_FRAME, 0
        self._odometry = self.create_publisher(Odometry, "quadrotor/odometry", 50)
        remedy = "publish the rotors' speeds as JointState velocities, and set motor_speeds:="
        self.pair_with(JointState, "motor_speeds", lambda message: list(message.velocity), remedy)
        self.listen(TRACKS, self._observe)

    def step(self, sample: ImuSample, reading: Any, frame_id: str) -> bool:
        state = self._estimator.step(sample, reading)
        if state is None:
            return False
        self._state, self._imu_frame = state, frame_id
        if self._odometry.get_subscription_count():
            self._odometry.publish(self._message(state))
        return True

    def reset(self) -> None:
        self._estimator.reset()

    def figures(self) -> dict[str, object]:
        if self._state is None:
            return {}
        names = "thrust", "side drag", "axial drag"
        coefficients = dict(zip(names, self._state.coefficients.round(3).tolist(), strict=True))
        return {"flying": self._state.flying, "visual yaws": self._visual_yaws, **coefficients}

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from (fault._replace(is_error=False) for fault in self._mounting.faults())

    def _observe(self, packet: Packet[Tracks]) -> None:
        if self._state and (mounting := self._mounting.look_up(packet.frame_id, self._imu_frame)):
            self._visual_yaws += self._estimator.observe(packet.value, mounting)

    def _message(self, state: FlightState) -> bytes:
        body = messages.BodyState(
            state.world_from_body,
            state.position,
            state.velocity,
            state.angular_velocity,
            messages.blocks(_POSITION_COVARIANCE, state.attitude_covariance),
            messages.blocks(state.velocity_covariance, _RATE_COVARIANCE),
        )
        return messages.odometry(state.stamp_ns, self._fixed_frame, self._imu_frame, body)


def main() -> int:
    return run(QuadrotorNode)
