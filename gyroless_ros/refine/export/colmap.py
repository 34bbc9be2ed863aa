"""COLMAP's binary model. Where there is no rigs.bin or frames.bin, COLMAP makes them itself."""

import struct
from pathlib import Path

import numpy as np

from gyroless_ros.core.geometry.rotations import to_quaternion
from gyroless_ros.refine.export.lens import ExportedLens
from gyroless_ros.refine.export.model import Model

_MODEL_IDS = {"PINHOLE": 1, "OPENCV": 4, "OPENCV_FISHEYE": 5}
_CAMERA_ID = 1
_COUNT = struct.Struct("<Q")
_OBSERVATION = np.dtype([("pixel", "<f8", 2), ("point", "<u8")])
_POINT = np.dtype(
    [("id", "<u8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8"), ("length", "<u8")]
)


def write_colmap(folder: Path, model: Model, lens: ExportedLens) -> None:
    folder.mkdir(parents=True)
    _write_camera(folder / "cameras.bin", lens)
    _write_images(folder / "images.bin", model)
    _write_points(folder / "points3D.bin", model)


def _write_camera(path: Path, lens: ExportedLens) -> None:
    camera = lens.camera
    head = struct.pack("<IiQQ", _CAMERA_ID, _MODEL_IDS[lens.model], camera.width, camera.height)
    terms = np.array([*lens.intrinsics, *camera.distortion], "<f8")
    path.write_bytes(_COUNT.pack(1) + head + terms.tobytes())


def _write_images(path: Path, model: Model) -> None:
    with path.open("wb") as file:
        file.write(_COUNT.pack(len(model.shots)))
        for shot in model.shots:
            camera_from_world = shot.view.world_from_camera.T
            x, y, z, w = to_quaternion(camera_from_world)
            origin = -camera_from_world @ shot.view.position
            file.write(struct.pack("<I7dI", shot.number, w, x, y, z, *origin, _CAMERA_ID))
            observations = np.empty(len(shot.pixels), _OBSERVATION)
            observations["pixel"], observations["point"] = shot.pixels + 0.5, shot.point_rows + 1
            file.write(shot.name.encode() + b"\0" + _COUNT.pack(len(observations)))
            file.write(observations.tobytes())


def _write_points(path: Path, model: Model) -> None:
    points = np.empty(len(model.points), _POINT)
    points["id"], points["xyz"] = np.arange(len(points)) + 1, model.points
    points["rgb"], points["error"] = model.colours, model.errors
    points["length"] = model.track_lengths
    # A track lists an image's number, and the observation's place in that image.
    counts = [len(shot.point_rows) for shot in model.shots]
    numbers = np.repeat([shot.number for shot in model.shots], counts)
    places = np.concatenate([np.arange(count) for count in counts])
    by_point = np.argsort(np.concatenate([shot.point_rows for shot in model.shots]), kind="stable")
    tracks = np.column_stack([numbers, places]).astype("<u4")[by_point]
    ends = np.cumsum(model.track_lengths)
    with path.open("wb") as file:
        file.write(_COUNT.pack(len(points)))
        for point, start, end in zip(points, ends - model.track_lengths, ends, strict=True):
            file.write(point.tobytes() + tracks[start:end].tobytes())
