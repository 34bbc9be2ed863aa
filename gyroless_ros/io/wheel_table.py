"""Wheel odometry from a text table."""

import math
import re
from collections.abc import Iterator

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import WheelSample
from gyroless_ros.io.table import Table

_FORWARD = (
    *("v_x", "forward_speed", "forward_velocity", "forward", "speed", "v", "velocity"),
    *("linear_x", "linear_velocity", "linear_speed", "linear"),
)
_YAW_RATE = (
    *("w_z", "yaw_rate", "turn_rate", "omega", "omega_z", "w", "v_yaw", "v_th", "v_theta"),
    *("angular_z", "angular_velocity", "angular_speed", "angular"),
)
_LEFT = ("v_y", "left_speed", "lateral_speed", "linear_y")
# As `rostopic echo -p` and PlotJuggler name the fields of a message.
_IN_A_TWIST = ("twistlinearx", "twistangularz", "twistlineary")
_SPEED_UNITS = {"m/s": 1.0, "cm/s": 1e-2, "mm/s": 1e-3, "km/h": 1 / 3.6}
_RATE_UNITS = {"rad/s": 1.0, "deg/s": math.pi / 180, "°/s": math.pi / 180}
_LAYOUT = "a stamp, v_x [m/s], w_z [rad/s] and, for a holonomic base, v_y [m/s]"


def read_wheel_samples(table: Table) -> Iterator[WheelSample]:
    """Reads wheel samples by column name, or in `WheelSample`'s order if there is no heading."""
    columns = _columns(table)
    units = _SPEED_UNITS, _RATE_UNITS, _SPEED_UNITS
    scales = [_scale(table, column, known) for column, known in zip(columns, units, strict=False)]
    for stamp_ns, values in table.stamped(columns):
        yield WheelSample(stamp_ns, *(k * one for k, one in zip(scales, values, strict=True)))


def _columns(table: Table) -> list[int]:
    """Finds the columns of the forward speed, the yaw rate and, if present, the left speed."""
    if not table.names:
        filled = {column for row in table.head for column, cell in enumerate(row) if cell.strip()}
        columns = sorted(column for column in filled if column > table.time_column)
        if len(columns) not in (2, 3):
            raise GyrolessError(
                f"{table.path} has {len(columns) + 1} columns and no heading, so it is not wheel "
                f"odometry; give {_LAYOUT}"
            )
        return columns
    found = [
        next((column for column, name in enumerate(table.names) if name.endswith(ending)), None)
        for ending in _IN_A_TWIST
    ]
    # Beside a pose, a column such as v_x may be in the world's frame.
    is_pose = table.find_all("x y", "p_x p_y", "p_RS_R_x p_RS_R_y", "tx ty", "pos_x pos_y")
    if found[0] is None and not is_pose and sum(map(bool, table.names)) <= 6:
        found = [table.find(*names) for names in (_FORWARD, _YAW_RATE, _LEFT)]
        if table.find("right_speed") is not None:  # then left_speed is that of one wheel
            found[2] = table.find("v_y")
    if None in found[:2]:
        names = ", ".join(heading.strip() for heading in table.headings)[:300]
        raise GyrolessError(
            f"{table.path} does not hold just a base's speed and yaw rate (found: {names}); give "
            f"{_LAYOUT}"
        )
    return [column for column in found if column is not None]


def _scale(table: Table, column: int, known: dict[str, float]) -> float:
    """Returns the factor from the unit in the column's heading to SI units."""
    heading = table.headings[column].strip() if table.headings else ""
    if not (found := re.search(r"[\[(](.+)[\])]", heading)):
        return 1.0
    unit = re.sub(r"[\s*·.]*([sh])\^?(-1|⁻¹)$", r"/\1", found[1].strip().lower())
    unit = unit.replace(" ", "").replace("/sec", "/s")
    if unit not in known:
        raise GyrolessError(
            f"{table.path}: the column {heading[:60]} is not in {' or '.join(known)}; give "
            f"{_LAYOUT}"
        )
    return known[unit]
