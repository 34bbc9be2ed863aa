"""Runs the estimator on live sensors. Any thread may add data, or ask for the pose."""

import operator
import threading
from collections.abc import Callable
from types import TracebackType
from typing import Any

import numpy as np

from gyroless_ros.core.arguments import check_flag, check_number, refusal
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.accelerometer import is_usable
from gyroless_ros.core.inputs.arguments import check_frame, check_sample, check_wheel_sample
from gyroless_ros.core.inputs.frames import check_fit, time_jumped
from gyroless_ros.core.inputs.images import checked_image
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.waiting import WaitingRoom
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.pipeline import Pipeline
from gyroless_ros.core.prediction import Predictor
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.values import Attitude, Calibration, Frame, ImuSample, WheelSample

_MOST_BEHIND = 4  # the queue may grow by this many frames while the worker is busy
# The worker ends after this idle time, so that a stream that is never closed leaves no thread.
_IDLE_S = 1.0


class Stream:
    """A `Pipeline` on a thread of its own, with the queues that live sensors need.

    If no input is later than `max_delay`, the frames get the same attitudes as from `track`.
    """

    def __init__(
        self,
        calibration: Calibration,
        method: str | Preset = "full",
        parameters: Parameters | None = None,
        compass: bool = False,
        mask: Array | None = None,
        mapping: bool = False,
        saved_map: Map | None = None,
        *,
        on_attitude: Callable[[Attitude], object] | None = None,
        max_delay: float = 0.5,
        always_wait: bool = False,
        drop_frames: bool = False,
        history: float = 10.0,
    ) -> None:
        """The first seven arguments are those of `Pipeline`.

        `on_attitude` is called with each frame's attitude, on the stream's thread. One sensor may
        deliver up to `max_delay` seconds later than another, or that far out of order. With
        `always_wait`, every frame waits that long. If frames come too fast, `add_frame` blocks, or
        drops some if `drop_frames` is set. Past poses are kept for `history` seconds.
        """
        options = method, parameters, compass, mask, mapping, saved_map
        self._pipeline = Pipeline(calibration, *options)
        if on_attitude is not None and not callable(on_attitude):
            raise refusal("on_attitude", "a function that takes an Attitude", on_attitude)
        check_number("max_delay, in seconds,", max_delay, 0, 10)
        check_number("history, in seconds,", history, 0, 3600)
        check_flag("always_wait", always_wait)
        check_flag("drop_frames", drop_frames)
        self._camera, self._on_attitude, self._drops = calibration.camera, on_attitude, drop_frames
        self._predictor = Predictor(history)
        self._estimating = threading.Lock()
        """Guards the pipeline and changes to the predictor. Adding data never takes this lock."""
        self._changed = threading.Condition()
        """Guards the attributes below. It is never held during a step of the pipeline."""
        self._room = WaitingRoom(max_delay, calibration.mounting.time_offset, bool(always_wait))
        self._worker: threading.Thread | None = None
        self._is_busy = self._is_closed = self._is_abandoned = self._has_fitted = False
        self._behind = 0
        self._error: BaseException | None = None
        self._trace: TracebackType | None = None

    def add_frame(self, frame: Frame) -> None:
        """Add a frame. The image is copied, so the caller may reuse its buffer at once."""
        check_frame(frame)
        stamp_ns = _nanoseconds("a Frame's stamp_ns", frame.stamp_ns)
        image = checked_image(np.array(frame.image, order="C"))
        # Later images of the wrong shape do not raise: the pipeline drops and counts them.
        if not self._has_fitted:
            check_fit(image, self._camera)
            self._has_fitted = True
        with self._changed:
            self._check_open()
            if self._behind >= _MOST_BEHIND:
                self._make_room()
            self._behind += self._room.is_ready
            self._room.add_frame(Frame(stamp_ns, image))
            self._wake()

    def add_sample(self, sample: ImuSample | WheelSample) -> None:
        """Add a sample of the accelerometer or of the wheels. This never blocks."""
        if isinstance(sample, WheelSample):
            self.add_wheels(sample)
            return
        check_sample(sample)
        stamp_ns, (x, y, z), _ = sample
        stamp_ns = _nanoseconds("an ImuSample's stamp_ns", stamp_ns)
        copy = ImuSample(stamp_ns, (float(x), float(y), float(z)))
        with self._changed:
            self._check_open()
            if is_usable(copy, self._room.problems):
                self._room.add_sample(copy)
                self._wake()

    def add_wheels(self, sample: WheelSample) -> None:
        """Add a sample of the wheels. This never blocks."""
        if not isinstance(sample, WheelSample):
            remedy = "give WheelSample(stamp_ns, forward_speed, yaw_rate)"
            raise refusal("a sample of the wheels", "a WheelSample", sample, remedy)
        check_wheel_sample(sample)
        stamp_ns = _nanoseconds("a WheelSample's stamp_ns", sample.stamp_ns)
        with self._changed:
            self._check_open()
            if self._pipeline.has_window:
                self._room.add_sample(WheelSample(stamp_ns, *map(float, sample[1:])))
                self._wake()
            else:
                message = "this method does not use wheel odometry; 'full' and 'hybrid' do"
                self._room.problems.report("wheels not used", message)

    def pose_at(self, stamp_ns: int) -> Attitude | None:
        """Return the pose at a stamp of the camera's clock, interpolated or predicted if needed.

        The result is None before the first pose, before the stored `history`, and more than a
        second after a frame.
        """
        self._check_sound()
        return self._predictor.at(_nanoseconds("stamp_ns", stamp_ns))

    @property
    def latest(self) -> Attitude | None:
        """The attitude of the newest frame that has been processed."""
        self._check_sound()
        return self._predictor.newest

    @property
    def problems(self) -> Problems:
        """A copy of what was wrong with the input so far."""
        found = Problems(log=False)
        for part in (self._room.problems, self._pipeline.problems):
            found.counts.update(dict(part.counts))  # the copy is atomic, so it needs no lock
            found.messages.update(dict(part.messages))
        return found

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until every frame that is ready has been processed. False if the time ran out."""
        if timeout is not None:
            check_number("the timeout, in seconds,", timeout, 0, threading.TIMEOUT_MAX)
        with self._changed:
            self._check_not_worker()
            is_done = self._changed.wait_for(self._is_idle, timeout)
        self._check_sound()
        return is_done

    def flush(self) -> None:
        """Process every frame so far with the samples that have come, and wait until done."""
        with self._changed:
            self._check_not_worker()
            self._room.hurry()
            self._wake()
        self.wait()

    def close(self) -> None:
        """Flush, and end the thread. The poses, the problems and the map can still be read."""
        with self._changed:
            self._is_closed = True
            self._room.hurry()
            self._wake()
            worker = self._worker
            self._changed.notify_all()
        if worker and worker is not threading.current_thread():
            worker.join()
        if not self._is_abandoned:
            self._check_sound()

    def __enter__(self) -> "Stream":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Close the stream. After an exception, such as Ctrl-C, waiting frames are discarded."""
        self._is_abandoned = error is not None
        self.close()

    def reset(self) -> None:
        """Start afresh at the next frame that is processed, and forget the poses."""
        with self._estimating:
            self._pipeline.reset()
            self._predictor.clear()

    def current_map(self) -> Map:
        """See `Pipeline.current_map`. This method and the next two wait for a running step."""
        with self._estimating:
            return self._pipeline.current_map()

    def corrected_path(self) -> tuple[Array, Array]:
        with self._estimating:
            return self._pipeline.corrected_path()

    def hint(self, position: Array, heading: float) -> None:
        with self._estimating:
            self._pipeline.hint(position, heading)

    def _make_room(self) -> None:
        if self._drops:
            self._behind, count = 0, self._room.thin_out()
            if count:
                message = "dropping frames to keep up; lower the camera's rate or max_features"
                self._room.problems.report("frames dropped", message, count)
        elif self._worker is not threading.current_thread():
            self._changed.wait_for(
                lambda: self._behind < _MOST_BEHIND or self._is_closed or self._is_idle()
            )
            self._check_open()

    def _wake(self) -> None:
        if self._is_busy or not self._has_work():
            return
        if self._worker is None:
            worker = threading.Thread(target=self._work, name="gyroless stream", daemon=False)
            worker.start()
            self._worker = worker
        self._changed.notify_all()

    def _has_work(self) -> bool:
        return self._error is None and not self._is_abandoned and self._room.is_ready

    def _is_idle(self) -> bool:
        return not (self._is_busy or self._has_work())

    def _work(self) -> None:
        while pair := self._next():
            try:
                self._step(*pair)
            except BaseException as error:  # later calls raise it again, in the caller's thread
                self._trace, self._error = error.__traceback__, error

    def _next(self) -> tuple[Frame, list[ImuSample | WheelSample]] | None:
        with self._changed:
            self._is_busy, self._room.clock_shift = False, self._pipeline.clock_shift
            self._behind = max(self._behind - 1, 0) if self._has_work() else 0
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._has_work() or self._is_closed, _IDLE_S)
            if not self._has_work():
                self._worker = None
                return None
            self._is_busy = True
            return self._room.take()

    def _step(self, frame: Frame, samples: list[ImuSample | WheelSample]) -> None:
        with self._estimating:
            if (attitude := self._pipeline.step(frame, samples)) is None:
                return
            last = self._predictor.newest
            if last and time_jumped(last.stamp_ns, attitude.stamp_ns):
                self._predictor.clear()
            self._predictor.add(attitude)
        if self._on_attitude:
            self._on_attitude(attitude)

    def _check_sound(self) -> None:
        if self._error is not None:
            # Restore the original traceback, which would otherwise grow with every call.
            raise self._error.with_traceback(self._trace)

    def _check_open(self) -> None:
        self._check_sound()
        if self._is_closed:
            raise GyrolessError("this Stream is closed; make a new one")

    def _check_not_worker(self) -> None:
        if self._worker is threading.current_thread():
            raise GyrolessError("on_attitude cannot wait for its own Stream; use another thread")


def _nanoseconds(name: str, stamp: Any) -> int:
    """Convert a stamp to an int. A float with a fraction is refused, as it is probably seconds."""
    if isinstance(stamp, float) and stamp.is_integer():
        return int(stamp)
    try:
        return operator.index(stamp)
    except TypeError:
        wanted = "a whole number of nanoseconds"
        raise refusal(name, wanted, stamp, "give round(seconds * 1e9)") from None
