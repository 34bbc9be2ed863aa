"""A log with a gyro, an accelerometer and perhaps further sensors in each row."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, repeat
from statistics import median_low

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.limits import MAX_ACCELEROMETER_RATE
from gyroless_ros.core.inputs.units import describe_unusable, unit_scale
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.imu_table import read_samples
from gyroless_ros.io.table import Table

_MAX_PERIOD = 0.11  # s
_SCREENED_ROWS = 5000
_MAX_USUAL_RATE = 20.0  # rad/s; a gyro that exceeds this a tenth of the time is in degrees


def read_log(table: Table, columns: Sequence[int]) -> Iterator[tuple[ImuSample, list[float]]]:
    """Each row's sample and its numbers in `columns`. Refuses a log that no filter could use."""
    head = list(islice(read_samples(table), _SCREENED_ROWS))
    specific_forces = [s.acceleration for s in head if 0 < math.hypot(*s.acceleration) < math.inf]
    rates = [math.hypot(*s.angular_velocity) for s in head if s.angular_velocity is not None]
    if not rates:
        raise table.missing("gx, gy, gz for the gyro")
    if not specific_forces or not any(map(math.isfinite, rates)):
        raise GyrolessError(f"{table.path} starts with no readings of the IMU; check the logger")
    if unit_scale(specific_forces) is None:
        raise GyrolessError(f"{table.path}: {describe_unusable(specific_forces)}")
    if sum(_MAX_USUAL_RATE < rate < 4000 for rate in rates) > 0.1 * len(rates):
        raise GyrolessError(
            f"{table.path}: the gyro seems to be in degrees; convert it to rad/s, or write "
            "'[deg/s]' after the names of its columns"
        )
    tens = [b.stamp_ns - a.stamp_ns for a, b in zip(head, head[10:], strict=False)]
    if (
        tens
        and not 0.9 / MAX_ACCELEROMETER_RATE < (period := median_low(tens) * 1e-10) < _MAX_PERIOD
    ):
        raise GyrolessError(
            f"{table.path}: the samples are {period:.3g} s apart; record at 10 Hz to 10 kHz, and "
            "name the unit of the stamps, as in 't [ms]'"
        )
    others = (values for _, values in table.stamped(columns)) if columns else repeat([])
    return zip(read_samples(table), others, strict=False)
