"""Any dataclass of numbers and arrays as a `PointCloud2` with named fields, and back, exactly.

A field is named by its path and, for an array, its shape: `mounting.camera_from_imu[3,3]`. A value
that is mostly a table of features has one point for each of its `ids`, and columns such as
`rays[n,3]`. Any other value is a single point. What is None has no field.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, lru_cache
from types import NoneType, UnionType
from typing import Any, Generic, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.nodes.runtime.cdr import Cloud, read_cloud, write_cloud

Value = TypeVar("Value")

_DTYPES = dict(enumerate(map(np.dtype, ("i1", "u1", "<i2", "<u2", "<i4", "<u4", "<f4", "<f8")), 1))
_DATATYPES = {dtype: datatype for datatype, dtype in _DTYPES.items()}
_MAX_REPEATED_BYTES = 64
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
    leaves = {_EPOCH: np.asarray(packet.epoch), **dict(_flatten(packet.value, ""))}
    if getattr(packet.value, "stamp_ns", None) == packet.stamp_ns:
        del leaves["stamp_ns"]  # the header has it
    rows = len(leaves.get("ids", ()))
    repeated = sum(leaf.nbytes for leaf in leaves.values() if leaf.shape[:1] != (rows,))
    is_table = rows > 0 and repeated <= _MAX_REPEATED_BYTES

    described, blocks, offset = [], [], 0
    for path, leaf in leaves.items():
        is_column = is_table and leaf.shape[:1] == (rows,)
        name = _name(path, leaf.shape, is_column, leaf.dtype)
        carried = _carried(leaf)
        block = carried.view(np.uint8).reshape(rows if is_column else 1, -1)
        # Stock tools refuse a count of zero, so an empty array points at the first bytes.
        place = (offset, block.shape[1] // carried.itemsize) if leaf.size else (0, 1)
        described.append((name, place[0], _DATATYPES[carried.dtype], place[1]))
        blocks.append((offset, block))
        offset += block.shape[1]
    points = np.empty((rows if is_table else 1, offset), np.uint8)
    for start, block in blocks:
        points[:, start : start + block.shape[1]] = block
    cloud = Cloud(packet.stamp_ns, packet.frame_id, described, *points.shape, points.tobytes())
    return write_cloud(cloud)


def decode(data: bytes, kind: type[Value]) -> Packet[Value]:
    cloud = read_cloud(data)
    points = np.frombuffer(cloud.data, np.uint8).reshape(cloud.width, cloud.point_step)
    tree: dict[str, Any] = {}
    for name, offset, datatype, count in cloud.fields:
        (*parents, last), shape, dtype = _parse_name(name)
        is_column = shape[:1] == (-1,)
        size, carried = abs(math.prod(shape)), _DTYPES[datatype]
        end = offset + (count * carried.itemsize if size else 0)
        leaf = points[: None if is_column else 1, offset:end].copy().reshape(-1)
        leaf = leaf.view("<i8" if count == 2 * size else carried)
        leaf = leaf if dtype is None else leaf.astype(dtype)
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[last] = leaf.reshape((cloud.width, *shape[1:]) if is_column else shape)
    epoch = int(tree.pop(_EPOCH))
    value: Any = _build(kind, {"stamp_ns": cloud.stamp_ns, **tree}) if tree else None
    return Packet(cloud.stamp_ns, cloud.frame_id, value, epoch)


def _flatten(value: Any, prefix: str) -> Iterator[tuple[str, Array]]:
    for field in () if value is None else fields(value):
        name, item = field.name, getattr(value, field.name)
        if isinstance(item, str):
            yield prefix + name, np.frombuffer(item.encode(), np.uint8)
        elif item is None or is_dataclass(item):
            yield from _flatten(item, f"{prefix}{name}.")
        else:
            yield prefix + name, np.asarray(item)


def _carried(leaf: Array) -> Array:
    """Flat, and in one of PointField's types, which lack bool and int64."""
    flat = leaf.ravel()
    if flat.dtype in _DATATYPES:
        return flat
    if flat.dtype == bool:
        return flat.view(np.uint8)
    if flat.dtype != np.int64:
        raise TypeError(f"{flat.dtype} has no place in a PointCloud2")
    real = flat.astype(np.float64)
    return real if np.abs(real).max(initial=0) < 2**53 else flat.view(np.uint32)


@lru_cache(maxsize=4096)
def _name(path: str, shape: tuple[int, ...], is_column: bool, dtype: np.dtype[Any]) -> str:
    if not shape:
        return path
    sides = ",".join(map(str, ("n", *shape[1:]) if is_column else shape))
    return f"{path}[{sides}]" + ("" if dtype in _DATATYPES else f":{dtype.name}")


@lru_cache(maxsize=4096)
def _parse_name(name: str) -> tuple[list[str], tuple[int, ...], str | None]:
    name, _, dtype = name.partition(":")
    path, _, sides = name.rstrip("]").partition("[")
    shape = tuple(-1 if side == "n" else int(side) for side in sides.split(",") if side)
    return path.split("."), shape, dtype or None


def _build(kind: Any, tree: dict[str, Any]) -> Any:
    return kind(
        **{
            name: None if is_optional and name not in tree else convert(tree[name])
            for name, (convert, is_optional) in _converters(kind).items()
        }
    )


@cache
def _converters(kind: Any) -> dict[str, tuple[Callable[[Any], Any], bool]]:
    """For each field of a dataclass: what restores its type, and whether it may be None."""
    hints, converters = get_type_hints(kind), {}
    for field in fields(kind):
        hint = hints[field.name]
        options = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        (declared,) = (option for option in options if option is not NoneType)
        converters[field.name] = _converter(declared), NoneType in options
    return converters


def _converter(declared: Any) -> Callable[[Any], Any]:
    if is_dataclass(declared):
        return lambda branch: _build(declared, branch)
    if declared is str:
        return lambda leaf: leaf.tobytes().decode()
    if get_origin(declared) is tuple:
        return lambda leaf: tuple(leaf.tolist())
    if declared in (bool, int, float):
        return declared
    if get_origin(declared) is None and isinstance(declared, type) and issubclass(declared, int):
        return lambda leaf: declared(int(leaf))
    return lambda leaf: leaf
