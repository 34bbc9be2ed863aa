"""A Lissajous flight that obeys the drag model, with motors, IMU and a rendered camera."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gyroless_ros.core.arguments import as_array, check_fields, check_kind, refusal
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, cross, norms, unit
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker import FeatureTracker
from gyroless_ros.core.values import ImuSample, Mounting, Tracks
from gyroless_ros.simulation import EUROC, Effects, ImuErrors, Scene, Simulation, looking, resized

_REACH = np.array([3.0, 1.5, 0.3])  # m
_TURNS, _PHASES = np.array([1, 2, 1.5]), np.array([0, 0, 1.0])
_HEIGHT = 2.5
_HOVER_SPEED = 1500.0  # rad/s
_STEP = 0.01
_SHAKEN = ImuErrors((0.05, -0.04, 0.05), 0.15, (0.002, -0.002, 0.007), 0.01)


@dataclass(frozen=True)
class Lissajous:
    """A simulated flight along a figure of eight, with a weaving yaw. It starts from a hover."""

    duration: float = 30.0
    speed: float = 3.0
    """m/s at the crossing."""
    side_drag: float = 0.45
    axial_drag: float = 0.15
    camera_pitch: float = np.pi / 2
    """Radians below the body's x axis."""
    image_width: int = 376
    errors: ImuErrors = _SHAKEN
    seed: int = 0

    def __post_init__(self) -> None:
        check_fields(self)
        check_kind("Lissajous.errors", self.errors, ImuErrors)

    @property
    def mounting(self) -> Mounting:
        return Mounting(looking(0.0, self.camera_pitch)[0].T)

    def recording(self) -> Simulation:
        scene = Scene(
            "lissajous",
            self.duration,
            self._camera_path,
            calibration=replace(EUROC, mounting=self.mounting),
            imu_rate=100,
            effects=Effects(exposure=0.002, noise=2),
            imu=self.errors,
            seed=self.seed,
        )
        return Simulation(resized(scene, self.image_width))

    def rows(self) -> Iterator[tuple[ImuSample, Array]]:
        """Each IMU sample, with the four rotor speeds in rad/s."""
        recording = self.recording()
        samples = list(recording.stored_samples())
        times = np.array([sample.stamp_ns - recording.start_ns for sample in samples]) * 1e-9
        noise = 0.005 * np.random.default_rng(self.seed).standard_normal((len(times), 4))
        return zip(samples, _HOVER_SPEED * (self.truth(times)[2][:, None] + noise), strict=True)

    def tracks(self) -> list[Tracks]:
        """Renders every frame, and tracks it."""
        recording = self.recording()
        camera, preset = recording.calibration.camera, Preset(keyframe_database=False)
        return list(map(FeatureTracker(camera, 0.0, Parameters(), preset).step, recording.frames()))

    def truth(self, times: Array) -> tuple[Array, Array, Array]:
        """`world_from_body`, the velocity in the body frame, and rotor speed relative to hover."""
        if (times := as_array("the times", times)).ndim != 1:
            raise refusal("the times", "a list of seconds", times)
        before, now, after = (self._positions(times + shift) for shift in (-_STEP, 0, _STEP))
        velocity = (after - before) / (2 * _STEP)
        specific_force = (after - 2 * now + before) / _STEP**2 + GRAVITY * UP
        speed = np.ones(len(times))
        for _ in range(8):  # the drag depends on the rotor speed that must overcome it
            thrust = specific_force + self.side_drag * speed[:, None] * velocity
            axial = np.sum(unit(thrust) * velocity, axis=1) * (self.axial_drag - self.side_drag)
            speed = np.sqrt((norms(thrust) + speed * axial) / GRAVITY)
        yaw, z = 0.8 * np.sin(0.4 * times) ** 3, unit(thrust)
        y = unit(cross(z, np.column_stack([np.cos(yaw), np.sin(yaw), 0 * yaw])))
        rotations = np.stack([cross(y, z), y, z], axis=2)
        return rotations, np.einsum("nji,nj->ni", rotations, velocity), speed

    def _positions(self, times: Array) -> Array:
        pace = self.speed / norms(_REACH * _TURNS)
        phase = pace * 0.5 * np.logaddexp(0, (times - 3) / 0.5)  # up to speed at about 4 s
        return _REACH * np.sin(phase[:, None] * _TURNS + _PHASES) + _HEIGHT * UP

    def _camera_path(self, times: Array) -> tuple[Array, Array]:
        return self.truth(times)[0] @ self.mounting.camera_from_imu.T, self._positions(times)
