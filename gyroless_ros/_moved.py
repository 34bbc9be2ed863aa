"""Keeps each module that has moved importable at its old path, with a DeprecationWarning."""

import sys
import warnings
from importlib import import_module, util
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A package takes its modules along, and a path may move more than once.
MOVED = {
    "errors": "core.errors",
    "geometry": "core.geometry",
    "guarded": "core.guarded",
    "inputs": "core.inputs",
    "parameters": "core.parameters",
    "pipeline": "core.pipeline",
    "presets": "core.presets",
    "stages": "core.stages",
    "stopwatch": "core.stopwatch",
    "values": "core.values",
    "inspection": "evaluation.inspection",
    "mahony": "methods.mahony",
    "trackers": "core.stages.feature_tracker.factory",
    "inertial.templates": "core.stages.feature_tracker.templates",
    "inertial.tracker": "core.stages.feature_tracker.hybrid",
    "vanishing": "core.stages.vanishing_compass",
    "core.stages.vanishing_compass.drawing": "evaluation.line_clusters",
    "core.stages.vanishing_compass.gyroscope": "methods.vanishing",
    "core.stages.ekf.heading_memory": "core.stages.ekf.loop_closure",
    "core.stages.ekf.wings": "core.stages.ekf.manhattan_frames",
    "core.stages.ekf.yaw_ledger": "core.stages.ekf.heading_covariance",
    "core.stages.ekf.translation": "core.stages.local_mapper.motion_factors",
    "core.stages.local_mapper.felt_path": "core.stages.local_mapper.preintegration",
    "core.stages.local_mapper.first_depths": "core.stages.local_mapper.adoption",
    "core.stages.local_mapper.preintegration_prior": "core.stages.local_mapper.preintegration",
    "core.stages.local_mapper.robust_weights": "core.stages.local_mapper.adoption",
    "core.stages.local_mapper.rivals": "core.stages.local_mapper.hypotheses",
    "core.stages.local_mapper.view_matching": "core.stages.local_mapper.loop_verification",
    "core.stages.local_mapper.view_memory": "core.stages.local_mapper.keyframe_database",
    "core.stages.local_mapper.votes": "core.stages.local_mapper.adoption",
    **{
        f"nodes.{name}": f"nodes.{folder}.{name}"
        for folder, names in {
            "runtime": "base cdr channels health loop process settings stage wire",
            "topics": "accelerometer camera displays driver messages outputs sensors static_frames",
            "extras": "calibrator imu_node marg phone player quadrotor recorder vanishing_compass "
            "web_view",
        }.items()
        for name in names.split()
    },
    "nodes.topics.static_frames": "nodes.topics.tf_listener",
}


def present_path(name: str) -> str:
    for old, new in MOVED.items():
        old, new = f"{__package__}.{old}", f"{__package__}.{new}"
        if name == old or name.startswith(f"{old}."):
            return present_path(new + name.removeprefix(old))
    return name


class MovedModules:
    """A finder and loader for `sys.meta_path`. An old path gives the very module, not a copy."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(f"{__package__}.") or (new := present_path(name)) == name:
            return None
        return util.find_spec(new) and ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old, new = module.__name__, present_path(module.__name__)
        warnings.warn(f"{old} has moved to {new}", DeprecationWarning, stacklevel=2)
        sys.modules[old] = import_module(new)
