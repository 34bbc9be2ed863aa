"""Wheel odometry: two encoders on one axle, and a driver that has their sizes slightly wrong."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from gyroless_ros.core.arguments import check_fields
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import BasePose
from gyroless_ros.simulation.paths import looking
from gyroless_ros.simulation.renderer import CameraPath

WHEEL_RATE = 50

_CAMERA_FROM_BASE = looking(0.0)[0].T
_SLIP_EVERY_S = 20.0


@dataclass(frozen=True)
class Chassis:
    """Metres. The base is on the ground, under the middle of the axle that does not steer."""

    camera: tuple[float, float]
    """Ahead of the base, and above it. The camera is level and looks forward."""
    track: float
    is_sprung: bool = False
    """Whether the body leans and bounces on springs, which the wheels do not measure."""

    @property
    def base(self) -> BasePose:
        ahead, height = self.camera
        return BasePose(_CAMERA_FROM_BASE, _CAMERA_FROM_BASE @ np.array([-ahead, 0, -height]))

    def poses(self, path: CameraPath, times: Array) -> tuple[Array, Array]:
        """`world_from_base` and the base's positions."""
        rotations, positions = path(times)
        if self.is_sprung:
            rotations = looking(np.arctan2(rotations[:, 1, 2], rotations[:, 0, 2]))
            positions = np.column_stack([positions[:, :2], np.full(len(times), self.camera[1])])
        return rotations @ _CAMERA_FROM_BASE, positions + rotations @ self.base.base_in_camera

    def twists(self, path: CameraPath, times: Array) -> Array:
        """(N, 2): the true forward speed and yaw rate, over one period about each time."""
        (before, came), (after, goes) = (
            self.poses(path, times + shift / WHEEL_RATE) for shift in (-0.5, 0.5)
        )
        forward = ((goes - came) * (before + after)[:, :, 0]).sum(axis=1) / 2
        turns = Rotation.from_matrix(before.transpose(0, 2, 1) @ after).as_rotvec()
        return np.column_stack([forward, turns[:, 2]]) * WHEEL_RATE


@dataclass(frozen=True)
class WheelErrors:
    """The errors of simulated wheel odometry.

    The defaults give perfect odometry. A share of 0.01 is 1%.
    """

    radius: float = 0.0
    """The share by which the driver's wheel radius is too large. Both speeds read high by it."""
    track: float = 0.0
    """The share by which the driver's track is too wide. The yaw rate reads low by it."""
    imbalance: float = 0.0
    """The share by which the right wheel reads more than the left."""
    noise: float = 0.0
    """The standard deviation of one wheel's speed in one sample, as a share of that speed."""
    tick: float = 0.0
    """Metres that a wheel rolls for one count of its encoder."""
    time_offset: float = 0.0
    """Seconds by which the stamps are late."""
    slip: bool = False
    """The wheels spin for about a second in every twenty."""

    def __post_init__(self) -> None:
        check_fields(self, has_ranges=True)
        for name, value in asdict(self).items():
            low = 0 if name in ("noise", "tick") else -0.5
            if name != "slip" and not low <= value <= 0.5:
                raise GyrolessError(f"the wheels' {name} is {value:g}; give {low:g} to 0.5")

    @classmethod
    def drawn(cls, seed: int, slip: bool = False) -> "WheelErrors":
        """Draws the errors of an ordinary robot.

        Each is at least half of its limit, with either sign.
        """
        rng = np.random.default_rng([seed, 4])
        shares = rng.choice([-1, 1], 4) * rng.uniform(0.5, 1, 4)
        radius, track, imbalance, late = np.round(shares * (0.03, 0.05, 0.004, 0.02), 5).tolist()
        return cls(radius, track, imbalance, 0.005, 1e-4, late, slip)


class Encoders:
    """Turns true twists into measured ones. Each call carries on where the last one ended."""

    def __init__(self, track: float, errors: WheelErrors, seed: int) -> None:
        self._track, self._errors = track, errors
        self._rng = np.random.default_rng([seed, 5])
        self._rolled: Array = np.zeros((1, 2))  # by the left and the right wheel

    def read(self, twists: Array, spin: Array | float = 0.0) -> Array:
        """(N, 2), one period apart. `spin` is the share by which each wheel outruns the ground."""
        errors, sides = self._errors, np.array([-0.5, 0.5])
        speeds = (twists[:, :1] + twists[:, 1:] * sides * self._track) * (1 + spin)
        speeds *= (1 + errors.radius) * (1 + sides * errors.imbalance)
        speeds *= 1 + errors.noise * self._rng.standard_normal(speeds.shape)
        rolled = np.cumsum(np.vstack([self._rolled, speeds / WHEEL_RATE]), axis=0)
        self._rolled = rolled[-1:]
        counted = np.rint(rolled / errors.tick) * errors.tick if errors.tick else rolled
        left, right = np.diff(counted, axis=0).T * WHEEL_RATE
        track = self._track * (1 + errors.track)
        return np.column_stack([(left + right) / 2, (right - left) / track])


def slips(times: Array, speeds: Array, seed: int) -> tuple[Array, list[tuple[float, float]]]:
    """The (N, 2) spin of the wheels, and when each slip starts and ends.

    Every twenty seconds hold one slip, which is centred on a moment when the base is driving.
    """
    spin, spans = np.zeros((len(times), 2)), []
    for index, first in enumerate(np.arange(0, times[-1], _SLIP_EVERY_S)):
        rng = np.random.default_rng([seed, 7, index])
        wanted, seconds, share, uneven = rng.uniform((5, 0.8, 0.5, -0.1), (15, 1.5, 0.9, 0.1))
        driving = times[(times >= first + wanted) & (np.abs(speeds) > 0.15)]
        if len(driving) and driving[0] < first + _SLIP_EVERY_S:
            start, end = driving[0] - seconds / 2, driving[0] + seconds / 2
            strength = np.clip(np.minimum(times - start, end - times) / 0.15, 0, 1)
            spin += share * strength[:, None] * (1 - uneven, 1 + uneven)
            spans.append((round(float(start), 3), round(float(end), 3)))
    return spin, spans
