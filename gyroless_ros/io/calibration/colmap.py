"""COLMAP's cameras.txt, whose lines are: CAMERA_ID MODEL WIDTH HEIGHT PARAMS[]."""

import re
from functools import partial
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.calibration import make_camera, with_projection
from gyroless_ros.io.calibration import fields
from gyroless_ros.io.calibration.fields import Entry
from gyroless_ros.io.calibration.partial import PartialCalibration
from gyroless_ros.io.files import open_text

_MAX_BYTES = 16 << 20  # a reconstruction may have a camera for each image
_ROW = re.compile(r"\s*\d+\s+[A-Z][A-Z_]+\s+\d+\s+\d+(\s|$)")
# For each model: our name of its distortion, and the names of its parameters.
_MODELS = {
    "SIMPLE_PINHOLE": ("none", "f cx cy"),
    "PINHOLE": ("none", "fx fy cx cy"),
    "SIMPLE_RADIAL": ("radtan", "f cx cy k1"),
    "RADIAL": ("radtan", "f cx cy k1 k2"),
    "OPENCV": ("radtan", "fx fy cx cy k1 k2 p1 p2"),
    "FULL_OPENCV": ("radtan", "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6"),
    "SIMPLE_FISHEYE": ("equidistant", "f cx cy"),
    "FISHEYE": ("equidistant", "fx fy cx cy"),
    "SIMPLE_RADIAL_FISHEYE": ("equidistant", "f cx cy k1"),
    "RADIAL_FISHEYE": ("equidistant", "f cx cy k1 k2"),
    "OPENCV_FISHEYE": ("equidistant", "fx fy cx cy k1 k2 k3 k4"),
    "EUCM": ("none", "fx fy cx cy alpha beta"),
}


def entries_of(path: Path) -> list[Entry]:
    """Lists the file's cameras, or returns an empty list if the file is not COLMAP's."""
    if path.name == "cameras.bin":
        raise GyrolessError(
            f"{path} is COLMAP's binary model; give the cameras.txt that "
            "'colmap model_converter --output_type TXT' makes of it"
        )
    with open_text(path, _MAX_BYTES) as file:
        lines = (line.partition("#")[0] for line in file)
        first = next((line for line in lines if line.strip()), "")
        rows = [first.split(), *filter(None, map(str.split, lines))] if _ROW.match(first) else []
    return [Entry(f"camera {row[0]}", "", partial(_read, row)) for row in rows]


def _read(row: list[str]) -> PartialCalibration:
    kind, name = "".join(row[1:2]), f"camera {row[0]}"
    if kind not in _MODELS:
        raise fields.unknown_model(kind, "OPENCV, OPENCV_FISHEYE or a simpler model")
    model, names = _MODELS[kind]
    key = f"{name} ({kind}: width height {names})"
    width, height, *values = fields.numbers({key: row[2:]}, key, 2 + len(names.split())).tolist()
    fx, fy, cx, cy, *terms = values[:1] + values if names.startswith("f ") else values
    # COLMAP puts the centre of the top-left pixel at (0.5, 0.5), and we put it at (0, 0).
    size, intrinsics = (int(width), int(height)), (fx, fy, cx - 0.5, cy - 0.5)
    if kind == "EUCM":
        camera = with_projection(make_camera(size, intrinsics, model, ()), "eucm", terms)
    else:
        padding = [0.0] * (4 - len(terms)) if model != "none" else []
        camera = make_camera(size, intrinsics, model, terms + padding)
    return PartialCalibration(camera)
