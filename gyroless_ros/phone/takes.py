"""Recording what the graph is given, so that a replay gives the same result."""

import logging
import shlex
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import Calibration, ImuSample
from gyroless_ros.io.drafts import check_writable
from gyroless_ros.io.euroc_appender import EurocAppender
from gyroless_ros.io.takes import take_path

logger = logging.getLogger(__name__)

_LEAD_NS = 1_000_000_000  # the samples before a take's first frame give its initial tilt
_PAUSE_NS = 1_000_000_000


class Takes:
    """Records the stream as takes.

    A take has one calibration and no resets, so each restart of the graph begins a new take.

    A take begins at the first frame that has accelerometer samples near it, because no command can
    use frames alone.
    """

    def __init__(self, folder: Path) -> None:
        _check_is_new(folder)
        self.folder = folder
        self.fault: str | None = None
        self.seconds = 0.0
        """The length of the newest take, without its pauses."""
        self._count = self._frame_ns = 0
        self._writer: EurocAppender | None = None
        self._lead: deque[ImuSample] = deque()

    @property
    def name(self) -> str:
        """The name of the newest take, without the folders above the recording."""
        return str(take_path(Path(self.folder.resolve().name), max(self._count, 1)))

    def add_sample(self, sample: ImuSample) -> None:
        self._lead.append(sample)
        while abs(sample.stamp_ns - self._lead[0].stamp_ns) > _LEAD_NS:
            self._lead.popleft()
        if self._writer is not None:
            with self._writing():
                self._writer.add_sample(sample)

    def add_frame(self, stamp_ns: int, jpeg: bytes, calibration: Calibration) -> None:
        step_ns, self._frame_ns = stamp_ns - self._frame_ns, stamp_ns
        with self._writing():
            if self._writer is not None:
                self._writer.add_frame(stamp_ns, jpeg)
                self.seconds += step_ns * 1e-9 if 0 < step_ns < _PAUSE_NS else 0
            elif not self.fault and self._has_samples_beside(stamp_ns):
                self._count, self.seconds = self._count + 1, 0.0
                self._writer = EurocAppender(self._path, calibration, self._lead, stamp_ns, jpeg)
                logger.info("recording to %s; Ctrl-C ends it", self._path)

    def end(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with self._writing():
                writer.close()
                command = f"gyroless run {shlex.quote(str(self._path))} -o attitude.tum"
                logger.info("recorded %.0f s; to use it: %s", self.seconds, command)

    @property
    def _path(self) -> Path:
        return take_path(self.folder, self._count)

    def _has_samples_beside(self, stamp_ns: int) -> bool:
        return bool(self._lead) and abs(stamp_ns - self._lead[-1].stamp_ns) < _LEAD_NS

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Ends the recording after a write error, such as a full disk, but keeps the stream
        running.
        """
        try:
            yield
        except (OSError, GyrolessError) as error:
            self.fault = f"the recording has stopped ({error}); free some space and launch again"
            logger.error(self.fault)
            self.end()


def _check_is_new(folder: Path) -> None:
    """Refuses a path that is a file, a folder with contents, or not writable."""
    try:
        if folder.exists() and not folder.is_dir():
            raise GyrolessError(f"{folder} is a file; give record:= a new folder")
        if folder.exists() and any(folder.iterdir()):
            raise GyrolessError(
                f"{folder} is not empty, and is never overwritten; give record:= a new folder"
            )
    except OSError as error:
        raise GyrolessError(f"cannot record to {folder}: {error.strerror}") from None
    check_writable(folder)
