"""Between a phone and the graph: pacing, calibration and recording, whatever the source."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from gyroless_ros.calibrate import Calibrator
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.geometry.view_frame import ViewFrame
from gyroless_ros.core.inputs.frames import FrameClock
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import Attitude, Calibration, Frame, ImuSample, RelativePose, Status
from gyroless_ros.io.phone_defaults import typical_calibration
from gyroless_ros.phone.backlog import Backlog
from gyroless_ros.phone.calibrations import Calibrations, Device, Waving
from gyroless_ros.phone.learning import Learning
from gyroless_ros.phone.markers import Markers
from gyroless_ros.phone.takes import Takes

logger = logging.getLogger(__name__)

MAX_IMAGE_SIDE = 4096
_TICK_SECONDS = 0.05
_SAMPLE_TIMEOUT = 0.4
_MAX_HELD = 16
_SETTLING_SECONDS = 0.4  # for a reset or a calibration to reach every node before a frame does
_RATE_WINDOW = 2.0


class Graph(Protocol):
    """Where the bridge sends things. Attitudes come back through `Bridge.add_attitude`."""

    has_estimator: bool
    """Whether an estimator runs. Without one, the bridge does not wait for attitudes."""

    def publish_sample(self, sample: ImuSample) -> None: ...

    def publish_frame(self, frame: Frame, camera: Camera) -> None: ...

    def publish_zero_yaw(self, yaw: float) -> None:
        """Tells the live view the yaw in the world that the page shows as zero."""

    def start_afresh(self, calibration: Calibration) -> None: ...

    def is_resetting(self) -> bool: ...


class Bridge:
    """Passes a phone's frames and samples to the graph.

    It drops the frames that the graph has no time for, and records exactly the frames that it
    passes on.
    """

    def __init__(
        self, graph: Graph, calibrations: Calibrations, problems: Problems, takes: Takes | None
    ) -> None:
        self.problems = problems
        self.device: Device | None = None
        """The phone that is connected."""
        self.calibration: Calibration | None = None
        self.origin = "typical"
        """Where the calibration came from: typical, learnt, remembered, given or measured."""
        self.learning: Learning | None = None
        self.waving: Waving | None = None
        self.notice = ""
        """How the last attempt to calibrate ended."""
        self.received = self.estimated = 0
        self.takes, self.markers, self.view = takes, Markers(), ViewFrame()
        self.on_attitude: Callable[[Attitude, Array], None] = lambda *_: None
        """Called with each attitude, and with the rotation of the view."""
        self._graph, self._calibrations = graph, calibrations
        self._chain: int | None = None
        self._decoder, self._clock = ImageDecoder(), FrameClock(problems)
        self._calibrated_for: tuple[Device, int, int] | None = None
        self._held: deque[tuple[float, Frame, bytes]] = deque(maxlen=_MAX_HELD)
        self._backlog = Backlog()
        self._answers: deque[float] = deque()
        self._sample_ns, self._sampled_at = 0, -math.inf
        self._wants_restart, self._resume_at = False, 0.0
        self._published_ns = self._ended_ns = 0
        """The newest frame given to the graph, and the last one of its previous run."""

    @property
    def rate(self) -> float:
        """Attitudes a second."""
        return len(self._answers) / _RATE_WINDOW

    def connect(self, device: Device) -> None:
        if self._calibrated_for is None or self._calibrated_for[0] != device:
            self._end_learning()
            self._calibrated_for, self.origin, self.notice = None, "typical", ""
            self._held.clear()
            if self.takes:  # this phone's samples do not belong with the last one's frames
                self.takes.end()
        self.device = device
        logger.info("%s connected", device.name)

    def disconnect(self) -> None:
        if self.device is not None:
            logger.info("%s disconnected", self.device.name)
        self.device = None
        if self.learning:
            self.learning.save()
        self.stop_calibrating("The connection dropped; calibrate again.")

    def add_sample(self, sample: ImuSample) -> None:
        self._sample_ns, self._sampled_at = sample.stamp_ns, time.monotonic()
        self._graph.publish_sample(sample)
        if self.takes:
            self.takes.add_sample(sample)
        if self.waving:
            self.waving.calibrator.add_sample(sample)
        self._release()

    def add_frame(self, stamp_ns: int, jpeg: bytes) -> None:
        """Raises `GyrolessError` for anything but a JPEG of a usable size."""
        if not jpeg.startswith(b"\xff\xd8"):
            raise GyrolessError("a frame is not a JPEG; send JPEG images")
        frame = Frame(stamp_ns, self._decoder.compressed(jpeg))
        height, width = frame.image.shape
        if max(width, height) > MAX_IMAGE_SIDE:
            raise GyrolessError(f"a frame is {width}x{height}; lower the phone's resolution")
        if self.device is None or not self._clock.accept(stamp_ns):
            return
        self.received += 1
        if self._calibrated_for != (self.device, width, height):
            self._calibrated_for = self.device, width, height
            self.stop_calibrating("The picture changed its size; calibrate again.")
            self._use(*self._calibrations.find(self.device, width, height))
        if not self._wants_restart and time.monotonic() >= self._resume_at:
            self._held.append((time.monotonic(), frame, jpeg))
        self._release()
        if self.waving:
            self.waving.calibrator.add_frame(frame)

    def add_attitude(self, attitude: Attitude) -> None:
        self._backlog.answer(attitude.stamp_ns, time.monotonic())
        self._answers.append(time.monotonic())
        self.estimated += 1
        if self.learning and attitude.stamp_ns > self._ended_ns:
            self.learning.add(attitude)
            if self.learning.is_known and self.origin == "typical":
                self.origin = "learnt"
                logger.info("learnt a focal length of %.0f px", self.learning.latest.camera.focal)
        zero, is_guessed = self.view.zero_yaw, attitude.status == Status.NO_GRAVITY
        view = self.view.follow(attitude.stamp_ns, attitude.world_from_camera, is_guessed)
        if zero is None and self.view.zero_yaw is not None:
            self._graph.publish_zero_yaw(self.view.zero_yaw)
        self.markers.add_attitude(attitude)
        self.on_attitude(attitude, view)
        self._release()

    def add_pose(self, pose: RelativePose) -> None:
        if pose.chain != self._chain:  # the graph has been reset, perhaps by its own service
            self._chain, self.view = pose.chain, ViewFrame()
        self.markers.add_pose(pose)

    def tap(self, stamp_ns: int, across: float, down: float) -> None:
        """Handles a tap on the frame with this stamp, at these fractions of its size."""
        if self.calibration is not None:
            camera, readout_time = self.calibration.camera, self.calibration.readout_time
            pixel = np.array([[across * camera.width, down * camera.height]]) - 0.5
            row_ns = stamp_ns + round((down - 0.5) * readout_time * 1e9)
            self.markers.tap(row_ns, camera.rays(pixel)[0])

    def zero_yaw(self) -> None:
        """Sets the displayed yaw to zero. The scale, the markers and the take are not affected."""
        self.view.zero_yaw = None

    def reset(self) -> None:
        if self.learning and self.learning.is_known and self.origin == "learnt":
            self.calibration = self.learning.latest
        self._end_learning()
        self._wants_restart = self.calibration is not None
        self._held.clear()

    def calibrate(self) -> None:
        if self.waving is None and self.device and self.calibration:
            size = self.calibration.camera.width, self.calibration.camera.height
            hint = typical_calibration(*size, self.device.upright_at).mounting.camera_from_imu
            camera = self._calibrations.given_camera(*size)
            given = self._calibrations.given_accelerometer
            calibrator = Calibrator(camera, hint, problems=self.problems, accelerometer=given)
            self.waving, self.notice = Waving(calibrator), ""
            logger.info("calibrating. %s", self.waving.advice)

    def stop_calibrating(self, notice: str = "") -> None:
        if self.waving is not None:
            self.waving.close()
            self.waving, self.notice = None, notice
            logger.info("%s", notice or "calibration cancelled")

    async def run(self) -> None:
        """Runs the periodic work until it is cancelled, and then completes the recording."""
        try:
            while True:
                await asyncio.sleep(_TICK_SECONDS)
                self._release()
                self._follow_waving()
        finally:
            self.stop_calibrating()
            self._end_learning()
            if self.takes:
                self.takes.end()

    def _use(self, calibration: Calibration, origin: str) -> None:
        self._end_learning()
        self.calibration, self.origin = calibration, origin
        camera = calibration.camera
        logger.info(
            "using the %s calibration: %dx%d, focal length %.0f px",
            *(origin, camera.width, camera.height, camera.focal),
        )
        self.reset()

    def _end_learning(self) -> None:
        if self.learning:
            self.learning.save()
        self.learning = None

    def _release(self) -> None:
        now = time.monotonic()
        while self._answers and self._answers[0] < now - _RATE_WINDOW:
            self._answers.popleft()
        if self.calibration is None:
            return
        if self._wants_restart and (self._backlog.is_idle(now) or not self._graph.has_estimator):
            self._wants_restart, self._resume_at = False, now + _SETTLING_SECONDS
            self.view = ViewFrame()
            self.markers.clear("tracking has started again")
            self._graph.start_afresh(self.calibration)
            if self._calibrated_for:
                store = self._calibrations if self.origin in ("typical", "learnt") else None
                device, self._ended_ns = self._calibrated_for[0], self._published_ns
                self.learning = Learning(device, self.calibration, store, self.problems)
            if self.takes:
                self.takes.end()
        if self._graph.is_resetting():
            self._resume_at = now + _SETTLING_SECONDS
            self._held.clear()
        offset_ns = round(self.calibration.mounting.time_offset * 1e9)
        while self._held:
            arrived_at, frame, jpeg = self._held[0]
            is_due = now - min(arrived_at, self._sampled_at) > _SAMPLE_TIMEOUT
            if self._sample_ns <= frame.stamp_ns + offset_ns and not is_due:
                return
            is_graph_busy = self._graph.has_estimator and not self._backlog.has_room(now)
            if is_graph_busy and len(self._held) == 1:
                return
            self._held.popleft()
            if is_graph_busy:
                self.problems.report(
                    "frames dropped",
                    "dropping frames to keep up; free some CPU, or use composed:=true",
                )
                continue
            if self._graph.has_estimator:
                self._backlog.add(frame.stamp_ns, now)
            self._published_ns = frame.stamp_ns
            self._graph.publish_frame(frame, self.calibration.camera)
            if self.takes:
                self.takes.add_frame(frame.stamp_ns, jpeg, self.calibration)

    def _follow_waving(self) -> None:
        if self.waving is None or self.device is None:
            return
        try:
            advice, result = self.waving.advice, self.waving.poll()
        except Exception as error:  # no error of the solver may stop the stream
            self.stop_calibrating(f"Calibration failed: {error}")
            return
        if result is None:
            if self.waving.advice != advice:
                logger.info("%s", self.waving.advice)
            return
        try:
            logger.info("saved %s", self._calibrations.remember(self.device, result.calibration))
            self.stop_calibrating("Calibrated, and remembered for this phone.")
        except GyrolessError as error:
            self.stop_calibrating(f"Calibrated, but not remembered: {error}")
        self._use(result.calibration, "measured")
