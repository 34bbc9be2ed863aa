"""The five stages in order: the Python API, and what the nodes reproduce over topics."""

from collections.abc import Iterable

from gyroless_ros.errors import GyrolessError
from gyroless_ros.guarded import Guarded
from gyroless_ros.inputs.intake import CleanInput
from gyroless_ros.parameters import Parameters
from gyroless_ros.presets import PRESETS, Preset
from gyroless_ros.stages.ekf import AttitudeFilter
from gyroless_ros.stages.local_mapper import LocalMapper
from gyroless_ros.stages.motion_detector import MotionDetector
from gyroless_ros.stages.relative_pose import PoseEstimator
from gyroless_ros.trackers import make_tracker
from gyroless_ros.values import Attitude, Calibration, Frame, ImuSample, LocalMap, SceneAxes, Tracks
from gyroless_ros.vanishing.compass import Compass


class Pipeline(Guarded):
    """Attitude from frames and accelerometer samples, one frame at a time."""

    def __init__(
        self,
        calibration: Calibration,
        method: str | Preset = "full",
        parameters: Parameters | None = None,
        compass: bool = False,
    ) -> None:
        if isinstance(method, str) and method not in PRESETS:
            raise GyrolessError(f"Pipeline has no method '{method}'; use {', '.join(PRESETS)}")
        self._calibration = calibration
        self._preset = PRESETS[method] if isinstance(method, str) else method
        self._parameters = parameters or Parameters()
        self._has_compass = compass
        super().__init__(calibration)

    def reset(self) -> None:
        """Start afresh at the next frame, with yaw at zero."""
        self._reset_tracker()
        self._reset_estimate()

    def step(self, frame: Frame, samples: Iterable[ImuSample]) -> Attitude | None:
        """The attitude at `frame`, given the samples that came since the last call.

        None means that the frame was dropped for its stamp or size; `problems` says which.
        """
        seen = self._track(frame, samples)
        return self._estimate(*seen) if seen else None

    def step_many(
        self, pairs: Iterable[tuple[Frame, Iterable[ImuSample]]]
    ) -> list[Attitude | None]:
        """What `step` gives for each pair. Tracking them all first is kinder to the cache."""
        tracked = [self._track(frame, samples) for frame, samples in pairs]
        return [self._estimate(*seen) if seen else None for seen in tracked]

    def _reset_tracker(self) -> None:
        camera, readout_time = self._calibration.camera, self._calibration.readout_time
        self._tracker = make_tracker(camera, readout_time, self._parameters, self._preset)

    def _reset_estimate(self) -> None:
        calibration, settings = self._calibration, (self._parameters, self._preset)
        self._detector = MotionDetector(calibration.mounting, self._parameters)
        self._poser = PoseEstimator(self._preset)
        self._mapper = LocalMapper(*settings)
        self._filter = AttitudeFilter(*settings)
        self._map: LocalMap | None = None
        self._compass = (
            Compass(calibration.camera, calibration.readout_time) if self._has_compass else None
        )
        self._scene: SceneAxes | None = None

    def _track(
        self, frame: Frame, samples: Iterable[ImuSample]
    ) -> tuple[CleanInput, Tracks] | None:
        clean = self._intake.admit(frame, samples)
        if clean is None:
            return None
        if clean.jumped:
            self._reset_tracker()
        with self._timed("feature_tracker"):
            return clean, self._tracker.step(clean.frame)

    def _estimate(self, clean: CleanInput, tracks: Tracks) -> Attitude | None:
        if clean.jumped:
            self._reset_estimate()
        for sample in clean.samples:
            self._detector.add(sample)
        with self._timed("motion_detector"):
            motion = self._detector.step(tracks, self._filter.state)
        with self._timed("relative_pose"):
            pose = self._poser.step(tracks, motion, self._map)
        with self._timed("ekf"):
            attitude = self._filter.step(pose, motion, self._map, self._scene)
        with self._timed("local_mapper"):
            self._map = self._mapper.step(tracks, pose, self._filter.state)
        if self._compass and self._filter.state and self._compass.is_due(pose, self._filter.state):
            with self._timed("vanishing_compass"):
                self._scene = self._compass.measure(clean.frame, pose, self._filter.state)
        return attitude
