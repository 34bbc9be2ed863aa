"""Procedural textures, drawn in metres so that a scene looks the same at any resolution."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array, cross, unit
from gyroless_ros.simulation.world import Face

STYLES = ("furnished", "sparse", "repetitive", "organic")

_SHIFT = 4  # OpenCV draws with this many bits below the pixel
_LIGHT = unit(np.array([0.8, 0.45, -0.4]))
_Box = tuple[float, float, float, float]
"""Left, top, width and height in metres."""


class _Canvas:
    def __init__(self, face: Face, density: float, grey: float) -> None:
        self.width, self.height = face.size
        shape = [max(round(side * density), 4) for side in (self.height, self.width)]
        self.image = np.full(shape, int(grey), np.uint8)
        self._scale = np.array([shape[1] / self.width, shape[0] / self.height])

    def _fixed(self, points: Array) -> Array:
        return np.rint((points * self._scale - 0.5) * 2**_SHIFT).astype(np.int32)

    def _window(self, box: _Box) -> tuple[Array, Array]:
        corners = np.array([box[:2], np.add(box[:2], box[2:])])
        (left, top), (right, bottom) = np.maximum(np.rint(corners * self._scale), 0).astype(int)
        return self.image[top:bottom, left:right], np.array([left, top])

    def fill(self, box: _Box, grey: float, frame: float = 0.0, frame_grey: float = 40) -> None:
        if frame:
            self.fill(box, frame_grey)
            box = (box[0] + frame, box[1] + frame, box[2] - 2 * frame, box[3] - 2 * frame)
        self._window(box)[0][:] = int(grey)

    def scatter(
        self,
        rng: np.random.Generator,
        box: _Box,
        per_m2: float,
        largest: float,
        greys: Sequence[float],
    ) -> None:
        """Overlapping quadrilaterals from 1.5 cm up to `largest`: corners at every scale."""
        count = rng.poisson(per_m2 * box[2] * box[3])
        radii = np.sort(_power_law(rng, 0.015, largest, count))[::-1]
        angles = (
            (np.arange(4) + rng.uniform(0, 0.8, (count, 4)) + rng.random((count, 1))) * np.pi / 2
        )
        centres = box[:2] + rng.random((count, 1, 2)) * box[2:]
        outlines = centres + radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], -1)
        shades = rng.uniform(greys[0], greys[1], count).tolist()
        window, origin = self._window(box)
        if window.size:
            points = self._fixed(outlines) - (origin << _SHIFT).astype(np.int32)
            for outline, grey in zip(points, shades, strict=True):
                cv2.fillConvexPoly(window, outline, grey, cv2.LINE_AA, _SHIFT)

    def discs(self, centres: Array, radii: Array, greys: Array) -> None:
        sizes = np.rint(radii * self._scale[0] * 2**_SHIFT).astype(int).tolist()
        for centre, size, grey in zip(self._fixed(centres).tolist(), sizes, greys, strict=True):
            cv2.circle(self.image, tuple(centre), size, float(grey), -1, cv2.LINE_AA, _SHIFT)

    def finish(self, rng: np.random.Generator, grain: float, light: float) -> Array:
        """Multiplies by uneven lighting, and by a grain of the given contrast at each scale."""
        shading = np.full((2, 2), light, np.float32)
        for wavelength, contrast in ((1.5, 0.07), (0.3, grain), (0.08, grain), (0.025, grain)):
            shape = [int(side / wavelength) + 2 for side in (self.height, self.width)]
            shading = cv2.resize(shading, shape[::-1], interpolation=cv2.INTER_CUBIC)
            shading += contrast * rng.standard_normal(shape, np.float32)
        gain = cv2.convertScaleAbs(shading, alpha=200)
        shrinks = gain.shape[1] > self.image.shape[1]
        gain = cv2.resize(
            gain,
            self.image.shape[::-1],
            interpolation=cv2.INTER_AREA if shrinks else cv2.INTER_LINEAR,
        )
        return cv2.multiply(self.image, gain, scale=1 / 200)


def _power_law(rng: np.random.Generator, low: float, high: float, count: int) -> Array:
    return rng.uniform(high**-1.2, low**-1.2, count) ** (-1 / 1.2)


def painter(faces: Sequence[Face], style: str, seed: int) -> Callable[[int, float], Array]:
    """`World.paint` for one of `STYLES`."""
    if style == "organic":
        return _organic(faces, seed)

    def paint(index: int, density: float) -> Array:
        face = faces[index]
        if face.kind == "sky":  # blank, for it is no further off than the roofs
            return np.full((4, 4), 245, np.uint8)
        rng = np.random.default_rng([seed, 0 if style == "repetitive" else index])
        canvas = _Canvas(face, density, rng.uniform(*_GREYS[face.kind]))
        grain = _PAINTERS[face.kind](canvas, rng, face, style)
        facing = float(unit(cross(face.across, face.down)) @ _LIGHT)
        return canvas.finish(rng, grain, 0.88 + 0.14 * facing)

    return paint


def _wall(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    floor = canvas.height + float((face.corner + face.down)[2])  # a lintel ends above the floor
    if style == "repetitive":
        _tiled_wall(canvas, floor)
    else:
        for storey in np.arange(floor, 1.9, -3.0):
            _fittings(canvas, rng, storey, bare_share=0.5 if style == "sparse" else 0.0)
            canvas.fill((0, storey - 3.1, canvas.width, 0.1), 90)
        marks = 0.4 if style == "sparse" else 4
        canvas.scatter(rng, (0, 0, canvas.width, canvas.height), marks, 0.06, (60, 170))
    canvas.fill((0, floor - 0.11, canvas.width, 0.11), 55)
    canvas.fill((0, 0, canvas.width, 0.06), 235)
    return 0.005 if style == "sparse" else 0.015


def _fittings(canvas: _Canvas, rng: np.random.Generator, floor: float, bare_share: float) -> None:
    """Doors, windows, shelves and posters from left to right, with bare stretches between."""
    left = rng.uniform(0.1, 0.4)
    while (room := canvas.width - left - 0.1) > 0.4:
        width, choice = min(rng.uniform(0.6, 1.4), room), rng.random()
        if rng.random() < bare_share:
            width *= 2
        elif choice < 0.2 and room > 0.95:
            width, grey = 0.95, rng.uniform(70, 140)
            canvas.fill((left, floor - 2.05, width, 2.2), grey, 0.06, 230)
            for top in (1.85, 0.9):
                canvas.fill((left + 0.2, floor - top, 0.55, 0.7), grey + 15, 0.025, grey - 35)
            canvas.fill((left + 0.1, floor - 1.07, 0.14, 0.035), 220)
            canvas.scatter(rng, (left + 0.35, floor - 1.7, 0.25, 0.18), 400, 0.05, (10, 250))
        elif choice < 0.3:
            for pane in (left, left + width / 2):
                canvas.fill((pane, floor - 2.2, width / 2, 1.25), 250, 0.04, 70)
                canvas.scatter(
                    rng, (pane + 0.04, floor - 1.5, width / 2 - 0.08, 0.5), 60, 0.2, (150, 240)
                )
        elif choice < 0.5:
            _shelves(canvas, rng, (left, floor - 1.9, width, 1.75))
        else:
            _poster(
                canvas, rng, (left, floor - rng.uniform(1.7, 2.3), width, rng.uniform(0.6, 1.2))
            )
        left += width + rng.uniform(0.15, 0.6)


def _poster(canvas: _Canvas, rng: np.random.Generator, box: _Box) -> None:
    canvas.fill(box, rng.uniform(90, 240), 0.03, rng.uniform(20, 80))
    inner = (box[0] + 0.05, box[1] + 0.05, box[2] - 0.1, box[3] - 0.1)
    canvas.scatter(rng, inner, 160, 0.3, (10, 250))


def _shelves(canvas: _Canvas, rng: np.random.Generator, box: _Box) -> None:
    left, top, width, height = box
    canvas.fill(box, 45, 0.03, 150)
    for board in top + np.arange(1, 6) * height / 5:
        x = left + 0.04
        while x < left + width - 0.16:
            thickness, tall, grey = rng.uniform((0.03, 0.12, 20), (0.12, 0.3, 230))
            canvas.fill((x, board - tall, thickness, tall), grey)
            x += thickness + rng.exponential(0.03)
        canvas.fill((left, board - 0.03, width, 0.03), 150)


def _tiled_wall(canvas: _Canvas, floor: float) -> None:
    """Tiles up to the waist, and above them one poster over and over."""
    for left in np.arange(0, canvas.width, 0.25):
        for top in floor - np.arange(1, 5) * 0.25:
            canvas.fill((left, top, 0.25, 0.25), 215, 0.012, 90)
    for left in np.arange(0.25, canvas.width - 0.9, 1.25):
        _poster(canvas, np.random.default_rng(0), (left, floor - 2.2, 0.9, 1.05))


def _floor(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    grey, spread = float(canvas.image[0, 0]), {"furnished": 14, "sparse": 5, "repetitive": 0}[style]
    for left in np.arange(0, canvas.width, 0.8):
        for top in np.arange(0, canvas.height, 0.8):
            canvas.fill((left, top, 0.8, 0.8), grey + rng.uniform(-spread, spread), 0.01, grey - 22)
    if style != "repetitive":
        marks = 2 if style == "sparse" else 10
        canvas.scatter(rng, (0, 0, canvas.width, canvas.height), marks, 0.25, (40, 190))
    return 0.02 if style == "sparse" else 0.04


def _boards(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    """Floorboards with knots and marks, fine enough for a camera just above them."""
    grey, spread = float(canvas.image[0, 0]), {"furnished": 22, "sparse": 6, "repetitive": 0}[style]
    for left in np.arange(0, canvas.width, 0.14):
        for top in np.arange(-rng.uniform(0, 0.9), canvas.height, 0.9):
            shade = grey + rng.uniform(-spread, spread)
            canvas.fill((left, top, 0.14, 0.9), shade, 0.003, grey - 40)
    if style != "repetitive":
        marks = 4 if style == "sparse" else 40
        canvas.scatter(rng, (0, 0, canvas.width, canvas.height), marks, 0.06, (40, 190))
    return 0.02 if style == "sparse" else 0.04


def _ramp(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    marks = 10 if style == "sparse" else 100
    canvas.scatter(rng, (0, 0, canvas.width, canvas.height), marks, 0.06, (60, 230))
    return 0.04


def _ceiling(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    for left in np.arange(0, canvas.width, 1.2):
        for top in np.arange(0, canvas.height, 1.2):
            canvas.fill((left, top, 1.2, 0.025), 140)
            canvas.fill((left, top, 0.025, 1.2), 140)
            if rng.random() < 0.2:
                canvas.fill((left + 0.3, top + 0.3, 0.6, 0.6), 255, 0.03, 110)
    return 0.005


def _furniture(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    whole, grey = (0, 0, canvas.width, canvas.height), float(canvas.image[0, 0])
    drawers = max(round(canvas.height / rng.uniform(0.3, 0.7)), 1)
    for top in np.arange(drawers) * canvas.height / drawers:
        canvas.fill((0, top, canvas.width, canvas.height / drawers), grey, 0.015, grey * 0.55)
        canvas.fill((canvas.width / 2 - 0.07, top + 0.09, 0.14, 0.03), 230)
    canvas.scatter(rng, whole, 5 if style == "sparse" else 25, 0.15, (20, 240))
    return 0.02


def _mover(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    canvas.scatter(rng, (0, 0, canvas.width, canvas.height), 200, 0.2, (10, 250))
    return 0.02


def _facade(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    """Houses of uneven width and height, each with its own rows of windows."""
    left = 0.0
    while left < canvas.width:
        width, roof, grey, pitch = rng.uniform((7, 0, 90, 2.2), (16, 4, 210, 3.4))
        canvas.fill((left, 0, width, roof), 245)
        canvas.fill((left, roof, width, canvas.height), grey)
        for top in np.arange(roof + 0.8, canvas.height - 2, 2.9):
            for x in np.arange(left + 0.8, left + width - 1.6, pitch):
                canvas.fill((x, top, 1.2, 1.5), rng.uniform(20, 90), 0.1, 230)
        left += width
    marks = 0.5 if style == "sparse" else 6
    canvas.scatter(rng, (0, canvas.height - 4, canvas.width, 4), marks, 0.9, (20, 230))
    return 0.03


def _road(canvas: _Canvas, rng: np.random.Generator, face: Face, style: str) -> float:
    for top in np.arange(0, canvas.height, 9.0):
        canvas.fill((canvas.width / 2 + 1.7, top, 0.15, 3), 220)
    marks = 0.2 if style == "sparse" else 2
    canvas.scatter(rng, (0, 0, canvas.width, canvas.height), marks, 0.6, (50, 140))
    return 0.05


_PAINTERS = {
    "facade": _facade,
    "road": _road,
    "wall": _wall,
    "floor": _floor,
    "boards": _boards,
    "ramp": _ramp,
    "ceiling": _ceiling,
    "furniture": _furniture,
    "mover": _mover,
}
_GREYS = {
    "facade": (160, 205),
    "road": (75, 95),
    "wall": (160, 205),
    "floor": (85, 115),
    "boards": (95, 125),
    "ramp": (140, 175),
    "ceiling": (200, 220),
    "furniture": (70, 170),
    "mover": (60, 120),
}


def _organic(faces: Sequence[Face], seed: int) -> Callable[[int, float], Array]:
    """Slices through one cloud of balls, so that not even the edges between faces show."""
    rng = np.random.default_rng(seed)
    centres = np.vstack(
        [
            face.corner + rng.random((int(np.prod(face.size) * 45), 2)) @ [face.across, face.down]
            for face in faces
        ]
    )
    radii = _power_law(rng, 0.025, 0.35, len(centres))
    order = np.argsort(-radii)
    centres, radii, greys = centres[order], radii[order], rng.uniform(15, 240, len(centres))

    def paint(index: int, density: float) -> Array:
        face = faces[index]
        axes = unit(np.array([face.across, face.down, cross(face.across, face.down)]))
        local = (centres - face.corner) @ axes.T
        cut = np.abs(local[:, 2]) < radii
        canvas = _Canvas(face, density, 128)
        canvas.discs(local[cut, :2], np.sqrt(radii[cut] ** 2 - local[cut, 2] ** 2), greys[cut])
        return canvas.image

    return paint
