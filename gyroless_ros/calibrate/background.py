"""Solves for a calibration in the background, while a live stream continues."""

import multiprocessing
import signal
import time
from multiprocessing.pool import AsyncResult

from gyroless_ros.calibrate.calibrator import Calibrator
from gyroless_ros.calibrate.result import Result
from gyroless_ros.calibrate.solution import solve
from gyroless_ros.calibrate.verdict import Refusal
from gyroless_ros.core.arguments import refusal

_PAUSE = 2.0


class BackgroundSolver:
    """Solves a `Calibrator`'s data in another process.

    Solving takes seconds, and a thread would stall the tracker.
    """

    def __init__(self) -> None:
        # Ctrl-C reaches the whole process group. The worker ignores it, and `close` ends the
        # worker.
        self._pool = multiprocessing.get_context("spawn").Pool(
            1, signal.signal, (signal.SIGINT, signal.SIG_IGN)
        )
        self._solving: AsyncResult[Result | Refusal] | None = None
        self._source: Calibrator | None = None
        self._newest: object = None
        self._next_try = 0.0

    def poll(self, calibrator: Calibrator) -> Result | Refusal | None:
        """Returns the outcome of a finished attempt, or None.

        It never blocks, and it starts the next attempt when there are new frames.
        """
        if not hasattr(calibrator, "evidence"):
            raise refusal("the calibrator", "a Calibrator", calibrator)
        if self._solving is not None and self._solving.ready():
            solving, self._solving, self._next_try = self._solving, None, time.monotonic() + _PAUSE
            return solving.get() if calibrator is self._source else None
        is_due = self._solving is None and time.monotonic() >= self._next_try
        if is_due and calibrator.newest_ns != self._newest:
            self._source, self._newest = calibrator, calibrator.newest_ns
            self._solving = self._pool.apply_async(solve, (calibrator.evidence(),))
        return None

    def close(self) -> None:
        """Ends the worker process."""
        self._pool.terminate()
