"""Draws a world of rectangles through a distorting lens and a rolling shutter.

Where a ray meets a face, let u and v in [0, 1] be the place on the face and w the inverse range.
Then (u·w, v·w, w) is linear in the ray, so it is computed only at the corners of small cells of
the image, each row of them at its own time, and interpolated inside. The unit of work is a
*patch*: one face in one cell.
"""

from collections.abc import Callable
from functools import lru_cache

import cv2
import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, cross, norms, unit
from gyroless_ros.simulation.world import LEVELS, Atlas, World

CameraPath = Callable[[Array], tuple[Array, Array]]
"""From times (N,) in seconds to `world_from_camera` (N, 3, 3) and positions (N, 3)."""

_CULLING_STRIDE = 4  # cells per side in the first pass, which only finds the faces in sight
_REMAP_ROWS = 32766


class Renderer:
    def __init__(self, world: World, camera: Camera, readout_time: float = 0.0) -> None:
        self._world, self._camera = world, camera
        # Interpolating over about a degree keeps lens distortion true to 0.03 px.
        self._cell = cell = 8 if camera.focal > 300 else 4
        self._rows, self._columns = -(-camera.height // cell), -(-camera.width // cell)
        ys, xs = np.arange(self._rows + 1) * cell - 0.5, np.arange(self._columns + 1) * cell - 0.5
        self._rays = _grid_rays(camera, xs, ys).transpose(0, 2, 1).astype(np.float32)
        self._delays = (ys - (camera.height - 1) / 2) / max(camera.height - 1, 1) * readout_time
        self._centre_rays = _grid_rays(camera, xs[:-1] + cell / 2, ys[:-1] + cell / 2)
        self._centre_pixels = camera.project(self._centre_rays.reshape(-1, 3))
        self._culling_rows = np.r_[0 : self._rows : _CULLING_STRIDE, self._rows]
        columns = np.r_[0 : self._columns : _CULLING_STRIDE, self._columns]
        self._culling_rays = self._rays[self._culling_rows][:, :, columns]
        inside = (np.arange(cell) + 0.5) / cell
        self._bilinear = np.kron(*[np.array([1 - inside, inside], np.float32)] * 2)

        self._corners = np.array([face.corner for face in world.faces], float)
        edges = np.array([(face.across, face.down) for face in world.faces], float)
        self._axes = edges / norms(edges)[..., None] ** 2
        self._normals = unit(cross(edges[:, 0], edges[:, 1]))  # away from the viewer
        kinds = np.array([face.kind for face in world.faces])
        self._moves = kinds == "mover"
        # Floors and ceilings hide nothing. Ranking them further off than they are lets whatever
        # stands on them keep its smooth edge.
        is_level = np.isin(kinds, ["floor", "boards", "ceiling", "road", "sky"])
        self._rank = np.where(is_level, 0.9, 1).astype(np.float32)
        self._atlas = Atlas(world, density=min(camera.focal, 600) / world.nearest)

    def render(self, path: CameraPath, time: float, exposure: float = 0.0) -> Array:
        """The uint8 image whose middle row is exposed for `exposure` seconds about `time`."""
        rotations, positions = path(time + np.r_[self._delays, -exposure / 2, 0, exposure / 2])
        faces, cells, corners = self._patches(time, rotations[:-3], positions[:-3])
        values = self._shade(faces, corners)
        image = self._composite(cells, values, corners, self._rank[faces])
        if exposure > 0:
            flow = self._flow(faces, cells, corners, rotations[-3:], positions[-3:], time, exposure)
            image = _smear(image, flow)
        return image[: self._camera.height, : self._camera.width]

    def _mover_offset(self, time: float) -> Array:
        return self._world.mover_offset(time) if self._world.mover_offset else np.zeros(3)

    def _patches(self, time: float, rotations: Array, positions: Array) -> tuple[Array, ...]:
        """Face, cell and (3, N, 4) corner values of each patch in sight, in order of cell."""
        origins = self._corners + self._moves[:, None] * self._mover_offset(time)
        clearance = (origins * self._normals).sum(axis=1) - positions @ self._normals.T
        faces = np.flatnonzero(clearance.min(axis=0) > 1e-4)

        def at_corners(faces: Array, rows: Array | slice, rays: Array) -> Array:
            w = self._normals[faces] / clearance[rows][:, faces, None]
            foot = np.einsum(
                "fak,rfk->raf", self._axes[faces], positions[rows, None] - origins[faces]
            )
            uv = self._axes[faces].transpose(1, 0, 2) + foot[..., None] * w[:, None]
            linear = np.concatenate([uv, w[:, None]], axis=1).reshape(len(w), -1, 3)
            values = (linear @ rotations[rows]).astype(np.float32) @ rays
            return values.reshape(len(w), 3, len(faces), rays.shape[2])

        coarse = at_corners(faces, self._culling_rows, self._culling_rays)
        faces = faces[_in_sight(coarse, self._rank[faces]).any(axis=(0, 2))]
        fine = at_corners(faces, slice(None), self._rays)
        seen = _in_sight(fine, self._rank[faces]).transpose(0, 2, 1)
        cells, local = np.divmod(np.flatnonzero(seen), max(len(faces), 1))
        row, column = np.divmod(cells, self._columns)
        plane = len(faces) * (self._columns + 1)
        first = row * 3 * plane + local * (self._columns + 1) + column
        steps = np.arange(3)[:, None, None] * plane + np.array([0, 1, 3 * plane, 3 * plane + 1])
        return faces[local], cells, fine.take(first[:, None] + steps)

    def _shade(self, faces: Array, corners: Array) -> Array:
        """The texture at every pixel of every patch: (N, pixels per cell)."""
        w = np.maximum(corners[2], 1e-6)
        maps = []
        for axis in (0, 1):
            per_pixel = _slope(corners[axis] / w) / self._cell * self._atlas.sizes[faces, axis, 0]
            level = np.minimum(np.log2(np.maximum(per_pixel, 1)) + 0.6, LEVELS - 1).astype(int)
            size, start = (
                table[faces, axis, level].astype(np.float32)[:, None]
                for table in (self._atlas.sizes, self._atlas.starts)
            )
            maps.append((corners[axis] * size + (start - 0.5) * corners[2]) @ self._bilinear)
        w = np.maximum(corners[2] @ self._bilinear, np.float32(1e-6))
        x, y = (np.divide(each, w, out=each) for each in maps)
        values = np.empty(w.shape, np.uint8)
        for first in range(0, len(w), _REMAP_ROWS):
            part = slice(first, first + _REMAP_ROWS)
            cv2.remap(self._atlas.image, x[part], y[part], cv2.INTER_LINEAR, values[part])
        return values

    def _composite(self, cells: Array, values: Array, corners: Array, rank: Array) -> Array:
        """Where patches share a cell, each pixel goes to the nearest, by the area they cover."""
        image = np.zeros((self._rows * self._columns, self._cell**2), np.uint8)
        image[cells] = values
        layers = np.bincount(cells)[cells]
        for count in np.unique(layers[layers > 1]):
            chosen = np.flatnonzero(layers == count).reshape(-1, count).T
            u, v, w = corners[:, chosen]
            edges = np.stack([u, w - u, v, w - v])
            pixels_inside = edges * (self._cell / (_slope(edges) + 1e-12))[..., None]
            cover = np.clip((pixels_inside @ self._bilinear).min(axis=0) + 0.5, 0, 1)
            inverse_depths = (w * rank[chosen, None]) @ self._bilinear
            hidden = (cover * (inverse_depths > inverse_depths[:, None])).sum(axis=1)
            share = np.maximum(np.minimum(cover, 1 - hidden), 1e-6)
            mixed = (share * values[chosen]).sum(axis=0) / share.sum(axis=0)
            image[cells[chosen[0]]] = mixed + 0.5
        rows_of_cells = image.view(f"u{self._cell}").reshape(self._rows, self._columns, self._cell)
        return rows_of_cells.transpose(0, 2, 1).reshape(self._rows * self._cell, -1).view(np.uint8)

    def _flow(
        self,
        faces: Array,
        cells: Array,
        corners: Array,
        rotations: Array,
        positions: Array,
        time: float,
        exposure: float,
    ) -> Array:
        """Pixels that each cell's content travels between the first and last of three poses."""
        inverse_depths = np.zeros(self._rows * self._columns)
        inverse_depths[cells] = np.maximum(corners[2, :, 0] + corners[2, :, 3], 0) / 2
        travel = np.tile(positions[2] - positions[0], (len(inverse_depths), 1))
        moved = self._mover_offset(time + exposure / 2) - self._mover_offset(time - exposure / 2)
        travel[cells[self._moves[faces]]] -= moved
        turn = rotations[0].T @ rotations[2]
        rays = (
            self._centre_rays.reshape(-1, 3) @ turn
            - (inverse_depths[:, None] * travel) @ rotations[1]
        )
        flow = self._camera.project(rays) - self._centre_pixels
        return flow.reshape(self._rows, self._columns, 2).astype(np.float32)


def _grid_rays(camera: Camera, xs: Array, ys: Array) -> Array:
    pixels = np.stack(np.meshgrid(xs, ys), axis=-1)
    return camera.rays(pixels.reshape(-1, 2)).reshape(len(ys), len(xs), 3)


def _slope(corners: Array) -> Array:
    """How much a quantity given at the four corners of a cell changes per cell."""
    rising, falling = corners[..., 3] - corners[..., 0], corners[..., 1] - corners[..., 2]
    return np.sqrt((rising * rising + falling * falling) / 2)


def _over_cells(combine: np.ufunc, at_corners: Array) -> Array:
    columns = combine(at_corners[:-1], at_corners[1:])
    return combine(columns[..., :-1], columns[..., 1:])


def _in_sight(values: Array, rank: Array) -> Array:
    """(row, face, column): which faces reach into a cell and are not wholly hidden there."""
    u, v, w = values.transpose(1, 0, 2, 3)
    beyond = np.zeros(w.shape, np.uint8)
    for outside in (u < 0, u > w, v < 0, v > w, w <= 0):
        beyond += beyond + outside.view(np.uint8)  # one bit for each edge
    reaches = _over_cells(np.bitwise_and, beyond) == 0
    fills = _over_cells(np.bitwise_or, beyond) == 0
    inverse_depths = w * rank[:, None]
    covering = _over_cells(np.minimum, inverse_depths) * fills
    backdrop = covering.max(axis=1, keepdims=True, initial=0)
    return reaches & (_over_cells(np.maximum, inverse_depths) >= backdrop)


def _smear(image: Array, cell_flow: Array) -> Array:
    """Averages along the flow. Each pass doubles the number of taps.

    Taps lie on whole pixels, which is fast, and in opposite pairs, so rounding shifts nothing.
    """
    reach = float(np.abs(cell_flow).max()) / 4
    if reach <= 0.5:
        return image
    height, width = image.shape
    flow, pixels = cv2.resize(cell_flow, (width, height)), _pixel_grid(width, height)
    for halvings in range(int(np.clip(np.ceil(np.log2(reach / 0.8)), 1, 5))):
        offset = cv2.addWeighted(flow, 0.25 / 2**halvings, flow, 0, 0, dtype=cv2.CV_16S)
        ahead, behind = (
            cv2.remap(image, where, None, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)
            for where in (pixels + offset, pixels - offset)
        )
        image = cv2.addWeighted(ahead, 0.5, behind, 0.5, 0)
    return image


@lru_cache(maxsize=2)
def _pixel_grid(width: int, height: int) -> Array:
    return np.stack(np.meshgrid(np.arange(width), np.arange(height)), axis=-1).astype(np.int16)
