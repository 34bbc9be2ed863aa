"""Accelerometer and gyro samples from a text table."""

import math
from collections import deque
from collections.abc import Iterator

from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.table import Table

_ACCELEROMETER = (
    *("a_RS_S_", "a", "acc", "accel", "acceleration", "accelerometer"),
    *("linear_acceleration", "field.linear_acceleration"),
)
_GYRO = (
    *("w_RS_S_", "g", "w", "gyr", "gyro", "gyroscope", "omega"),
    *("angular_velocity", "field.angular_velocity"),
)


def read_samples(
    table: Table, euroc_order: bool = False, needs_gyro: bool = True
) -> Iterator[ImuSample]:
    """Reads IMU samples from a table, and finds the columns by name.

    With no heading, the columns are a stamp and the accelerometer, or with `euroc_order` a stamp,
    the gyro and the accelerometer.

    Unless `needs_gyro` is set, an unreadable gyro cell becomes NaN instead of an error.
    """
    accelerometer, gyro = _axes(table, _ACCELEROMETER), _axes(table, _GYRO)
    if accelerometer is None and gyro is None and table.width <= 5:
        accelerometer = table.find_all("x y z")
    if not table.names and table.width == 4:
        accelerometer = [1, 2, 3]
    elif not table.names and table.width == 7 and euroc_order:
        accelerometer, gyro = [4, 5, 6], [1, 2, 3]
    if accelerometer is None:
        raise table.missing("ax, ay, az for the accelerometer")
    if gyro is None:
        for stamp_ns, (x, y, z) in table.stamped(accelerometer):
            yield ImuSample(stamp_ns, (x, y, z))
        return
    heading = table.headings[gyro[0]].lower() if table.headings else ""
    k = math.pi / 180 if any(unit in heading for unit in ("deg", "°", "dps")) else 1.0
    rows = table.stamped(accelerometer + gyro, spare=() if needs_gyro else gyro)
    for stamp_ns, (x, y, z, p, q, r) in rows:
        yield ImuSample(stamp_ns, (x, y, z), (k * p, k * q, k * r))


def check_gyro(table: Table, euroc_order: bool = False) -> None:
    """Raises an error at the first cell that is not a number."""
    deque(read_samples(table, euroc_order), maxlen=0)


def _axes(table: Table, prefixes: tuple[str, ...]) -> list[int] | None:
    return table.find_all(*(f"{prefix}x {prefix}y {prefix}z" for prefix in prefixes))
