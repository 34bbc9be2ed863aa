"""A saved map: a header, and tables of places, edges and features.

docs/reference/map-file.md gives each byte.
"""

import os
import stat
import struct
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from gyroless_ros.core.arguments import check_kind
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.mapping.places import Features, Map
from gyroless_ros.io.drafts import cannot_write, check_writable
from gyroless_ros.io.files import PathLike, as_path, reading
from gyroless_ros.io.map_checks import DESCRIPTOR_BYTES, LARGEST_HALF, fault_of, fault_of_counts
from gyroless_ros.io.output import safe_output
from gyroless_ros.io.signals import uninterrupted

MAGIC, VERSION = b"\x89GLMAP\r\n", 1
DESCRIPTOR = b"orb-gravity-240"
"""Change this name whenever a change to `Describer` makes old maps unrecognisable."""

# The magic, the version, the descriptor, the three counts, and the checksum of the tables.
_FIELDS, _CHECKSUM = struct.Struct("<8sI16sIIII"), struct.Struct("<I")
_HEADER_BYTES = _FIELDS.size + _CHECKSUM.size
_PLACE = np.dtype(
    [("pose", "<f8", 5), ("scale_sigma", "<f8"), ("axis", "<f8", 3), ("features", "<u4")]
)
_EDGE = np.dtype([("ends", "<u4", 2), ("pose", "<f8", 5), ("covariance", "<f8", 15)])
_FEATURE = np.dtype(
    [
        ("descriptor", "u1", DESCRIPTOR_BYTES),
        ("direction", "<i2", 3),
        ("inverse_depth", "<f2"),
        ("sigma", "<f2"),
    ]
)
_TABLES = _PLACE, _EDGE, _FEATURE
_ROWS, _COLUMNS = np.triu_indices(5)
_LONGEST_COMPONENT, _SMALLEST_HALF = 32767, 2.0**-24
_REMEDY = "use another copy, or make the map again"


def load_map(path: PathLike) -> Map:
    """Read a map that `save_map` wrote.

    A damaged file, or one of another kind, raises `GyrolessError` with the cause.
    """
    path = as_path("the map's path", path)
    # No size limit is needed here: the header's counts limit the size, with a clearer error.
    with reading(path, sys.maxsize), path.open("rb") as file:
        counts, checksum = _read_header(path, file.read(_HEADER_BYTES))
        sizes = [count * row.itemsize for count, row in zip(counts, _TABLES, strict=True)]
        _check_size(path, os.fstat(file.fileno()).st_size, _HEADER_BYTES + sum(sizes))
        body = file.read(sum(sizes))
    if len(body) != sum(sizes) or zlib.crc32(body) != checksum:
        raise GyrolessError(f"{path} is damaged: its checksum is wrong; {_REMEDY}")
    starts = 0, sizes[0], sizes[0] + sizes[1]
    with np.errstate(invalid="ignore"):  # a NaN is reported below
        saved = _decoded(*map(np.frombuffer, [body] * 3, _TABLES, counts, starts))
    _check_usable(path, fault_of(saved))
    return saved


def save_map(map: Map, path: PathLike) -> None:
    """Write a map, replacing any map at `path`. If writing fails, the old map stays intact."""
    check_kind("the first argument", map, Map, "give Pipeline.current_map(), and then the path")
    path = as_path("the map's path", path)
    if fault := fault_of(map):
        raise GyrolessError(f"cannot save the map as {path}: {fault}")
    tables = _encoded(map)
    body = b"".join(table.tobytes() for table in tables)
    counts = (len(table) for table in tables)
    fields = _FIELDS.pack(MAGIC, VERSION, DESCRIPTOR, *counts, zlib.crc32(body))
    old = _replaceable(path)
    # Delay Ctrl-C, so that an interrupted run still leaves a complete map.
    with uninterrupted(), safe_output(path, keep_interrupted=True) as draft:  # noqa: SIM117
        with draft.open("wb") as file:
            if old:
                _copy_permissions(old, file.fileno())
            file.writelines([fields, _CHECKSUM.pack(zlib.crc32(fields)), body])
            file.flush()
            os.fsync(file.fileno())  # or a power cut could leave the new name with no contents


def check_map_target(path: PathLike) -> None:
    """Raises an error now if `save_map` would refuse this path later. It changes nothing."""
    path = Path(path)
    _replaceable(path)
    check_writable(path)


def _read_header(path: Path, header: bytes) -> tuple[list[int], int]:
    """The three counts, and the checksum of the tables."""
    if not header:
        raise GyrolessError(f"{path} is an empty file; {_REMEDY}")
    if not _begins_as_a_map(header):
        raise GyrolessError(
            f"{path} is not a gyroless map; give a file that 'gyroless run --save-map' wrote"
        )
    if len(header) < _HEADER_BYTES:
        raise GyrolessError(f"{path} is cut short, within its header; {_REMEDY}")
    fields = header[: _FIELDS.size]
    if header[_FIELDS.size :] != _CHECKSUM.pack(zlib.crc32(fields)):
        raise GyrolessError(f"{path} is damaged: the checksum of its header is wrong; {_REMEDY}")
    _, version, descriptor, *counts, checksum = _FIELDS.unpack(fields)
    if version > VERSION:
        raise GyrolessError(
            f"{path} is a map of the newer version {version}, and this gyroless reads version "
            f"{VERSION}; update gyroless_ros"
        )
    _check_usable(path, None if version == VERSION else f"there is no version {version}")
    if (name := descriptor.rstrip(b"\0")) != DESCRIPTOR:
        raise GyrolessError(
            f"{path} has descriptors of the kind {name.decode('latin-1')!r}, and this gyroless "
            f"knows only {DESCRIPTOR.decode()!r}; update gyroless_ros, or make the map again"
        )
    _check_usable(path, fault_of_counts(*counts))
    return counts, checksum


def _begins_as_a_map(head: bytes) -> bool:
    return MAGIC.startswith(head[: len(MAGIC)])


def _check_size(path: Path, size: int, expected: int) -> None:
    if size != expected:
        fault = "cut short" if size < expected else "too long"
        raise GyrolessError(
            f"{path} is {fault}: it has {size:,} bytes, and its header says {expected:,}; {_REMEDY}"
        )


def _check_usable(path: Path, fault: str | None) -> None:
    if fault:
        raise GyrolessError(f"{path} is not a usable map: {fault}; {_REMEDY}")


def _encoded(saved: Map) -> tuple[Array, Array, Array]:
    directions, inverse_depths, sigmas, descriptors = saved.features
    places = np.zeros(len(saved), _PLACE)
    places["pose"], places["scale_sigma"] = saved.poses, saved.scale_sigmas
    places["axis"], places["features"] = saved.axes, saved.feature_counts
    edges = np.zeros(len(saved.edge_ends), _EDGE)
    edges["ends"], edges["pose"] = saved.edge_ends, saved.edge_poses
    edges["covariance"] = saved.edge_covariances[:, _ROWS, _COLUMNS]
    features = np.zeros(len(descriptors), _FEATURE)
    features["descriptor"] = descriptors
    # Scale by the largest component, not by the length, so that saving a loaded map gives the same
    # integers.
    longest = np.abs(directions, dtype=float).max(axis=1, keepdims=True)
    features["direction"] = np.rint(directions * (_LONGEST_COMPONENT / longest))
    features["inverse_depth"] = inverse_depths.clip(_SMALLEST_HALF, LARGEST_HALF)
    features["sigma"] = sigmas.clip(0, LARGEST_HALF)
    return places, edges, features


def _decoded(places: Array, edges: Array, features: Array) -> Map:
    covariances = np.zeros((len(edges), 5, 5))
    covariances[:, _ROWS, _COLUMNS] = covariances[:, _COLUMNS, _ROWS] = edges["covariance"]
    directions = features["direction"].astype(float)
    directions /= np.maximum(norms(directions), 1)[:, None]
    return Map(
        poses=places["pose"].astype(float),
        scale_sigmas=places["scale_sigma"].astype(float),
        axes=places["axis"].astype(float),
        feature_counts=places["features"].astype(int),
        features=Features(
            directions,
            features["inverse_depth"].astype(float),
            features["sigma"].astype(float),
            features["descriptor"].copy(),
        ),
        edge_ends=edges["ends"].astype(int),
        edge_poses=edges["pose"].astype(float),
        edge_covariances=covariances,
    )


def _replaceable(path: Path) -> os.stat_result | None:
    """Checks that `path` is absent, a map or an empty file, and returns its status if it exists."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise GyrolessError(f"{path} is not an ordinary file; give the name of a file to write")
        with path.open("rb") as file:
            is_map = _begins_as_a_map(file.read(len(MAGIC)))
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        raise cannot_write(path, error) from None
    if not is_map:
        raise GyrolessError(f"{path} exists and is not a map; remove it, or choose another output")
    # A rename would replace even a file that its owner has protected.
    if not (status.st_mode & 0o222 and os.access(path, os.W_OK)):
        raise GyrolessError(f"{path} is read-only; allow writing to it, or choose another output")
    return status


def _copy_permissions(old: os.stat_result, descriptor: int) -> None:
    """Copies the owner, group and mode, as far as the user and the file system allow."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    with suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
