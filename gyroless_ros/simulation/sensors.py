"""What real cameras and accelerometers do to a perfect picture and a perfect motion."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from gyroless_ros.core.arguments import as_array, check_fields
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array
from gyroless_ros.core.values import Mounting, Vector
from gyroless_ros.simulation.renderer import CameraPath

_GAINS = (0.6, 0.8, 1.0, 1.2, 1.5)


@dataclass(frozen=True)
class Effects:
    """The imperfections of a rendered image.

    The defaults give a clean image. A rolling shutter is set in the calibration.
    """

    exposure: float = 0.0
    """Seconds of motion blur in full light."""
    noise: float = 0.0
    """Standard deviation in grey levels."""
    vignetting: float = 0.0
    """The share of light lost in the corners."""
    exposure_steps: bool = False
    """The gain jumps every few seconds, as under a coarse automatic exposure."""
    dim_light: bool = False
    """The light drops for a few seconds at a time, and the exposure lengthens."""
    moving_object: bool = False

    def __post_init__(self) -> None:
        check_fields(self)


@dataclass(frozen=True)
class ImuErrors:
    """The errors of a simulated IMU. Each noise is the standard deviation of one sample, in m/s² or
    rad/s.
    """

    accelerometer_bias: Vector = (0.05, -0.08, 0.06)
    accelerometer_noise: float = 0.05
    gyro_bias: Vector = (0.001, -0.001, 0.0005)
    gyro_noise: float = 0.003

    def __post_init__(self) -> None:
        for name, value in vars(self).items():  # each is one number, or one for each axis
            if as_array(f"ImuErrors.{name}", value).size != 1:
                as_array(f"ImuErrors.{name}", value, 3)


class ImageSensor:
    """Light, lens softness, vignetting and noise. Each frame depends only on its time."""

    def __init__(self, camera: Camera, effects: Effects, seed: int) -> None:
        self._effects, self._seed = effects, seed
        x, y = np.linspace(-1, 1, camera.width), np.linspace(-1, 1, camera.height)[:, None]
        self._lens = np.rint(255 * (1 - effects.vignetting * (x * x + y * y) / 2)).astype(np.uint8)
        # Drawing noise costs more than rendering, so each frame takes a slice of one supply.
        supply = np.random.default_rng(seed).standard_normal(3 * self._lens.size, np.float32)
        self._noise = np.rint(effects.noise * supply).astype(np.int16)

    def exposure(self, time: float) -> float:
        return self._effects.exposure / self._light(time) ** 0.5

    def capture(self, picture: Array, time: float) -> Array:
        gain = self._light(time)
        if self._effects.exposure_steps:
            gain *= self._draw(1, time / 2.3 + 0.4 * np.sin(time / 2)).choice(_GAINS)
        soft = cv2.GaussianBlur(picture, (3, 3), 0.55)
        image = cv2.multiply(soft, self._lens, scale=float(gain) / 255)
        if not self._effects.noise:
            return image
        first = self._draw(2, time * 1e6).integers(2 * image.size)
        noise = self._noise[first : first + image.size].reshape(image.shape)
        return cv2.add(image, noise, dtype=cv2.CV_8U)

    def _light(self, time: float) -> float:
        """1, or with `dim_light` 0.4 for about five seconds in every twenty-three."""
        dimmed = np.clip(8 * (-np.cos(2 * np.pi * time / 23) - 0.7), 0, 1)
        return 1 - 0.6 * float(dimmed) * self._effects.dim_light

    def _draw(self, purpose: int, step: float) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, int(step)])


def imu_poses(path: CameraPath, mounting: Mounting, times: Array) -> tuple[Array, Array]:
    """`world_from_imu` and the accelerometer's positions."""
    rotations, positions = path(times)
    return rotations @ mounting.camera_from_imu, positions + rotations @ mounting.imu_in_camera


def imu_readings(
    path: CameraPath, mounting: Mounting, times: Array, errors: ImuErrors, seed: int
) -> tuple[Array, Array]:
    """Specific force and angular velocity (N, 3) in the accelerometer's frame.

    The specific force is as read: the mounting's intrinsics correct it, apart from `errors`.
    """
    step = 1e-3
    (before, came), (now, here), (after, goes) = (
        imu_poses(path, mounting, times + shift) for shift in (-step, 0, step)
    )
    specific_force = np.einsum("nji,nj->ni", now, (came - 2 * here + goes) / step**2 + GRAVITY * UP)
    rate = Rotation.from_matrix(before.transpose(0, 2, 1) @ after).as_rotvec() / (2 * step)
    noise = np.random.default_rng([seed, 3]).standard_normal((len(times), 2, 3))
    sensed = specific_force + errors.accelerometer_bias + errors.accelerometer_noise * noise[:, 0]
    return (
        (sensed + mounting.intrinsics.bias) @ np.linalg.inv(mounting.intrinsics.matrix).T,
        rate + errors.gyro_bias + errors.gyro_noise * noise[:, 1],
    )
