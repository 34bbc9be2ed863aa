"""Converts any dataclass of numbers and arrays to a `PointCloud2` and back, without loss.

A field is named by its path and, for an array, its shape: `mounting.camera_from_imu[3,3]`. A value
that is mostly a table of features has one point for each of its `ids`, and columns such as
`rays[n,3]`. Any other value is a single point. A member that is None has no field.

Five processes exchange twelve such messages per frame. So all that depends only on a message's
layout is worked out once and cached, and little is left to do for each message.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, lru_cache, partial
from types import NoneType, UnionType
from typing import (
    Any,
    Generic,
    NamedTuple,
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
Shape = tuple[int, ...]
_Leaf: TypeAlias = "tuple[str, Shape | None, Type, Type]"
"""A member's path, its shape or None for a number, its own dtype, and its dtype on the wire."""

_DTYPES = dict(enumerate(map(np.dtype, ("i1", "u1", "<i2", "<u2", "<i4", "<u4", "<f4", "<f8")), 1))
_DATATYPES = {dtype: datatype for datatype, dtype in _DTYPES.items()}
_BYTE, _UINT32, _FLOAT, _INT64 = _DTYPES[2], _DTYPES[6], _DTYPES[8], np.dtype("<i8")
_STRUCT_CODES = dict(zip([*_DTYPES.values(), _INT64], "bBhHiIfdq", strict=True))
_EXACT = 2**53  # a float64 holds every smaller integer exactly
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
    carrier = _FLOAT if abs(packet.epoch) < _EXACT else _INT64
    leaves: list[_Leaf] = [(_EPOCH, None, carrier, carrier)]
    contents: list[Any] = [packet.epoch]
    if (value := packet.value) is not None:
        is_in_header = getattr(value, "stamp_ns", None) == packet.stamp_ns
        _flatten(value, _paths(cast(Any, type(value)), "", is_in_header), leaves, contents)
    described, point, rows, columns = _writing_layout(tuple(leaves))
    data: Any = point.pack(*contents)  # of a column, this takes only the first row
    if rows:
        data = bytearray(data) * rows
        for index, cell, offset in columns:
            column: Array = np.ndarray(rows, cell, data, offset, (point.size,))
            column[:] = np.ndarray(rows, cell, contents[index])
    return write_cloud(
        Cloud(packet.stamp_ns, packet.frame_id, described, rows or 1, point.size, data)
    )


def decode(data: bytes, kind: type[Value]) -> Packet[Value]:
    stamp_ns, frame_id, described, width, point_step, points = read_cloud(data)
    numbers, arrays, plan = _reading_layout(cast(Any, kind), described, width, point_step)
    buffer = bytearray(points)  # a copy that is aligned and writable
    parts: list[Any] = [None, stamp_ns, *numbers.unpack_from(buffer)]
    for shape, carrier, offset, strides, copy_as in arrays:
        view: Array = np.ndarray(shape, carrier, buffer, offset, strides)
        parts.append(view if copy_as is None else view.astype(copy_as, "C"))
    for index, convert in plan.conversions:
        parts[index] = convert(parts[index])
    for construct, indices in plan.constructions:
        parts.append(construct(*map(parts.__getitem__, indices)))
    return Packet(stamp_ns, frame_id, cast(Value, parts[plan.value]), parts[plan.epoch])


def _flatten(
    value: Any, paths: tuple[tuple[str, str], ...], leaves: list[_Leaf], contents: list[Any]
) -> None:
    """Appends a description and the content of each number or array in a dataclass."""
    for name, path in paths:
        item = getattr(value, name)
        if item is None:
            continue
        if type(item) is not np.ndarray:
            if isinstance(item, (float, int)):
                carrier = _BYTE if type(item) is bool else _FLOAT
                if isinstance(item, int) and abs(item) >= _EXACT:
                    carrier = _INT64
                leaves.append((path, None, carrier, carrier))
                contents.append(item)
                continue
            if hasattr(item, "__dataclass_fields__"):
                _flatten(item, _paths(cast(Any, type(item)), f"{path}."), leaves, contents)
                continue
            is_text = isinstance(item, str)
            item = np.frombuffer(item.encode(), _BYTE) if is_text else np.asarray(item)
        carried = item if item.dtype in _DATATYPES else _carried(item)
        leaves.append((path, item.shape, item.dtype, carried.dtype))
        contents.append(carried.tobytes())


@cache
def _paths(kind: Any, prefix: str, omit_stamp: bool = False) -> tuple[tuple[str, str], ...]:
    """The name and the path of each member of a dataclass."""
    names = (name for name in _members(kind) if not (omit_stamp and name == "stamp_ns"))
    return tuple((name, prefix + name) for name in names)


def _carried(leaf: Array) -> Array:
    """Converts an array to a type that PointField supports. It has no bool and no int64."""
    if leaf.dtype.kind == "b":
        return leaf.view(np.uint8)
    if leaf.dtype != _INT64:
        raise TypeError(f"a PointCloud2 cannot hold {leaf.dtype}")
    is_exact = max(map(abs, leaf.ravel().tolist()), default=0) < _EXACT
    return leaf.astype(_FLOAT) if is_exact else leaf


@lru_cache(maxsize=_LAYOUTS)
def _writing_layout(
    leaves: tuple[_Leaf, ...],
) -> tuple[bytes, struct.Struct, int, list[tuple[int, Type, int]]]:
    """The serialised fields, the format of one point, and a table's row count and columns.

    Each column has its index among the leaves, the dtype of one cell, and its offset in a point.
    """
    rows = _table_rows(leaves)
    described, formats, columns, offset = [], [], [], 0
    for index, leaf in enumerate(leaves):
        is_column = rows > 0 and (leaf[1] or ())[:1] == (rows,)
        name, datatype, count, size, code = _field_of(leaf, is_column)
        padding = -offset % leaf[3].itemsize
        offset += padding
        # Stock tools refuse a count of zero, so an empty array points at the first bytes.
        described.append(Field(name, offset if size else 0, datatype, count or 1))
        formats.append("x" * padding + code)
        if is_column and size:
            columns.append((index, np.dtype(f"V{size}"), offset))
        offset += size
    point = struct.Struct("<" + "".join(formats) + "x" * (-offset % 8))
    return write_fields(described), point, rows, columns


def _table_rows(leaves: tuple[_Leaf, ...]) -> int:
    """The number of `ids`, or zero if too many other bytes would be repeated in each point."""
    rows = next((shape[0] for path, shape, _, _ in leaves if path == "ids" and shape), 0)
    repeated = 0
    for _, shape, dtype, _ in leaves:
        if not shape or shape[0] != rows:
            repeated += dtype.itemsize * math.prod(shape or ())
        if repeated > _MAX_REPEATED_BYTES:
            return 0
    return rows


@lru_cache(maxsize=16 * _LAYOUTS)
def _field_of(leaf: _Leaf, is_column: bool) -> tuple[str, int, int, int, str]:
    """A field's name, datatype and count, its bytes in one point, and its `struct` format."""
    path, shape, dtype, carrier = leaf
    size = carrier.itemsize * math.prod((shape or ())[is_column:])
    if shape:
        sides = ",".join(map(str, ("n", *shape[1:]) if is_column else shape))
        path += f"[{sides}]" + ("" if dtype in _DATATYPES else f":{dtype.name}")
    unit = _UINT32 if carrier == _INT64 else carrier
    code = _STRUCT_CODES[carrier] if shape is None else f"{size}s"
    return path, _DATATYPES[unit], size // unit.itemsize, size, code


class _Plan(NamedTuple):
    """How to rebuild a value from a list of parts.

    The list holds None, the stamp, the numbers and the arrays. Each dataclass is appended to it.
    """

    conversions: list[tuple[int, Callable[[Any], Any]]]
    constructions: list[tuple[Callable[..., Any], list[int]]]
    value: int
    epoch: int


@lru_cache(maxsize=_LAYOUTS)
def _reading_layout(
    kind: Any, described: bytes, width: int, point_step: int
) -> tuple[struct.Struct, list[tuple[Shape, Type, int, Any, Any]], _Plan]:
    """The format of all numbers, how to view each array, and the plan for the whole value."""
    number_paths: list[str] = []
    array_paths: list[str] = []
    arrays: list[tuple[Shape, Type, int, Any, Any]] = []
    formats, end = [], 0
    for name, offset, datatype, count in read_fields(described):
        path, shape, is_column, carrier, copy_as = _parse_field(name, datatype, count)
        if is_column:
            strides = point_step, *np.empty(shape, carrier).strides
            arrays.append(((width, *shape), carrier, offset, strides, copy_as or carrier.str))
        elif shape:
            arrays.append((shape, carrier, offset, None, copy_as))
        else:
            formats.append(f"{offset - end}x{_STRUCT_CODES[carrier]}")
            end = offset + carrier.itemsize
        (array_paths if is_column or shape else number_paths).append(path)
    return struct.Struct("<" + "".join(formats)), arrays, _plan(kind, *number_paths, *array_paths)


@lru_cache(maxsize=16 * _LAYOUTS)
def _parse_field(name: str, datatype: int, count: int) -> tuple[str, Shape, bool, Type, str | None]:
    """Its path, its shape in one point, whether it is a column, and its wire and own dtypes."""
    label, _, dtype = name.partition(":")
    path, _, sides = label.rstrip("]").partition("[")
    shape = tuple(int(side) for side in sides.split(",") if side not in ("", "n"))
    carrier = _INT64 if count == 2 * math.prod(shape) else _DTYPES[datatype]
    if carrier.itemsize * math.prod(shape) not in (0, count * _DTYPES[datatype].itemsize):
        raise ValueError(f"the count of {name} does not match its shape")
    return path, shape, sides[:1] == "n", carrier, dtype or None


@lru_cache(maxsize=_LAYOUTS)
def _plan(kind: Any, *paths: str) -> _Plan:
    index_of = {"stamp_ns": 1} | {path: index for index, path in enumerate(paths, 2)}
    conversions: list[tuple[int, Callable[[Any], Any]]] = [(index_of[_EPOCH], int)]
    constructions: list[tuple[Callable[..., Any], list[int]]] = []

    def add(declared: Any, path: str, is_optional: bool) -> int:
        """Returns the index that this member will have among the parts."""
        if is_optional and not any(f"{one}.".startswith(f"{path}.") for one in index_of):
            return 0
        if is_dataclass(declared):
            indices = [
                add(inner, f"{path}.{name}" if path else name, may_be_none)
                for name, (inner, may_be_none) in _members(cast(Any, declared)).items()
            ]
            constructions.append((_constructor(declared), indices))
            return 1 + len(paths) + len(constructions)
        if convert := _conversion(declared):
            conversions.append((index_of[path], convert))
        return index_of[path]

    value = add(kind, "", False) if len(paths) > 1 else 0
    return _Plan(conversions, constructions, value, index_of[_EPOCH])


def _conversion(declared: Any) -> Callable[[Any], Any] | None:
    """What turns a number or an array into the declared type. An array needs nothing."""
    if declared is str:
        return lambda array: array.tobytes().decode()
    if get_origin(declared) is tuple:
        return lambda array: tuple(array.tolist())
    is_class = get_origin(declared) is None and isinstance(declared, type)
    return declared if is_class and issubclass(declared, (int, float)) else None


def _constructor(kind: Any) -> Callable[..., Any]:
    """A frozen dataclass's own constructor is slow, so it is used only if it checks its members."""
    return kind if hasattr(kind, "__post_init__") else partial(_fill, kind, tuple(_members(kind)))


def _fill(kind: Any, names: tuple[str, ...], *members: Any) -> Any:
    made = object.__new__(kind)
    made.__dict__.update(zip(names, members, strict=True))
    return made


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
