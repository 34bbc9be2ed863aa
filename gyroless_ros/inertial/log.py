"""Logs of gyro, accelerometer and magnetometer."""

import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import ImuSample
from gyroless_ros.inertial.iron import Iron, fit_iron
from gyroless_ros.inertial.marg import MargFilter
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.imu_log import read_log
from gyroless_ros.io.table import Table

Row = tuple[ImuSample, Array | None]

_PREFIXES = ("m", "mag", "magnetometer", "magnetic_field")
_MICROTESLA = {"t": 1e6, "tesla": 1e6, "mt": 1e3, "nt": 1e-3, "g": 100, "gauss": 100, "mg": 0.1}


def read_marg_log(
    path: PathLike, apple_sign: bool = False, needs_field: bool = False
) -> Iterator[Row]:
    """Each sample, and the field in µT where the row has one."""
    table = Table(path)
    columns = table.find_all(*(f"{prefix}x {prefix}y {prefix}z" for prefix in _PREFIXES)) or []
    if needs_field and not columns:
        raise table.missing("mx, my, mz for the magnetometer")
    unit = re.search(r"[\[(] *(\w+)", table.headings[columns[0]].lower()) if columns else None
    scale = _MICROTESLA.get(unit[1], 1.0) if unit else 1.0
    sign = -1.0 if apple_sign or table.find("DMGravityX") is not None else 1.0
    for (stamp_ns, (x, y, z), rate), field in read_log(table, columns):
        sample = ImuSample(stamp_ns, (sign * x, sign * y, sign * z), rate)
        yield sample, scale * np.array(field) if 0 < math.hypot(*field) < math.inf else None


def iron_of(rows: Iterable[Row]) -> Iron:
    """The calibration that a log shows, with attitudes from its gyro and accelerometer."""
    marg = MargFilter(problems=Problems(log=False))
    seconds, rotations, fields = [], [], []
    for sample, field in rows:
        attitude = marg.step(sample)
        if attitude is not None and field is not None:
            seconds.append(attitude.stamp_ns * 1e-9)
            rotations.append(attitude.world_from_imu)
            fields.append(field)
    return fit_iron(np.array(seconds), np.array(rotations), np.array(fields))
