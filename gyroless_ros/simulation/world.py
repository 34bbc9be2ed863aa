"""A world made of textured rectangles, and the atlas that holds their textures."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, norms

LEVELS = 7
"""Textures are halved up to `LEVELS - 1` times, along each of their axes separately."""

_BORDER = 2
_LARGEST_ATLAS = 32766  # cv2.remap addresses pixels as int16


@dataclass(frozen=True, eq=False)
class Face:
    """A rectangle, seen only from the side where `across` runs right and `down` runs down."""

    corner: Array
    across: Array
    down: Array
    kind: str = "wall"
    """wall, floor, boards, ramp, ceiling, furniture, mover, facade, road or sky."""

    @property
    def size(self) -> tuple[float, float]:
        return float(norms(self.across)), float(norms(self.down))


@dataclass(frozen=True, eq=False)
class World:
    faces: Sequence[Face]
    paint: Callable[[int, float], Array]
    """The uint8 texture of a face, from its index and the wanted texels per metre."""
    nearest: float = 2.0
    """Metres. Textures are fine enough to look sharp from this far."""
    mover_offset: Callable[[float], Array] | None = None
    """Where the faces of kind `mover` are at a time, relative to where they were given."""


class Atlas:
    """Every texture at every level in one image, so that one `cv2.remap` draws a whole frame.

    Halving the axes separately keeps a floor seen at a grazing angle both sharp and unaliased.
    """

    def __init__(self, world: World, density: float) -> None:
        # Refuse before painting what could never fit: the levels take four times the texels.
        _check_side(2 * density * math.sqrt(sum(math.prod(face.size) for face in world.faces)))
        textures = [world.paint(index, density) for index in range(len(world.faces))]
        full = np.array([texture.shape[::-1] for texture in textures])
        self.sizes = np.ceil(full[:, :, None] / 2 ** np.arange(LEVELS)).astype(int)
        """(face, axis, level) in texels."""
        padded = self.sizes + 2 * _BORDER
        places, shape = _pack(padded.sum(axis=2))
        self.starts = places[:, :, None] + np.cumsum(padded, axis=2) - padded + _BORDER
        """(face, axis, level): the first texel."""
        self.image = np.zeros(shape, np.uint8)
        for texture, (x, y), (widths, heights) in zip(textures, places, self.sizes, strict=True):
            block = _stack_levels(cv2.transpose(texture), widths)
            block = _stack_levels(cv2.transpose(block), heights)
            self.image[y : y + block.shape[0], x : x + block.shape[1]] = block


def _stack_levels(image: Array, heights: Array) -> Array:
    levels = []
    for height in heights.tolist():
        image = cv2.resize(image, (image.shape[1], height), interpolation=cv2.INTER_AREA)
        levels.append(cv2.copyMakeBorder(image, _BORDER, _BORDER, 0, 0, cv2.BORDER_REPLICATE))
    return np.vstack(levels)


def _pack(sizes: Array) -> tuple[Array, tuple[int, int]]:
    """Top-left corners of (width, height) blocks laid on shelves, and the shape they need."""
    width = max(int(sizes[:, 0].max()), math.isqrt(int(sizes.prod(axis=1).sum() * 1.3)))
    places = np.zeros_like(sizes)
    x = top = bottom = 0
    for index in np.argsort(-sizes[:, 1], kind="stable"):
        if x + sizes[index, 0] > width:
            x, top = 0, bottom
        places[index] = x, top
        x += sizes[index, 0]
        bottom = max(bottom, top + sizes[index, 1])
    _check_side(max(width, bottom))
    return places, (bottom, width)


def _check_side(texels: float) -> None:
    if texels > _LARGEST_ATLAS:
        raise GyrolessError("the scene is too large to texture; make it shorter or smaller")
