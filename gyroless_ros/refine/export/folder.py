"""Everything that `gyroless refine` puts in its folder."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.mask import fitted_mask
from gyroless_ros.io.calibration.learnt_file import deviations_of
from gyroless_ros.io.calibration.saving import save_calibration
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.trajectory import AttitudeWriter, BodyFrame
from gyroless_ros.refine.export.colmap import write_colmap
from gyroless_ros.refine.export.images import write_images
from gyroless_ros.refine.export.lens import ExportedLens, choose_lens
from gyroless_ros.refine.export.model import Model, models_of
from gyroless_ros.refine.export.page import write_page
from gyroless_ros.refine.export.ply import write_ply
from gyroless_ros.refine.export.transforms import write_transforms
from gyroless_ros.refine.reconstruction import Reconstruction

OWN_NAMES = re.compile(
    r"trajectory\.tum|calibration\.yaml|view\.html|images|masks|sparse"
    r"|transforms(_\d+)?\.json|points(_\d+)?\.ply",
    re.IGNORECASE,  # as on a memory card
)
"""Matches the name of every file and folder that `write_folder` may write."""


@dataclass(frozen=True)
class Exported:
    models: list[Model]
    lens: ExportedLens


def write_folder(
    folder: Path,
    reconstruction: Reconstruction,
    recording: Recording,
    frame: BodyFrame = "imu",
    mask: Array | None = None,
    progress: Callable[[str, int, int | None], None] = lambda step, done, total: None,
) -> Exported:
    """Writes all exports into an existing folder, such as one from `io.output.new_folder`."""
    calibration, parts = reconstruction.calibration, reconstruction.parts
    with AttitudeWriter(folder / "trajectory.tum", frame) as writer:
        for attitude in reconstruction.attitudes:
            writer.write(attitude)
    deviations = deviations_of(recording.calibration, reconstruction.correction)
    save_calibration(folder / "calibration.yaml", calibration, deviations)

    views = [view for part in parts for view in part.views]
    progress("writing the images", 0, len(views))
    lens = choose_lens(calibration, views)
    models, is_clear = models_of(parts, lens), fitted_mask(mask, calibration.camera)
    if is_clear is None and lens.has_gaps:
        is_clear = np.ones((calibration.camera.height, calibration.camera.width), bool)
    for done, _ in enumerate(write_images(folder, models, lens, recording, is_clear), 1):
        progress("writing the images", done, len(views))

    for index, model in enumerate(models):
        progress("writing the models", index, len(models))
        ending = f"_{index}" if index else ""
        ply = f"points{ending}.ply" if len(model.points) else None
        write_colmap(folder / "sparse" / str(index), model, lens)
        if ply:
            write_ply(folder / ply, model)
        transforms = folder / f"transforms{ending}.json"
        write_transforms(transforms, model, lens, ply, has_masks=is_clear is not None)
    write_page(folder / "view.html", recording.name, reconstruction, models, lens.camera)
    return Exported(models, lens)
