"""Rooms, a flat, corridors and streets, as faces. Every floor is at z = 0."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from gyroless_ros.core.geometry.rotations import UP, Array, norms, unit
from gyroless_ros.simulation.textures import painter
from gyroless_ros.simulation.world import Face, World

FLAT_ROOM = 3.4
"""Metres. The flat is two rooms by two, about the origin, with a door midway in each partition."""

_CLEARANCE = 0.55  # between the camera and any furniture


def _walls(outline: Array, low: float, high: float, kind: str = "wall") -> list[Face]:
    """Upright faces along a line of (x, y) points, seen from the right of that line."""
    return [
        Face(np.r_[start, high], np.r_[end - start, 0], (low - high) * UP, kind)
        for start, end in pairwise(outline)
    ]


def _level(corner: Array, along: Array, left: Array, z: float, kind: str, upward: bool) -> Face:
    across, down = (left, along) if upward else (along, left)
    return Face(np.r_[corner, z], np.r_[across, 0], np.r_[down, 0], kind)


def _rectangle(low: Array, high: Array) -> Array:
    """Closed and anticlockwise."""
    return np.array([low[:2], (high[0], low[1]), high[:2], (low[0], high[1]), low[:2]])


def _lids(low: Array, high: Array, kinds: Sequence[str], inward: bool) -> list[Face]:
    along, left = np.diag(high - low)[:2, :2]
    return [
        _level(low[:2], along, left, low[2], kinds[0], upward=inward),
        _level(low[:2], along, left, high[2], kinds[1], upward=not inward),
    ]


def block(low: ArrayLike, high: ArrayLike, kind: str) -> list[Face]:
    low, high = np.asarray(low, float), np.asarray(high, float)
    bottom, top = _lids(low, high, [kind] * 2, inward=False)
    lids = [] if kind == "wall" else [top]
    return _walls(_rectangle(low, high), low[2], high[2], kind) + lids + [bottom] * int(low[2] > 0)


def shell(low: Array, high: Array, floor: str = "floor") -> list[Face]:
    walls = _walls(_rectangle(low, high)[::-1], 0, high[2])
    return walls + _lids(low, high, [floor, "ceiling"], inward=True)


def furniture(
    rng: np.random.Generator,
    low: Array,
    high: Array,
    keep_clear: Array,
    count: int,
    scale: float = 1,
) -> list[Face]:
    """Up to `count` boxes inside the bounds, apart from each other and from `keep_clear`."""
    placed: list[tuple[Array, Array]] = []
    for _ in range(count * 30):
        size = rng.uniform((0.4, 0.4, 0.4), (1.2, 1.2, 1.9)) * scale
        start = np.r_[rng.uniform(low[:2] + 0.05, high[:2] - size[:2] - 0.05), 0]
        end = start + size
        gap = norms(keep_clear - np.clip(keep_clear, start, end)).min()
        if gap > _CLEARANCE and all((start > b).any() or (end < a).any() for a, b in placed):
            placed.append((start, end))
        if len(placed) == count:
            break
    return [face for start, end in placed for face in block(start, end, "furniture")]


def _mover(low: Array, high: Array, track: Array) -> tuple[list[Face], Callable[[float], Array]]:
    """A person-sized box that paces along the low-y wall, clear of the camera."""
    y = max(track[:, 1].min() - 0.85, low[1] + 0.25)
    middle, reach = (low[0] + high[0]) / 2, (high[0] - low[0]) / 2 - 0.6
    faces = block((middle - 0.3, y - 0.2, 0), (middle + 0.3, y + 0.2, 1.8), "mover")
    return faces, lambda time: np.array([reach * np.sin(time / reach), 0, 0])


def room(track: Array, style: str, seed: int, moving_object: bool, margin: float = 2.0) -> World:
    """One room whose walls stand `margin` beyond the camera's positions, `track`."""
    rng = np.random.default_rng(seed)
    low = np.r_[track[:, :2].min(axis=0) - margin * np.array([1.2, 1]), 0]
    high = np.r_[track[:, :2].max(axis=0) + margin * np.array([1.2, 1]), 0]
    span = float((high - low).max())
    scale = max(span / 12, 1)  # a hall is taller than a room, and holds larger things
    high[2] = max(track[:, 2].max() + 1.2 * scale, 3 * scale)
    movers, offset = _mover(low, high, track) if moving_object else ([], None)
    if style == "organic":
        # Seven uneven walls: no two are parallel or at right angles.
        angles = -(np.arange(7) + rng.uniform(-0.15, 0.15, 7)) * 2 * np.pi / 7
        centre, radius = (
            (low + high)[:2] / 2,
            norms(np.ptp(track[:, :2], axis=0)) * 0.6 + margin * 1.5,
        )
        outline = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        low[:2], high[:2] = centre - radius, centre + radius
        faces = _walls(outline[[*range(7), 0]], 0, high[2])
        faces += _lids(low, high, ["floor", "ceiling"], inward=True)
    else:
        free = np.array([low[0], movers[0].corner[1] + 0.45, 0]) if movers else low
        faces = shell(low, high) + furniture(rng, free, high, track, int(span * 1.2), scale)
    faces += movers
    return World(faces, painter(faces, style, seed), max(span / 5, 2.0), offset)


def flat(track: Array, style: str, seed: int) -> World:
    """Four small rooms joined in a ring by doorways."""
    rng = np.random.default_rng(seed)
    side, height, half, door = FLAT_ROOM, 2.5, 0.06, 0.48
    faces = shell(np.array([-side, -side, 0]), np.array([side, side, height]))
    stops = [-side, -side / 2 - door, -side / 2 + door, -half]
    stops += [-stop for stop in reversed(stops)]
    for index in (0, 1, 2, 4, 5, 6):
        start, end, bottom = stops[index], stops[index + 1], 2.05 * (index in (1, 5))
        faces += block((start, -half, bottom), (end, half, height), "wall")
        faces += block((-half, start, bottom), (half, end, height), "wall")
    for corner in ((0, 0), (-side, 0), (-side, -side), (0, -side)):
        faces += furniture(rng, np.add(corner, half), np.add(corner, side - half), track, 2, 0.8)
    return World(faces, painter(faces, style, seed), nearest=1.6)


def corridors(route: Array, style: str, seed: int) -> World:
    """A corridor along a line of (x, y) points, closed at both ends."""
    faces = _passage(route, 1.1, 2.7, 2.0, ("wall", "floor", "ceiling"))
    return World(faces, painter(faces, style, seed), nearest=3.5)


def streets(route: Array, style: str, seed: int) -> World:
    """A street between houses along a line of (x, y) points, with cars parked on both sides."""
    rng = np.random.default_rng(seed)
    # A texture as long as a whole street would not fit the atlas.
    blocks = [np.linspace(*leg, 4, endpoint=False) for leg in pairwise(route)]
    faces = _passage(np.vstack([*blocks, route[-1]]), 8.0, 11.0, 40.0, ("facade", "road", "sky"))
    for start, end in pairwise(route):
        length = float(norms(end - start))
        ahead = (end - start) / length
        for station in np.arange(12, length - 12, 6.0):
            if side := rng.choice([-1, 0, 0, 1]):
                middle = start + station * ahead + 4.5 * side * ahead[::-1]
                half = 2.1 * np.abs(ahead) + 0.9 * np.abs(ahead[::-1])
                faces += block(np.r_[middle - half, 0], np.r_[middle + half, 1.5], "furniture")
    return World(faces, painter(faces, style, seed), nearest=20.0)


def _passage(
    route: Array, half: float, height: float, beyond: float, kinds: Sequence[str]
) -> list[Face]:
    """Its sides, ground and top, closed `beyond` both ends of the route."""
    headings = unit(np.diff(route, axis=0))
    ends = route[[0, -1]] + beyond * headings[[0, -1]] * [[-1], [1]]
    route = np.vstack([ends[0], route[1:-1], ends[1]])
    lefts = headings @ [[0, 1], [-1, 0]]
    before, after = np.vstack([lefts[0], lefts]), np.vstack([lefts, lefts[-1]])
    mitres = half * (before + after) / (1 + (before * after).sum(axis=1, keepdims=True))
    outline = np.vstack([route + mitres, (route - mitres)[::-1], route[0] + mitres[0]])
    faces = _walls(outline, 0, height, kinds[0])
    for leg, (start, end) in enumerate(pairwise(route)):
        corner = start - half * (2.5 * headings[leg] + lefts[leg])
        along, left = end - start + 5 * half * headings[leg], 2 * half * lefts[leg]
        step = 0.002 * (leg % 2)  # legs overlap at the turns, where one must lie on top
        faces.append(_level(corner, along, left, step, kinds[1], upward=True))
        faces.append(_level(corner, along, left, height - step, kinds[2], upward=False))
    return faces
