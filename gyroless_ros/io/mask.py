"""Reading a mask image."""

from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.limits import MAX_IMAGE_BYTES
from gyroless_ros.io.files import PathLike, reading


def read_mask(path: PathLike | None) -> Array | None:
    """Reads a mask image, or returns None if no path is given."""
    if not path:
        return None
    path = Path(path).expanduser()
    with reading(path, MAX_IMAGE_BYTES):
        data = path.read_bytes()
    try:
        return ImageDecoder(min_side=1).compressed(data)
    except GyrolessError:
        raise GyrolessError(f"cannot read the mask {path}; save it as a PNG") from None
