"""The keyframes' images at the tracker's size. They are kept on disk, to save memory."""

import tempfile
from collections.abc import Iterator

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.feature_tracker import flow


class KeyframeImages:
    """Stores images in a temporary file.

    `working` has the arguments of `flow.scaled_down`. Add all images before reading any.
    """

    def __init__(self, working: tuple[int, int, int]) -> None:
        self.working = working
        self._shape: tuple[int, ...] = (1, 1)
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115

    def add(self, image: Array) -> None:
        small = flow.scaled_down(image, *self.working)
        self._shape = small.shape
        try:
            small.tofile(self._file)
        except OSError as error:
            raise GyrolessError(
                f"cannot keep the keyframes in {tempfile.gettempdir()} ({error}); set TMPDIR to a "
                "folder with more room"
            ) from None

    def __iter__(self) -> Iterator[Array]:
        self._file.seek(0)
        while (pixels := np.fromfile(self._file, np.uint8, np.prod(self._shape))).size:
            yield pixels.reshape(self._shape)

    def close(self) -> None:
        self._file.close()
