"""The method `inertial`: the EKF guides tracking and localisation, and the map steadies it."""

from collections import deque
from dataclasses import replace

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.guarded import GuardedEstimator
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker.hybrid import HybridTracker
from gyroless_ros.core.values import Attitude, Calibration, Frame, ImuSample, Status, Tracks
from gyroless_ros.inertial.ekf import RateAttitudeEkf
from gyroless_ros.inertial.localisation import localise
from gyroless_ros.inertial.mapper import Mapper
from gyroless_ros.inertial.marg import MargFilter

_MIN_LANDMARKS = 12
_MAX_NOISE_PX = 3.0
_MAX_LOST_FRAMES = 3
_POSITION_SIGMA = 0.1  # per frame, as a share of the scene's depth
_POSE_SIGMA = 0.002  # rad beyond the fit's own: timing and calibration
_DRIFT_SIGMA = 0.001  # rad for each keyframe


class InertialPipeline(GuardedEstimator):
    """Attitude, and position in units of the scene's depth at the start."""

    needs_gyro = True

    def __init__(self, calibration: Calibration, parameters: Parameters | None = None) -> None:
        self._calibration, self._parameters = calibration, parameters or Parameters()
        super().__init__(calibration)

    def reset(self) -> None:
        device, settings = self._calibration, self._parameters
        # The camera tells a slow turn from the gyro's bias, so rest need not be guessed.
        self._marg = MargFilter(None, settings, self.problems, detect_rest=False)
        self._tracker = HybridTracker(
            device.camera, device.readout_time, settings, Preset(keyframe_database=False)
        )
        self._mapper: Mapper | None = None
        self._waiting: deque[ImuSample] = deque()
        self._world_from_camera: Array | None = None
        self._in_map: Array = np.zeros(3)
        self._position: Array = np.zeros(3)
        self._lost_frames = 0

    def estimate(self, frame: Frame, samples: list[ImuSample]) -> Attitude | None:
        mounting = self._calibration.mounting
        now_ns = frame.stamp_ns + round(mounting.time_offset * 1e9)
        self._waiting += samples
        with self._timed("ekf"):
            while self._waiting and self._waiting[0].stamp_ns <= now_ns:
                if sample := self._marg.guard.accept(self._waiting.popleft()):
                    self._marg.advance(sample)
            self._marg.catch_up()
            predicted = self._marg.attitude(now_ns).world_from_imu @ mounting.camera_from_imu.T
        with self._timed("feature_tracker"):
            before = self._world_from_camera
            tracks = self._tracker.step(frame, None if before is None else before.T @ predicted)
        ekf = self._marg.ekf
        is_located = ekf is not None and self._locate(ekf, tracks, predicted)

        attitude = self._marg.attitude(now_ns)
        world_from_camera = attitude.world_from_imu @ mounting.camera_from_imu.T
        self._world_from_camera = world_from_camera if ekf else None
        return replace(
            attitude,
            stamp_ns=frame.stamp_ns,
            status=Status.VISION_LOST if ekf and not is_located else attitude.status,
            world_from_camera=world_from_camera,
            position=self._position,
        )

    def _locate(self, ekf: RateAttitudeEkf, tracks: Tracks, world_from_camera: Array) -> bool:
        rotation, mapper = ekf.world_from_map.T @ world_from_camera, self._mapper
        # From the camera at the frame's stamp to the IMU at the filter's, a moment earlier.
        camera_from_imu = world_from_camera.T @ ekf.world_from_imu
        pose = None
        if mapper is not None:
            with self._timed("localisation"):
                landmarks, rows = mapper.match(tracks)
                if len(rows) >= _MIN_LANDMARKS:
                    sigma = _POSITION_SIGMA / mapper.scene_inverse_depth
                    floor = 0.2 * tracks.pixel_angle
                    rays = tracks.rays[rows]
                    pose = localise(landmarks, rays, rotation, self._in_map, sigma, floor)
        if mapper is None or pose is None or not pose.noise < _MAX_NOISE_PX * tracks.pixel_angle:
            self._lost_frames += 1
            is_given_up = mapper is None or self._lost_frames > _MAX_LOST_FRAMES
            if is_given_up and len(tracks.ids) >= _MIN_LANDMARKS:
                # The best guess of the old scale.
                scene_inverse_depth = mapper.scene_inverse_depth if mapper else 1.0
                self._mapper = Mapper(tracks, rotation, self._in_map, scene_inverse_depth)
                self._lost_frames = 0
                ekf.attach_map(rotation @ camera_from_imu)
                return mapper is None
            return False

        with self._timed("local_mapper"):
            was_started, keyframe = mapper.started, mapper.step(tracks, pose)
        rotation, position = pose.rotation, pose.position
        if keyframe is not None:
            rotation, position = keyframe.rotation, keyframe.position
        with self._timed("ekf"):
            variance = np.trace(pose.covariance[:3, :3]) + _POSE_SIGMA**2
            # Rotation and translation are easily confused until there are depths.
            drift = 0.0 if keyframe is None else _DRIFT_SIGMA**2 if was_started else variance
            ekf.observe_map(rotation @ camera_from_imu, variance, drift)
        self._position = self._position + ekf.world_from_map @ (position - self._in_map)
        self._in_map, self._lost_frames = position, 0
        return True
