"""Recording what the graph is given, so that a replay gives the same result."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import Calibration, ImuSample
from gyroless_ros.io.euroc_writer import EurocWriter

logger = logging.getLogger(__name__)

_LEAD_NS = 1_000_000_000  # the first frame of a take is levelled by the samples before it


class Takes:
    """A recording has one calibration and no resets, so each fresh start begins a new one.

    The first is `folder` itself, and the others are `take2`, `take3` and so on inside it.
    """

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise GyrolessError(f"{folder} is a file; give record:= a new folder")
        EurocWriter(folder, None).discard()  # a folder that will not do is refused at once
        self.fault: str | None = None
        self._folder, self._count = folder, 0
        self._writer: EurocWriter | None = None
        self._lead: deque[ImuSample] = deque()

    def add_sample(self, sample: ImuSample) -> None:
        self._lead.append(sample)
        while abs(sample.stamp_ns - self._lead[0].stamp_ns) > _LEAD_NS:
            self._lead.popleft()
        if self._writer is not None:
            with self._writing():
                self._writer.add_sample(sample)

    def add_frame(self, stamp_ns: int, jpeg: bytes, calibration: Calibration) -> None:
        if self.fault:
            return
        with self._writing():
            if self._writer is None:
                self._count += 1
                self._writer = EurocWriter(self._path, calibration)
                for sample in self._lead:
                    self._writer.add_sample(sample)
            self._writer.add_encoded_frame(stamp_ns, jpeg)

    def end(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with self._writing():
                writer.close()
                logger.info("recorded %s", self._path)

    @property
    def _path(self) -> Path:
        return self._folder if self._count == 1 else self._folder / f"take{self._count}"

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """A full disk ends the recording, and not the stream."""
        try:
            yield
        except (OSError, GyrolessError) as error:
            self.fault = f"the recording has stopped ({error}); free some space and launch again"
            logger.error(self.fault)
            writer, self._writer = self._writer, None
            if writer is not None:
                with suppress(OSError, GyrolessError):
                    writer.close()
