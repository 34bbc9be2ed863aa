"""A part of the reconstruction, as all formats export it.

It has only the observations inside the exported images, and their reprojection errors there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms, unit
from gyroless_ros.refine.export.lens import ExportedLens
from gyroless_ros.refine.reconstruction import Part, View


@dataclass(frozen=True, eq=False)
class Shot:
    """A view, and its exported image."""

    view: View
    number: int
    """The image's number, counted from 1 in order of time over all the parts."""
    name: str
    point_rows: Array
    pixels: Array
    """(N, 2) in the exported image. Its first pixel's centre is (0, 0)."""


@dataclass(frozen=True, eq=False)
class Model:
    shots: tuple[Shot, ...]
    points: Array
    errors: Array
    """(P,) the mean distance in pixels from each point's projections to its observations."""
    track_lengths: Array
    colour_sums: Array
    """(P, 3) RGB. `write_images` adds each observation's colour."""

    @property
    def colours(self) -> Array:
        return np.rint(self.colour_sums / self.track_lengths[:, None]).astype(np.uint8)

    @property
    def positions(self) -> Array:
        return np.array([shot.view.position for shot in self.shots])


def models_of(parts: Sequence[Part], lens: ExportedLens) -> list[Model]:
    views = sorted((view for part in parts for view in part.views), key=lambda one: one.stamp_ns)
    numbers = {view: number for number, view in enumerate(views, 1)}
    return [_model_of(part, lens, numbers) for part in parts]


def mean_error(models: Sequence[Model]) -> float | None:
    """Returns the mean reprojection error over the points, as in COLMAP, or None if empty."""
    count = sum(len(model.points) for model in models)
    return sum(float(model.errors.sum()) for model in models) / count if count else None


def _model_of(part: Part, lens: ExportedLens, numbers: dict[View, int]) -> Model:
    points = np.asarray(part.points, float).reshape(-1, 3)
    lengths, error_sums, observations = np.zeros(len(points), int), np.zeros(len(points)), []
    for view in part.views:
        pixels, is_kept = lens.observed(view)
        rows = np.asarray(view.point_rows, int)
        in_camera = (points[rows] - view.position) @ view.world_from_camera
        is_kept &= in_camera[:, 2] > 0  # COLMAP projects only points in front of the camera
        rows, pixels = rows[is_kept], pixels[is_kept]
        if len(rows):
            lengths[rows] += 1
            error_sums[rows] += norms(lens.camera.project(unit(in_camera[is_kept])) - pixels)
        observations.append((rows, pixels))

    is_kept = lengths >= 2
    new_rows, shots = np.cumsum(is_kept) - 1, []
    # JPEG is far smaller and quicker, but would alter pixels that are otherwise as recorded.
    suffix = "jpg" if lens.is_resampled else "png"
    for view, (rows, pixels) in zip(part.views, observations, strict=True):
        number, stays = numbers[view], is_kept[rows]
        name = f"{number:06d}_{view.stamp_ns}.{suffix}"
        shots.append(Shot(view, number, name, new_rows[rows[stays]], pixels[stays]))
    errors = error_sums[is_kept] / lengths[is_kept]
    return Model(
        tuple(shots), points[is_kept], errors, lengths[is_kept], np.zeros((len(errors), 3))
    )
