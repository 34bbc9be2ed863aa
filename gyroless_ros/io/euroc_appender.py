"""A recording in EuRoC's layout that can be read at every moment while it grows."""

import errno
import os
from collections.abc import Iterable
from contextlib import ExitStack
from io import FileIO
from pathlib import Path

from gyroless_ros.core.values import Calibration, ImuSample
from gyroless_ros.io.euroc_writer import EurocWriter, sample_cells, table_row


class EurocAppender:
    """Appends live sensor data to a recording, so that killing the process loses nothing.

    The folder appears in one step, with the calibration, the first samples and the first frame.
    From then on nothing is buffered, and an image is complete before its row names it.
    """

    def __init__(
        self,
        folder: Path,
        calibration: Calibration,
        samples: Iterable[ImuSample],
        stamp_ns: int,
        jpeg: bytes,
    ) -> None:
        with EurocWriter(folder, calibration) as writer:
            for sample in samples:
                writer.add_sample(sample)
            writer.add_encoded_frame(stamp_ns, jpeg)
        sensors = folder / "mav0"
        self._images = sensors / "cam0" / "data"
        with ExitStack() as opening:
            self._frames = opening.enter_context(FileIO(sensors / "cam0" / "data.csv", "a"))
            self._samples = opening.enter_context(FileIO(sensors / "imu0" / "data.csv", "a"))
            self._files = opening.pop_all()

    def add_sample(self, sample: ImuSample) -> None:
        _append(self._samples, table_row(sample.stamp_ns, sample_cells(sample)))

    def add_frame(self, stamp_ns: int, jpeg: bytes) -> None:
        name = f"{stamp_ns}.jpg"
        (self._images / name).write_bytes(jpeg)
        _append(self._frames, table_row(stamp_ns, [name]))

    def close(self) -> None:
        self._files.close()


def _append(table: FileIO, row: str) -> None:
    """Writes the whole row or, on a full disk, none of it."""
    written = table.write(row.encode())
    if written < len(row):
        table.truncate(table.tell() - written)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
