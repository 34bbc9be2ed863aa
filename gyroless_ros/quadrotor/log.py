"""Logs of IMU and motors, and the file of estimates."""

from collections.abc import Iterator

from gyroless_ros.core.geometry.rotations import to_quaternion
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.imu_log import read_log
from gyroless_ros.io.output import Writer
from gyroless_ros.io.stamps import format_seconds
from gyroless_ros.io.table import Table
from gyroless_ros.quadrotor.estimator import FlightState
from gyroless_ros.quadrotor.motors import kind_of

_PREFIXES = ("m", "motor", "motor_m", "rpm", "pwm")
_MAX_MOTORS = 8


class FlightLog:
    def __init__(self, path: PathLike) -> None:
        self._table = Table(path)
        spellings = (
            " ".join(f"{prefix}{number}" for number in range(first, first + count))
            for prefix in _PREFIXES
            for count in range(_MAX_MOTORS, 3, -1)
            for first in (0, 1)
        )
        columns = self._table.find_all(*spellings)
        if columns is None:
            raise self._table.missing("m1, m2, m3, m4 for the motors")
        self._columns = columns

    def motor_kind(self) -> str:
        """What the motor columns hold: by their name if it says so, or else by their range."""
        if "rpm" in self._table.headings[self._columns[0]].lower():
            return "speed"
        return kind_of(self._table.arrays(self._columns)[1])

    def rows(self) -> Iterator[tuple[ImuSample, list[float]]]:
        return read_log(self._table, self._columns)


class FlightWriter(Writer):
    """Rows of seconds, `world_from_body`, and the velocity in the body frame."""

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self._file = self._open(self._begin(path), "t,qx,qy,qz,qw,vx,vy,vz\n")

    def write(self, state: FlightState) -> None:
        numbers = to_quaternion(state.world_from_body).tolist() + state.velocity.tolist()
        cells = ",".join(f"{number:.7f}" for number in numbers)
        self._file.write(f"{format_seconds(state.stamp_ns)},{cells}\n")
