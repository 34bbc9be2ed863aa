"""The named scenes. Vary any of them with `dataclasses.replace`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gyroless_ros.core.arguments import (
    check_fields,
    check_kind,
    check_number,
    check_optional,
    refusal,
)
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, exp, nearest_rotation
from gyroless_ros.core.values import Calibration, ImuSample, Mounting
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.imu_table import read_samples
from gyroless_ros.io.table import Table
from gyroless_ros.io.trajectory import Trajectory, read_trajectory
from gyroless_ros.simulation import buildings, home, paths, vehicles
from gyroless_ros.simulation.renderer import CameraPath
from gyroless_ros.simulation.sensors import Effects, ImuErrors
from gyroless_ros.simulation.textures import STYLES
from gyroless_ros.simulation.wheels import Chassis, WheelErrors
from gyroless_ros.simulation.world import World

_EUROC_CAMERA_FROM_IMU = [
    [0.0148655430, 0.9995572490, -0.0257744367],
    [-0.9998809297, 0.0149672133, 0.0037561884],
    [0.0041402968, 0.0257155299, 0.9996607272],
]

EUROC = Calibration(
    Camera(752, 480, 458.654, 457.296, 367.215, 248.375, "radtan", (-0.2834, 0.07396, 2e-4, 2e-5)),
    Mounting(
        nearest_rotation(np.array(_EUROC_CAMERA_FROM_IMU)), np.array([0.0652, -0.0207, -0.0081])
    ),
)
"""The left camera of the EuRoC vehicle (Burri et al., 2016), whose accelerometer has x up."""

PHONE = Calibration(
    Camera(640, 480, 500.0, 500.0, 321.3, 237.8, "radtan", (0.06, -0.1, 0.0, 0.0)),
    Mounting(exp(np.array([1, -1, 0]) * math.pi / math.sqrt(2)), np.array([0.03, 0.015, -0.005])),
    readout_time=0.025,
)
"""The rear camera of a phone held sideways, with Android's accelerometer axes."""

_ROOF_CAMERA = Calibration(
    Camera(1240, 376, 718.0, 718.0, 607.2, 185.2),
    Mounting(paths.looking(0.0)[0].T, np.array([-0.3, 0.7, -1.1])),
)
"""Placed as on KITTI's car (Geiger et al., 2012), with the accelerometer over the rear axle."""

_IN_THE_FLAT = {"flat": paths.walk, "flat_pans": paths.look_around, "flat_slow": paths.slow_walk}
_LAYOUTS = "room", *_IN_THE_FLAT, "corridors", "aisles", "streets", "home"
_VEHICLES = {"aisles": vehicles.GROUND_ROBOT, "streets": vehicles.CAR}


@dataclass(frozen=True, eq=False)
class Scene:
    """Everything that decides a simulated recording."""

    name: str = "room"
    duration: float = 15.0
    path: CameraPath | Trajectory = paths.stroll
    """A function of time, or recorded poses of the accelerometer. For `layout="room"` only."""
    layout: str = "room"
    """`room` is built around `path`. Every other layout has its own path."""
    style: str = "furnished"
    calibration: Calibration = EUROC
    frame_rate: float = 20.0
    imu_rate: float = 200.0
    effects: Effects = field(default_factory=lambda: Effects(noise=1.5))
    imu: ImuErrors | Sequence[ImuSample] = field(default_factory=ImuErrors)
    """The errors of a simulated IMU, or recorded samples to pass on unchanged."""
    wing_angle: float = 0.0
    """Radians by which the middle third of the corridors is turned."""
    seed: int = 0
    wheels: WheelErrors | None = None
    """The errors of the wheel odometry, or None for no odometry. For the ground scenes only."""

    def _check_types(self) -> None:
        check_fields(self, has_ranges=True)
        check_number("Scene.wing_angle", self.wing_angle)
        for name in ("name", "layout", "style"):
            check_kind(f"Scene.{name}", getattr(self, name), str)
        if not (callable(self.path) or isinstance(self.path, Trajectory)):
            raise refusal("Scene.path", "a function of time, or a Trajectory", self.path)
        check_kind("Scene.calibration", self.calibration, Calibration)
        check_kind("Scene.effects", self.effects, Effects)
        if not isinstance(self.imu, ImuErrors | Iterable) or isinstance(self.imu, str | np.ndarray):
            raise refusal("Scene.imu", "an ImuErrors, or a list of ImuSample", self.imu)
        check_optional("Scene.wheels", self.wheels, WheelErrors)

    def __post_init__(self) -> None:
        self._check_types()
        for name, limit in (("duration", 3600), ("frame_rate", 1000), ("imu_rate", 10_000)):
            if not 0 < (value := getattr(self, name)) <= limit:
                raise GyrolessError(f"{name} is {value:g}; give a positive number, at most {limit}")
        if self.seed < 0:
            raise GyrolessError(f"the seed is {self.seed}; give one that is not negative")
        if self.style not in STYLES:
            raise GyrolessError(f"unknown style '{self.style}'; choose from {', '.join(STYLES)}")
        if self.layout not in _LAYOUTS:
            raise GyrolessError(f"unknown layout '{self.layout}'; choose {', '.join(_LAYOUTS)}")
        if self.layout != "room" and (self.style == "organic" or self.effects.moving_object):
            raise GyrolessError(
                f"scene {self.name} cannot be organic or have a moving object; choose another scene"
            )
        if self.wing_angle and (self.layout != "corridors" or not abs(self.wing_angle) < 0.7854):
            raise GyrolessError(
                "the wing angle applies only to the scene 'corridors', and must be at most 45°"
            )
        if isinstance(self.path, Trajectory) and self.duration > _seconds(self.path)[-1]:
            raise GyrolessError(
                f"{self.name} lasts only {_seconds(self.path)[-1]:.1f} s; give a shorter duration"
            )
        if self.wheels and not self.chassis():
            raise GyrolessError(
                f"scene {self.name} has no wheels; choose circle, robot, home or car"
            )

    def chassis(self) -> Chassis | None:
        """None unless the camera rides on wheels."""
        if self.layout == "home":
            return home.CHASSIS
        if self.layout in _VEHICLES:
            return _VEHICLES[self.layout].chassis
        is_circle = self.layout == "room" and self.path is vehicles.circle
        return vehicles.GROUND_ROBOT.chassis if is_circle else None

    def camera_path(self) -> CameraPath:
        if self.layout == "home":
            return home.laps(self.duration, self.seed)
        if self.layout in _IN_THE_FLAT:
            return _IN_THE_FLAT[self.layout](self.duration, self.seed)
        if self.layout == "corridors":
            return paths.along(self._route())
        if self.layout in _VEHICLES:
            return vehicles.drive(_VEHICLES[self.layout], self._route())
        if isinstance(self.path, Trajectory):
            poses, mounting = self.path, self.calibration.mounting
            height = poses.positions[:, 2].min() - 0.25  # the floor lies just under the flight
            places = poses.positions - (0, 0, height)
            return paths.carried(_seconds(poses), poses.rotations, places, mounting)
        return self.path

    def world(self) -> World:
        if self.layout == "home":
            return home.world(self.style, self.seed)
        if self.layout in ("corridors", "aisles"):
            return buildings.corridors(self._route(), self.style, self.seed)
        if self.layout == "streets":
            return buildings.streets(self._route(), self.style, self.seed)
        if self.layout in _IN_THE_FLAT:
            track = _IN_THE_FLAT[self.layout](120, self.seed)(np.arange(0, 120, 0.1))[1]
            return buildings.flat(track, self.style, self.seed)
        recorded = isinstance(self.path, Trajectory)
        span = _seconds(self.path)[-1] if isinstance(self.path, Trajectory) else self.duration
        track = self.camera_path()(np.linspace(0, span, int(span * 10) + 2))[1]
        if track[:, 2].min() < 0.05:
            raise GyrolessError("the camera's path goes through the floor; keep it above z = 0.05")
        margin = max(1.3, 0.2 * np.ptp(track, axis=0).max()) if recorded else 2.0
        return buildings.room(track, self.style, self.seed, self.effects.moving_object, margin)

    def _route(self) -> Array:
        if self.layout in _VEHICLES:
            return _VEHICLES[self.layout].route(self.duration, self.seed)
        return paths.corridor_route(self.duration, self.seed, self.wing_angle)


def _seconds(poses: Trajectory) -> Array:
    return (poses.stamps_ns - poses.stamps_ns[0]) * 1e-9


_HAND_HELD = Effects(exposure=0.012, noise=2.5, vignetting=0.2)
_BLURRED = replace(_HAND_HELD, exposure=0.028)
_PHONE_WALK = Scene("walk", 60, layout="flat", calibration=PHONE, frame_rate=30, effects=_HAND_HELD)
_ON_WHEELS = Effects(exposure=0.004, noise=2.5, vignetting=0.2)
_FLYING = Effects(0.012, 3.0, 0.3, exposure_steps=True, dim_light=True, moving_object=True)

SCENES = {
    scene.name: scene
    for scene in (
        Scene(),
        Scene("pan", 60, paths.pan),
        Scene("spin", 20, paths.spin),
        Scene("wave", 30, paths.wave, effects=Effects(exposure=0.005, noise=2)),
        _PHONE_WALK,
        replace(_PHONE_WALK, name="look", layout="flat_pans", effects=_BLURRED),
        replace(_PHONE_WALK, name="slow", layout="flat_slow"),
        Scene("corridors", 300, layout="corridors", effects=_HAND_HELD),
        Scene("circle", 30, vehicles.circle, effects=_ON_WHEELS),
        Scene("robot", 90, layout="aisles", effects=_ON_WHEELS),
        Scene("home", 180, layout="home", effects=_ON_WHEELS),
        Scene(
            "car",
            90,
            layout="streets",
            calibration=_ROOF_CAMERA,
            frame_rate=10,
            imu_rate=100,
            effects=_ON_WHEELS,
        ),
    )
}


def flight(folder: PathLike) -> Scene:
    """Makes a scene from the true trajectory and the real IMU of a EuRoC folder.

    It renders a room around the path, so the folder needs no images.
    """
    folder = as_path("the folder", folder)
    sensors = folder / "mav0" if (folder / "mav0").is_dir() else folder
    if not (sensors / "imu0" / "data.csv").is_file():
        raise GyrolessError(
            f"{folder} is neither a scene nor a EuRoC folder with mav0/imu0/data.csv; "
            f"give such a folder or one of {', '.join(SCENES)}"
        )
    poses = read_trajectory(sensors)
    if len(poses) < 2 or np.diff(poses.stamps_ns).max() > 0.5e9:
        raise GyrolessError(f"the ground truth of {folder} has gaps; choose another flight")
    is_hall = np.ptp(poses.positions, axis=0).max() > 10  # cluttered, as machine halls are
    return Scene(
        folder.resolve().name,
        float(_seconds(poses)[-1]),
        poses,
        style="furnished" if is_hall else "sparse",
        calibration=replace(EUROC, readout_time=0.015),
        effects=_FLYING,
        imu=list(read_samples(Table(sensors / "imu0" / "data.csv"), euroc_order=True)),
    )


def resized(scene: Scene, width: int, height: int | None = None) -> Scene:
    """Returns the scene with the same view at another resolution.

    Without `height`, the image keeps its aspect ratio.
    """
    check_kind("the scene", scene, Scene, "give one such as SCENES['room']")
    check_number("the width", width)
    if height is not None:
        check_number("the height", height)
    camera = scene.calibration.camera
    height = round(width * camera.height / camera.width) if height is None else height
    if not 16 <= min(width, height) <= max(width, height) <= 8192:
        raise GyrolessError(f"cannot render {width}x{height}; keep each side from 16 to 8192")
    return replace(
        scene, calibration=replace(scene.calibration, camera=camera.resized(width, height))
    )
