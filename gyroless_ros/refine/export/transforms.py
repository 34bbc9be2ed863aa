"""transforms.json, with the keys of both nerfstudio and instant-ngp. Each ignores the other's."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from gyroless_ros.refine.export.images import image_path, mask_path
from gyroless_ros.refine.export.lens import ExportedLens
from gyroless_ros.refine.export.model import Model, Shot

_OPTICAL_FROM_OPENGL = np.diag([1.0, -1.0, -1.0])
_SMALLEST_BOX, _LARGEST_BOX = 4, 128  # in unit cubes; instant-ngp refuses a larger one
_SHORTEST_SIDE = 0.1  # metres in the unit cube
_NOT_ZERO = 1e-12


def write_transforms(
    path: Path, model: Model, lens: ExportedLens, ply_name: str | None, has_masks: bool
) -> None:
    content = {
        **_camera(lens),
        **_box(model),
        # Stop nerfstudio from estimating the vertical from the cameras: our z is gravity's already.
        "orientation_override": "none",
        **({"ply_file_path": ply_name} if ply_name else {}),
        "frames": [_frame(shot, has_masks) for shot in model.shots],
    }
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def _camera(lens: ExportedLens) -> dict[str, Any]:
    camera = lens.camera
    keys: dict[str, Any] = {"camera_model": lens.model}
    keys |= {"w": int(camera.width), "h": int(camera.height)}
    keys |= zip(("fl_x", "fl_y", "cx", "cy"), map(float, lens.intrinsics), strict=True)
    # instant-ngp keeps p1 and p2 where it keeps k3 and k4, so only one pair may be there.
    k1, *others = map(float, camera.distortion or (0, 0, 0, 0))
    if lens.model != "OPENCV_FISHEYE":
        return keys | dict(zip(("k1", "k2", "p1", "p2"), (k1, *others), strict=True))
    # instant-ngp treats a fisheye whose terms are all zero as a pinhole.
    keys |= zip(("k1", "k2", "k3", "k4"), (k1 or _NOT_ZERO, *others), strict=True)
    return keys | {"is_fisheye": True}


def _box(model: Model) -> dict[str, Any]:
    """Chooses instant-ngp's transform `place * scale + offset`, and its bounding box.

    Its resolution is finest in the unit cube, so that cube holds the cameras and the middle half of
    the points. `aabb_scale` extends the box to the other points.
    """
    core = nearly_all = model.positions
    if len(model.points):
        core = np.vstack([core, np.percentile(model.points, [25, 75], axis=0)])
        nearly_all = np.percentile(model.points, [1, 99], axis=0)
    low, high = core.min(axis=0), core.max(axis=0)
    centre, scale = (low + high) / 2, 1 / max(float((high - low).max()), _SHORTEST_SIDE)
    side = np.clip(2 * scale * np.abs(nearly_all - centre).max(), _SMALLEST_BOX, _LARGEST_BOX)
    return {
        "scale": scale,
        "offset": (0.5 - scale * centre).tolist(),
        "aabb_scale": 2 ** int(np.ceil(np.log2(side))),
    }


def _frame(shot: Shot, has_masks: bool) -> dict[str, Any]:
    pose = np.eye(4)
    pose[:3, :3] = shot.view.world_from_camera @ _OPTICAL_FROM_OPENGL
    pose[:3, 3] = shot.view.position
    return {
        "file_path": image_path(shot),
        **({"mask_path": mask_path(shot)} if has_masks else {}),
        "colmap_im_id": shot.number,
        "transform_matrix": pose.tolist(),
    }
