"""Converts any dataclass of numbers and arrays to a `PointCloud2` and back, without loss.

A field is named by its path and, for an array, its shape: `mounting.camera_from_imu[3,3]`. A value
that is mostly a table of features has one point for each of its `ids`, and columns such as
`rays[n,3]`. Any other value is a single point. A member that is None has no field.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, lru_cache, reduce
from operator import itemgetter
from types import NoneType, UnionType
from typing import (
    Any,
    Generic,
    TypeAlias,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.nodes.runtime.cdr import (
    Cloud,
    Field,
    read_cloud,
    read_fields,
    write_cloud,
    write_fields,
)

Value = TypeVar("Value")
Type: TypeAlias = "np.dtype[Any]"
Getter = Callable[[list[Any]], Any]

_DTYPES = dict(enumerate(map(np.dtype, ("i1", "u1", "<i2", "<u2", "<i4", "<u4", "<f4", "<f8")), 1))
_DATATYPES = {dtype: datatype for datatype, dtype in _DTYPES.items()}
_NUMERIC = np.ndarray, int, float
_MAX_REPEATED_BYTES = 64
_LAYOUTS = 256  # cached layouts; each number of features needs its own
_EPOCH = "_epoch"


@dataclass(frozen=True)
class Packet(Generic[Value]):
    """A value as it travels between nodes."""

    stamp_ns: int
    frame_id: str
    value: Value
    epoch: int = 0
    """Grows with every reset, so that all nodes start afresh at the same frame."""


def encode(packet: Packet[Any]) -> bytes:
    """The serialised `PointCloud2` of a packet, whose value may be None."""
    leaves = {_EPOCH: np.asarray(packet.epoch)}
    _flatten(packet.value, "", leaves)
    if getattr(packet.value, "stamp_ns", None) == packet.stamp_ns:
        del leaves["stamp_ns"]  # the header has it
    rows = len(leaves.get("ids", ()))
    repeated = (leaf.nbytes for leaf in leaves.values() if leaf.shape[:1] != (rows,))
    rows *= rows > 0 and sum(repeated) <= _MAX_REPEATED_BYTES
    carried = [leaf if leaf.dtype in _DATATYPES else _carried(leaf) for leaf in leaves.values()]
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves.values()]
    described, point = _describe(
        tuple(leaves), tuple(kinds), tuple([one.dtype for one in carried]), rows
    )
    points = np.zeros(rows or 1, point)
    if rows:
        for name, leaf in zip(point.names or (), carried, strict=True):
            points[name] = leaf
    else:
        points[0] = tuple(carried)
    cloud = Cloud(
        packet.stamp_ns, packet.frame_id, described, len(points), point.itemsize, points.data
    )
    return write_cloud(cloud)


def decode(data: bytes, kind: type[Value]) -> Packet[Value]:
    cloud = read_cloud(data)
    point, build = _reader(cast(Any, kind), cloud.fields, cloud.point_step)
    points = np.frombuffer(bytearray(cloud.data), point, cloud.width)
    leaves = [*points.item(0), points, cloud.stamp_ns]
    return Packet(cloud.stamp_ns, cloud.frame_id, *build(leaves))


def _flatten(value: Any, prefix: str, leaves: dict[str, Array]) -> None:
    for name in () if value is None else _members(cast(Any, type(value))):
        item = getattr(value, name)
        if isinstance(item, _NUMERIC):
            leaves[prefix + name] = np.asarray(item)
        elif isinstance(item, str):
            leaves[prefix + name] = np.frombuffer(item.encode(), np.uint8)
        elif item is None or is_dataclass(item):
            _flatten(item, f"{prefix}{name}.", leaves)
        else:
            leaves[prefix + name] = np.asarray(item)


def _carried(leaf: Array) -> Array:
    """Converts an array to a type that PointField supports. It has no bool and no int64."""
    if leaf.dtype.kind == "b":
        return leaf.view(np.uint8)
    if leaf.dtype != np.int64:
        raise TypeError(f"{leaf.dtype} has no place in a PointCloud2")
    is_exact = max(map(abs, leaf.ravel().tolist()), default=0) < 2**53
    return leaf.astype(np.float64) if is_exact else leaf


@lru_cache(maxsize=_LAYOUTS)
def _describe(
    paths: tuple[str, ...],
    kinds: tuple[tuple[tuple[int, ...], Type], ...],
    carriers: tuple[Type, ...],
    rows: int,
) -> tuple[bytes, Type]:
    """The serialised fields, and the dtype of one point. `rows` is zero except for a table."""
    described, formats, offsets, offset = [], [], [], 0
    for path, (shape, dtype), carrier in zip(paths, kinds, carriers, strict=True):
        is_column = rows > 0 and shape[:1] == (rows,)
        sides = ",".join(map(str, ("n", *shape[1:]) if is_column else shape))
        name = f"{path}[{sides}]" + ("" if dtype in _DATATYPES else f":{dtype.name}")
        item = np.dtype((carrier, shape[is_column:]))
        unit = carrier if carrier in _DATATYPES else np.dtype("<u4")  # an int64 is two of these
        offset += -offset % carrier.itemsize
        # Stock tools refuse a count of zero, so an empty array points at the first bytes.
        place, count = (offset, item.itemsize // unit.itemsize) if item.itemsize else (0, 1)
        described.append(Field(name if shape else path, place, _DATATYPES[unit], count))
        formats.append(item)
        offsets.append(offset)
        offset += item.itemsize
    point = {
        "names": paths,
        "formats": formats,
        "offsets": offsets,
        "itemsize": offset + -offset % 8,
    }
    return write_fields(described), np.dtype(point)  # type: ignore[call-overload]


@lru_cache(maxsize=_LAYOUTS)
def _reader(kind: Any, described: bytes, point_step: int) -> tuple[Type, Getter]:
    """The dtype of one point, and a function that rebuilds the value and the epoch."""
    found, formats = read_fields(described), []
    tree: dict[str, Any] = {}
    for index, (name, _, datatype, count) in enumerate(found):
        label, _, dtype = name.partition(":")
        path, _, sides = label.rstrip("]").partition("[")
        shape = tuple(int(side) for side in sides.split(",") if side not in ("", "n"))
        carrier = np.dtype("<i8") if count == 2 * math.prod(shape) else _DTYPES[datatype]
        formats.append(np.dtype((carrier, shape)))
        if formats[-1].itemsize not in (0, count * _DTYPES[datatype].itemsize):
            raise ValueError(f"{name} has another count than its shape")
        *parents, last = path.split(".")
        branch = reduce(lambda branch, parent: branch.setdefault(parent, {}), parents, tree)
        branch[last] = _getter(index, name if sides[:1] == "n" else None, dtype)
    names, offsets = [one.name for one in found], [one.offset for one in found]
    point = {"names": names, "formats": formats, "offsets": offsets, "itemsize": point_step}
    epoch = tree.pop(_EPOCH)
    value = _builder(kind, {"stamp_ns": itemgetter(-1), **tree}) if tree else _nothing
    return np.dtype(point), lambda leaves: (value(leaves), int(epoch(leaves)))  # type: ignore[call-overload]


def _getter(index: int, column: str | None, dtype: str) -> Getter:
    """A function that reads one field from the list that `decode` builds."""
    if column:
        return lambda leaves: np.array(leaves[-2][column], dtype or None, order="C")
    return (lambda leaves: leaves[index].astype(dtype)) if dtype else itemgetter(index)


def _nothing(_: list[Any]) -> None:
    return None


def _builder(declared: Any, found: Any) -> Getter:
    """A function that rebuilds the declared type. For a dataclass, `found` is a tree of getters."""
    if is_dataclass(declared):
        kind: Any = declared
        getters = [
            _nothing if is_optional and name not in found else _builder(inner, found[name])
            for name, (inner, is_optional) in _members(kind).items()
        ]
        return lambda leaves: kind(*[get(leaves) for get in getters])
    if declared is str:
        return lambda leaves: found(leaves).tobytes().decode()
    if get_origin(declared) is tuple:
        return lambda leaves: tuple(found(leaves).tolist())
    if declared is float:
        return lambda leaves: float(found(leaves))
    if get_origin(declared) is None and isinstance(declared, type) and issubclass(declared, int):
        return lambda leaves: declared(int(found(leaves)))
    return found


@cache
def _members(kind: Any) -> dict[str, tuple[Any, bool]]:
    """For each field of a dataclass: its type, and whether it may be None."""
    hints, members = get_type_hints(kind), {}
    for field in fields(kind):
        hint = hints[field.name]
        options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        (declared,) = (option for option in options if option is not NoneType)
        members[field.name] = declared, NoneType in options
    return members
