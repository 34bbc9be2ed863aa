"""What EuRoC and TUM RGB-D share: image files, and a table that lists them."""

from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.limits import MAX_IMAGE_BYTES
from gyroless_ros.io.files import reading
from gyroless_ros.io.formats.base import Recording, Request, StoredFrame
from gyroless_ros.io.table import Table


class ImageFolder(Recording):
    def __init__(self, request: Request, folder: Path, index: Table, images: Path) -> None:
        super().__init__(request, folder)
        if index.width < 2:
            raise index.missing("filename")
        self._index, self._images = index, images

    @cached_property
    def frame_count(self) -> int:  # type: ignore[override]
        return sum(1 for _ in self._index.rows())

    def stored_frames(self) -> Iterator[StoredFrame]:
        column = self._index.find("filename", "file", "image", "path")
        if column is None:
            column = 0 if self._index.time_column else 1
        for stamp_ns, cells in self._index.stamped_rows():
            name = cells[column].strip().replace("\\", "/") if column < len(cells) else ""
            yield stamp_ns, partial(self._read, name)

    def _read(self, name: str, decoder: ImageDecoder) -> Array:
        path = self._images / name
        try:
            with reading(path, MAX_IMAGE_BYTES), path.open("rb", buffering=0) as file:
                data = file.read()
        except (GyrolessError, ValueError):  # ValueError means a zero byte in the name
            if "\0" not in name and path.exists():
                raise
            raise GyrolessError(
                f"{self._index.path} lists {name!r}, which is absent; copy the recording again"
            ) from None
        try:
            return decoder.compressed(data)
        except GyrolessError as error:
            raise GyrolessError(f"{path}: {error}") from None
