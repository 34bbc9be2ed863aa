"""Gathers frames and samples as they come, in bounded memory."""

import math
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET, Evidence, Imu, TrackedFrame
from gyroless_ros.calibrate.result import Result
from gyroless_ros.calibrate.solution import solve
from gyroless_ros.calibrate.verdict import Refusal
from gyroless_ros.core.arguments import as_array, check_flag, check_number, check_optional
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.inputs.accelerometer import AccelerometerGuard
from gyroless_ros.core.inputs.arguments import check_frame, check_sample
from gyroless_ros.core.inputs.calibration import checked_rotation
from gyroless_ros.core.inputs.frames import FrameGuard
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker import FeatureTracker
from gyroless_ros.core.values import AccelerometerIntrinsics, Frame, ImuSample
from gyroless_ros.io.phone_defaults import typical_calibration

WINDOW = 40.0
"""Seconds of the newest input that are kept."""

_MAX_FRAMES = 5000
_MAX_SAMPLES = 200_000


class Calibrator:
    """Collects frames and samples, and solves for the calibration from the newest 40 s.

    Call `add_frame` and `add_sample` as data arrive, and `solve` at any time. Without a `camera`,
    the lens is estimated too. `hint` is a `camera_from_imu` that is known from the device's design.
    It is used only if the motion does not determine the rotation. `accelerometer` gives the
    starting values of the gains and the bias.
    """

    def __init__(
        self,
        camera: Camera | None = None,
        hint: ArrayLike | None = None,
        use_gyro: bool = False,
        readout_time: float = 0.0,
        problems: Problems | None = None,
        accelerometer: AccelerometerIntrinsics | None = None,
    ) -> None:
        check_optional("the camera", camera, Camera, "give the `camera` of a Calibration")
        check_flag("use_gyro", use_gyro)
        check_number("readout_time", readout_time)
        check_optional("problems", problems, Problems)
        check_optional("the accelerometer", accelerometer, AccelerometerIntrinsics)
        if hint is not None:
            hint = checked_rotation(as_array("the mounting hint", hint, 3, 3), "the mounting hint")
        self._accelerometer = accelerometer or AccelerometerIntrinsics()
        self.problems = problems or Problems()
        self._camera, self._camera_is_known = camera, camera is not None
        self._hint = hint
        self._use_gyro, self._readout_time = use_gyro, readout_time
        self._sample_guard = AccelerometerGuard(self.problems)
        self._frame_guard: FrameGuard | None = None
        self._tracker: FeatureTracker | None = None
        self._frames: deque[TrackedFrame] = deque(maxlen=_MAX_FRAMES)
        self._samples: deque[ImuSample] = deque(maxlen=_MAX_SAMPLES)

    @property
    def seconds(self) -> float:
        """The time that the stored frames span."""
        frames = self._frames
        return (frames[-1].stamp_ns - frames[0].stamp_ns) * 1e-9 if frames else 0.0

    @property
    def is_full(self) -> bool:
        """Whether the window is full or nearly full, so that old frames will be dropped."""
        return self.seconds > WINDOW - 1 or len(self._frames) == _MAX_FRAMES

    @property
    def newest_ns(self) -> int | None:
        return self._frames[-1].stamp_ns if self._frames else None

    def add_sample(self, sample: ImuSample) -> None:
        """Adds an IMU sample."""
        check_sample(sample)
        self._sample_guard.add(sample)

    def add_frame(self, frame: Frame) -> None:
        """Tracks the features of a frame, and drops the data that are older than the window."""
        check_frame(frame)
        if self._camera is None:
            height, width = frame.image.shape[:2]
            self._camera = typical_calibration(width, height).camera
        self._frame_guard = self._frame_guard or FrameGuard(self._camera, self.problems)
        clean = self._frame_guard.accept(frame)
        if clean is None:
            return
        if self._tracker is None or self._frame_guard.jumped:
            self._tracker = FeatureTracker(
                self._camera, 0.0, Parameters(remembered_views=0), Preset()
            )
            self._frames.clear()
            self._samples.clear()
        tracks = self._tracker.step(clean)
        self._frames.append(
            TrackedFrame(clean.stamp_ns, tracks.ids, tracks.pixels, tracks.precisions)
        )
        self._samples += self._sample_guard.take(clean.stamp_ns + round(MAX_TIME_OFFSET * 1e9))

        oldest_ns = clean.stamp_ns - round(WINDOW * 1e9)
        while self._frames[0].stamp_ns < oldest_ns:
            self._frames.popleft()
        while self._samples and self._samples[0].stamp_ns < oldest_ns:
            self._samples.popleft()

    def evidence(self) -> Evidence:
        """Returns a snapshot for `solve`, which can then run in another thread or process."""
        return Evidence(
            tuple(self._frames),
            self._imu(),
            self._camera,
            self._camera_is_known,
            self._readout_time,
            self._hint,
            self._use_gyro,
            self._sample_guard.fault,
            self._accelerometer,
        )

    def solve(self) -> Result | Refusal:
        """Returns the calibration, or a `Refusal` that says what is missing. It takes seconds."""
        return solve(self.evidence())

    def _imu(self) -> Imu | None:
        samples = list(self._samples)
        if len(samples) < 2:
            return None
        turning = [
            sample
            for sample in samples
            if self._use_gyro and math.isfinite(sum(sample.angular_velocity or [math.nan]))
        ]
        has_gyro = len(turning) > len(samples) / 2
        stamps, specific_forces, rates = zip(*(turning if has_gyro else samples), strict=True)
        times = (np.array(stamps) - self._frames[0].stamp_ns) * 1e-9
        forces = self._accelerometer.corrected(np.array(specific_forces))
        return Imu(times, forces, np.array(rates) if has_gyro else None)
