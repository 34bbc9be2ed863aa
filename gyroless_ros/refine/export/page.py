"""view.html: the files under static/ and the scene, in one page that needs no network."""

import base64
import json
from collections.abc import Sequence
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.refine.export.model import Model
from gyroless_ros.refine.reconstruction import Reconstruction

_STATIC = Path(__file__).with_name("static")
_SCRIPTS = "scene.js", "orbit.js", "drawing.js", "gestures.js", "main.js"
_NO_PART = -1


def write_page(
    path: Path, name: str, reconstruction: Reconstruction, models: Sequence[Model], camera: Camera
) -> None:
    placed = [one for one in reconstruction.attitudes if one.pose_of("camera")[1] is not None]
    stamps = np.array([attitude.stamp_ns for attitude in placed], np.int64)
    scene = {
        "name": name,
        "isScaleKnown": bool(reconstruction.is_scale_known),
        "aspect": camera.width / camera.height,
        "path": _packed([attitude.pose_of("camera")[1] for attitude in placed], "<f4"),
        "pathParts": _packed(_parts_at(stamps, models, reconstruction.losses_ns), "<i4"),
        "parts": [_part(model) for model in models],
    }
    page = Template(_static("view.html")).substitute(
        style=_static("style.css"),
        script="\n".join(map(_static, _SCRIPTS)),
        scene=json.dumps(scene).replace("<", "\\u003c"),  # so that no name can end the element
    )
    path.write_text(page, encoding="utf-8")


def _part(model: Model) -> dict[str, str]:
    axes = [shot.view.world_from_camera.T for shot in model.shots]
    return {
        "points": _packed(model.points, "<f4"),
        "colours": _packed(model.colours, "u1"),
        "cameras": _packed(model.positions, "<f4"),
        "axes": _packed(axes, "<f4"),
    }


def _parts_at(stamps: Array, models: Sequence[Model], losses: Sequence[tuple[int, int]]) -> Array:
    """The part of the keyframe that is nearest in time, with no loss of vision between them."""
    views = [(shot.view.stamp_ns, index) for index, one in enumerate(models) for shot in one.shots]
    if not views:
        return np.full(len(stamps), _NO_PART)
    times, parts = np.array(sorted(views)).T
    after = np.searchsorted(times, stamps).clip(max=len(times) - 1)
    neighbours = np.array([np.maximum(after - 1, 0), after])
    # Each loss has a number of its own, and so has each stretch between two.
    edges = np.sort([stamp for start, end in losses for stamp in (start + 1, end)]).astype(np.int64)
    stretches = (np.searchsorted(edges, one, "right") for one in (stamps, times[neighbours]))
    gaps = np.where(np.equal(*stretches), np.abs(times[neighbours] - stamps), np.inf)
    nearest = np.choose(gaps.argmin(axis=0), neighbours)
    return np.where(np.isfinite(gaps.min(axis=0)), parts[nearest], _NO_PART)


def _packed(values: Any, kind: str) -> str:
    return base64.b64encode(np.asarray(values).astype(kind).tobytes()).decode()


def _static(name: str) -> str:
    return (_STATIC / name).read_text(encoding="utf-8")
