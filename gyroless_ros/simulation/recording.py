"""A scene as a recording, rendered only as its frames are read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import yaml

from gyroless_ros.core.arguments import check_kind, check_number
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Calibration, Frame, ImuSample, WheelSample
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.euroc_writer import EurocWriter
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.formats.base import Recording, Request, StoredFrame
from gyroless_ros.io.trajectory import EUROC_TRUTH, Trajectory
from gyroless_ros.simulation.renderer import Renderer
from gyroless_ros.simulation.scenes import Scene
from gyroless_ros.simulation.sensors import ImageSensor, ImuErrors, imu_poses, imu_readings
from gyroless_ros.simulation.wheels import WHEEL_RATE, Encoders, slips

_EPOCH_NS = 1_600_000_000 * 10**9
_MARGIN = 0.1  # seconds of samples and truth on either side of the frames
_TRUTH_RATE = 200


class Simulation(Recording):
    """A `Recording` that renders a `Scene`.

    Frames and truth are on the camera's clock, and the samples' stamps are later by the time
    offset.
    """

    format = "simulation"

    def __init__(self, scene: Scene) -> None:
        check_kind("the scene", scene, Scene, "give one such as SCENES['room']")
        self._device = device = _true_calibration(scene)
        known = PartialCalibration(device.camera, device.mounting, device.readout_time)
        super().__init__(Request(Path(scene.name), known, None, None), Path(scene.name))
        self.scene = scene
        self.frame_count = max(round(scene.duration * scene.frame_rate), 1)
        recorded = scene.path if isinstance(scene.path, Trajectory) else None
        self.start_ns = int(recorded.stamps_ns[0]) if recorded else _EPOCH_NS
        """The stamp of the first frame, at time zero of the path."""
        self._recorded, self._path = recorded, scene.camera_path()

    def image(self, time: float) -> Array:
        """The frame `time` seconds after the first."""
        check_number("the time", time)
        picture = self._renderer.render(self._path, time, self._sensor.exposure(time))
        return self._sensor.capture(picture, time)

    def stored_frames(self) -> Iterator[StoredFrame]:
        for index in range(self.frame_count):
            time = index / self.scene.frame_rate
            yield self.start_ns + round(time * 1e9), partial(self._decode, time)

    def stored_samples(self) -> Iterator[ImuSample]:
        scene, mounting = self.scene, self.scene.calibration.mounting
        offset_ns = round(mounting.time_offset * 1e9)
        if not isinstance(scene.imu, ImuErrors):
            for sample in scene.imu:
                if -_MARGIN <= (sample.stamp_ns - self.start_ns) * 1e-9 <= scene.duration + _MARGIN:
                    yield sample._replace(stamp_ns=sample.stamp_ns + offset_ns)
            return
        times, stamps = self._ticks(scene.imu_rate)
        specific_forces, rates = imu_readings(self._path, mounting, times, scene.imu, scene.seed)
        for stamp_ns, specific_force, rate in zip(
            stamps.tolist(), specific_forces.tolist(), rates.tolist(), strict=True
        ):
            yield ImuSample(stamp_ns + offset_ns, tuple(specific_force), tuple(rate))

    def wheel_samples(self) -> Iterator[WheelSample]:
        """Yields the simulated wheel odometry, or nothing if the scene has no `wheels`."""
        return iter(self._odometry[0])

    def ground_truth(self) -> Trajectory:
        """Returns the true poses of the accelerometer."""
        if self._recorded:
            poses, end_ns = (
                self._recorded,
                self.start_ns + round((self.scene.duration + _MARGIN) * 1e9),
            )
            kept = poses.stamps_ns <= end_ns
            return Trajectory(
                poses.stamps_ns[kept], poses.rotations[kept], poses.positions[kept], "imu"
            )
        times, stamps = self._ticks(_TRUTH_RATE)
        return Trajectory(
            stamps, *imu_poses(self._path, self.scene.calibration.mounting, times), "imu"
        )

    def write(
        self,
        folder: PathLike,
        image_format: str = "jpg",
        watch: Callable[[Iterator[Frame]], Iterable[Frame]] = iter,
    ) -> None:
        """Save in EuRoC's layout. `watch` wraps the frames, for a progress bar.

        An interruption leaves nothing, so that the same call can be made again.
        """
        folder = as_path("the folder", folder)
        check_kind("image_format", image_format, str)
        with _Writer(folder, self._device, image_format, 90, keep_interrupted=False) as writer:
            for frame in watch(self.frames()):
                writer.add_frame(frame)
            for sample in self.stored_samples():
                writer.add_sample(sample)
            for wheels in self.wheel_samples():
                writer.add_wheel_sample(wheels)
            if self.scene.wheels:
                writer.add_wheel_errors({**asdict(self.scene.wheels), "slips": self._odometry[1]})
            truth = self.ground_truth()
            for pose in zip(truth.stamps_ns, truth.rotations, truth.positions, strict=True):
                writer.add_truth(*pose)

    def frames(self) -> Iterator[Frame]:
        _ = self._renderer  # a scene that cannot be built must fail, not pass for a corrupt frame
        return super().frames()

    def _decode(self, time: float, _decoder: object) -> Array:
        return self.image(time)

    def _ticks(self, rate: float) -> tuple[Array, Array]:
        first, last = np.ceil(np.array([_MARGIN, self.scene.duration + _MARGIN]) * rate)
        times = np.arange(-first, last + 1) / rate
        return times, self.start_ns + np.rint(times * 1e9).astype(np.int64)

    @cached_property
    def _odometry(self) -> tuple[list[WheelSample], list[tuple[float, float]]]:
        """The samples, and when each slip starts and ends."""
        errors, chassis, seed = self.scene.wheels, self.scene.chassis(), self.scene.seed
        if errors is None or chassis is None:
            return [], []
        times, stamps = self._ticks(WHEEL_RATE)
        twists = chassis.twists(self._path, times)
        spin, spans = slips(times, twists[:, 0], seed) if errors.slip else (0.0, [])
        speeds, yaw_rates = Encoders(chassis.track, errors, seed).read(twists, spin).T.tolist()
        stamps += round(errors.time_offset * 1e9)
        return list(map(WheelSample, stamps.tolist(), speeds, yaw_rates)), spans

    @cached_property
    def _renderer(self) -> Renderer:
        device = self.scene.calibration
        return Renderer(self.scene.world(), device.camera, device.readout_time)

    @cached_property
    def _sensor(self) -> ImageSensor:
        return ImageSensor(self.scene.calibration.camera, self.scene.effects, self.scene.seed)


def _true_calibration(scene: Scene) -> Calibration:
    """The scene decides where the base is, so a base in the device's calibration is replaced."""
    device, chassis = scene.calibration, scene.chassis()
    if not scene.wheels and device.mounting.base is None:
        return device
    base = chassis.base if chassis else None
    return replace(device, mounting=replace(device.mounting, base=base))


class _Writer(EurocWriter):
    def add_wheel_errors(self, errors: dict[str, object]) -> None:
        """Beside the true poses, where no estimator reads them."""
        path = (self._folder / "mav0" / EUROC_TRUTH).with_name("wheel_errors.yaml")
        path.parent.mkdir(exist_ok=True)
        self._open(path, yaml.safe_dump(errors, default_flow_style=None, sort_keys=False))
