"""Coloured points as a binary PLY file."""

from pathlib import Path

import numpy as np

from gyroless_ros.refine.export.model import Model

_VERTEX = np.dtype([("xyz", "<f4", 3), ("rgb", "u1", 3)])


def write_ply(path: Path, model: Model) -> None:
    vertices = np.empty(len(model.points), _VERTEX)
    vertices["xyz"], vertices["rgb"] = model.points, model.colours
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}"]
    lines += [f"property float {axis}" for axis in "xyz"]
    lines += [f"property uchar {colour}" for colour in ("red", "green", "blue")]
    path.write_bytes("\n".join([*lines, "end_header\n"]).encode() + vertices.tobytes())
