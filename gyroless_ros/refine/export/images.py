"""The keyframes' images and masks, written one at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.frames import is_resize
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.stamps import format_seconds
from gyroless_ros.refine.export.lens import ExportedLens, Resampler
from gyroless_ros.refine.export.model import Model, Shot

IMAGES, MASKS = "images", "masks"
_JPEG_OPTIONS = [cv2.IMWRITE_JPEG_QUALITY, 95]


def image_path(shot: Shot) -> str:
    return f"{IMAGES}/{shot.name}"


def mask_path(shot: Shot) -> str:
    """The image's whole name with .png added, as COLMAP's `mask_path` wants it."""
    return f"{MASKS}/{shot.name}.png"


def write_images(
    folder: Path,
    models: Sequence[Model],
    lens: ExportedLens,
    recording: Recording,
    is_clear: Array | None,
) -> Iterator[None]:
    """Writes the images, colours the points, and yields after each image.

    With `is_clear`, it also writes a mask for each image.
    """
    resampler = Resampler(lens) if lens.is_resampled else None
    whole_mask = None if is_clear is None else is_clear.astype(np.uint8) * 255
    for model, shot, image in _recorded_images(models, lens, recording):
        mask = whole_mask
        if resampler:
            sources = resampler.sources(shot.view)
            image = cv2.remap(image, sources, None, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
            if mask is not None:
                mask = cv2.remap(mask, sources, None, cv2.INTER_NEAREST)
        _write(folder / image_path(shot), image)
        if mask is not None:
            _write(folder / mask_path(shot), mask)
        columns, rows = np.floor(shot.pixels + 0.5).astype(int).T
        model.colour_sums[shot.point_rows] += np.atleast_3d(image)[rows, columns, ::-1]
        yield


def _recorded_images(
    models: Sequence[Model], lens: ExportedLens, recording: Recording
) -> Iterator[tuple[Model, Shot, Array]]:
    """Yields each shot's image, resized to the calibration's size as it was for the tracker."""
    waiting = defaultdict(list)
    for model in models:
        for shot in model.shots:
            waiting[shot.view.stamp_ns].append((model, shot))
    wanted = lens.recorded.camera.width, lens.recorded.camera.height
    for stamp_ns, image in recording.colour_frames(waiting) if waiting else ():
        size = image.shape[1], image.shape[0]
        if not is_resize(size, wanted):
            continue
        if size != wanted:
            method = cv2.INTER_AREA if size > wanted else cv2.INTER_LINEAR
            image = cv2.resize(image, wanted, interpolation=method)
        for model, shot in waiting.pop(stamp_ns, []):
            yield model, shot, image
        if not waiting:
            return
    if waiting:
        raise GyrolessError(
            f"the frame at {format_seconds(min(waiting))} s of {recording.path} can no longer be "
            "read; do not change the recording until the command ends"
        )


def _write(path: Path, image: Array) -> None:
    """Writes an image. It avoids `cv2.imwrite`, which does not report a full disk."""
    options = _JPEG_OPTIONS if path.suffix == ".jpg" else []
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix, image, options)[1].tobytes())
