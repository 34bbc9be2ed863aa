"""Runs the five stages in order. This is the Python API, which the nodes reproduce over topics."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gyroless_ros.core.arguments import (
    as_array,
    as_iterator,
    check_flag,
    check_kind,
    check_number,
    refusal,
)
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.guarded import Guarded
from gyroless_ros.core.inputs.arguments import check_calibration, check_parameters, checked_pair
from gyroless_ros.core.inputs.mask import fitted_mask
from gyroless_ros.core.inputs.wheels import WheelGuard
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.mapping.progress import progress_of
from gyroless_ros.core.notices import DepartureNotices
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import PRESETS, Preset
from gyroless_ros.core.stages.ekf import AttitudeFilter
from gyroless_ros.core.stages.feature_tracker import make_tracker
from gyroless_ros.core.stages.local_mapper import LocalMapper
from gyroless_ros.core.stages.motion_detector import MotionDetector
from gyroless_ros.core.stages.relative_pose import PoseEstimator
from gyroless_ros.core.values import (
    Attitude,
    Calibration,
    Frame,
    ImuSample,
    LocalMap,
    Motion,
    RelativePose,
    SceneAxes,
    Tracks,
    WheelSample,
)

if TYPE_CHECKING:  # these two are imported only if they are used, which shortens the start
    from gyroless_ros.core.stages.global_mapper import GlobalMapper
    from gyroless_ros.core.stages.vanishing_compass import Compass

_BATCH = 32  # the most frames that `step_many` tracks before it runs the other stages


class Insight(NamedTuple):
    """The stages' results for one frame.

    The two mappers are not copies, so the next frame changes them.
    """

    frame: Frame
    tracks: Tracks
    motion: Motion | None
    pose: RelativePose
    local_map: LocalMap
    attitude: Attitude
    local_mapper: LocalMapper
    global_mapper: "GlobalMapper | None"


class Pipeline(Guarded):
    """Estimates attitude from frames and accelerometer samples, one frame at a time."""

    def __init__(
        self,
        calibration: Calibration,
        method: str | Preset = "full",
        parameters: Parameters | None = None,
        compass: bool = False,
        mask: Array | None = None,
        mapping: bool = False,
        saved_map: Map | None = None,
    ) -> None:
        """With `mapping` or a `saved_map`, each attitude has a `localisation`."""
        check_calibration(calibration)
        if not isinstance(method, Preset) and not (isinstance(method, str) and method in PRESETS):
            if isinstance(method, str):
                raise GyrolessError(f"Pipeline has no method '{method}'; use {', '.join(PRESETS)}")
            raise refusal("the method", f"one of {', '.join(PRESETS)}", method)
        check_parameters(parameters)
        check_flag("compass", compass)
        check_flag("mapping", mapping)
        if saved_map is not None:
            check_kind("saved_map", saved_map, Map, "give load_map(path)")
        self._calibration, self._has_compass = calibration, compass
        self._preset = PRESETS[method] if isinstance(method, str) else method
        self.has_window = self._preset.has_window
        self._parameters = parameters or Parameters()
        self._mask = fitted_mask(mask, calibration.camera)
        self._global: GlobalMapper | None = None
        self.observer: Callable[[Insight], None] | None = None
        """Receives each frame's `Insight`, for offline refinement. It is not a public interface."""
        super().__init__(calibration)
        if mapping or saved_map is not None:
            self._start_mapping(saved_map)
        self._wheels = WheelGuard(self.problems)

    def reset(self) -> None:
        """Start afresh at the next frame, with yaw at zero."""
        parameters, preset, timed = self._parameters, self._preset, self._timed.wrap
        camera, readout_time = self._calibration.camera, self._calibration.readout_time
        tracker = make_tracker(camera, readout_time, parameters, preset, self._mask)
        detector = MotionDetector(self._calibration.mounting, parameters)
        self._ekf = AttitudeFilter(parameters, preset)
        self._compass: Compass | None = None
        self._notices = DepartureNotices(self._calibration, self.problems)
        self._map: LocalMap | None = None
        self._scene: SceneAxes | None = None

        self._track_features = timed("feature_tracker", tracker.step)
        self._detect_motion = timed("motion_detector", detector.step)
        self._estimate_pose = timed("relative_pose", PoseEstimator(preset).step)
        self._filter = timed("ekf", self._ekf.step)
        self._local = LocalMapper(parameters, preset)
        self._update_map = timed("local_mapper", self._local.step)
        if self._has_compass:
            from gyroless_ros.core.stages import vanishing_compass

            self._compass = vanishing_compass.Compass(camera, readout_time)
            self._find_scene_axes = timed("vanishing_compass", self._compass.measure)

    @property
    def clock_shift(self) -> float:
        """The seconds by which the next frame's samples are assumed to be late.

        It is not public.
        """
        return self._ekf.state.clock_shift if self._ekf.state else 0.0

    def _start_mapping(self, saved_map: Map | None) -> None:
        """Create the global mapper. A reset keeps it, and its map."""
        from gyroless_ros.core.stages.global_mapper import GlobalMapper

        self._preset.check_can_map()
        self._global = GlobalMapper(saved_map)
        self._global.use_camera(
            self._calibration.camera, self._calibration.readout_time, self._mask
        )
        self._localise = self._timed.wrap("global_mapper", self._global.step)

    def _mapper(self) -> "GlobalMapper":
        if self._global is None:
            raise GyrolessError("this Pipeline keeps no map; make it with mapping=True")
        return self._global

    def current_map(self) -> Map:
        """Return the map to give to `save_map`: any saved map, plus the places added since."""
        return self._mapper().as_map()

    def corrected_path(self) -> tuple[Array, Array]:
        """Return the stamps and the camera's positions (N, 3) along its path, in the current map.

        The path is subsampled.
        """
        return self._mapper().path()

    def hint(self, position: Array, heading: float) -> None:
        """Tell the localiser roughly where the camera is.

        `position` is its x and y in the map. `heading` is the direction in which it looks, in
        radians to the left of the map's x axis.
        """
        place = as_array("the position", position)
        if place.ndim != 1 or len(place) < 2 or not np.isfinite(place[:2]).all():
            raise refusal("the position", "a finite x and y", position)
        check_number("the heading", heading)
        self._mapper().hint(position, heading)

    def step(self, frame: Frame, samples: Iterable[ImuSample | WheelSample]) -> Attitude | None:
        """Return the attitude at `frame`, given the samples that came since the last call.

        None means that the frame was dropped because of its stamp or size; `problems` says which.
        """
        return self.step_many([(frame, samples)])[0]

    def _estimate(
        self, frame: Frame | None, tracks: Tracks | None, arrived: list[ImuSample | WheelSample]
    ) -> Attitude | None:
        state = self._ekf.state
        self._wheels.add(one for one in arrived if isinstance(one, WheelSample))
        felt = (one for one in arrived if not isinstance(one, WheelSample))
        samples = self._intake.samples_for(frame, felt, self.clock_shift)
        if frame is None or tracks is None:
            return None
        # When a stage needs a later stage's result, it uses the one from the previous frame.
        motion = self._detect_motion(tracks, samples, state, self._wheels.take(frame.stamp_ns))
        pose = self._estimate_pose(tracks, motion, self._map)
        attitude = self._filter(pose, motion, self._map, self._scene)
        self._map = self._update_map(tracks, pose, self._ekf.state, motion)
        if self._compass and self._ekf.state and self._compass.is_due(pose, self._ekf.state):
            self._scene = self._find_scene_axes(frame, pose, self._ekf.state)
        if self._global and attitude:
            progress = progress_of(pose, self._map)
            image = frame.image if self._global.needs_image(progress) else None
            attitude = replace(attitude, localisation=self._localise(progress, attitude, image))
        if attitude and attitude.diagnosis:
            self.problems.report_diagnosis(attitude.diagnosis)
        if attitude:
            self._notices.step(attitude)
        if attitude and self.observer:
            seen = frame, tracks, motion, pose, self._map, attitude
            self.observer(Insight(*seen, self._local, self._global))
        return attitude

    def step_many(
        self, pairs: Iterable[tuple[Frame, Iterable[ImuSample | WheelSample]]]
    ) -> list[Attitude | None]:
        """Return what `step` would return for each pair of a frame and its samples.

        It tracks several frames before it runs the other stages, which uses the CPU's cache better.
        """
        attitudes: list[Attitude | None] = []
        tracked: list[tuple[Frame | None, Tracks | None, list[ImuSample | WheelSample]]] = []

        def catch_up() -> None:
            attitudes.extend(self._estimate(*one) for one in tracked)
            tracked.clear()

        for frame, samples in map(checked_pair, as_iterator("pairs", pairs, "(frame, samples)")):
            clean = self._intake.frames.accept(frame)
            if clean and self._intake.frames.jumped:
                catch_up()
                self.reset()
            tracks = clean and self._track_features(clean)
            if clean and (self._compass or self._global):  # the caller may reuse the image
                clean = Frame(clean.stamp_ns, clean.image.copy())
            tracked.append((clean, tracks, samples))
            if len(tracked) == _BATCH:
                catch_up()
        catch_up()
        return attitudes
