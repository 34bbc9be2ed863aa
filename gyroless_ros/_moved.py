"""Keeps each module that has moved importable at its old path, with a DeprecationWarning."""

import sys
import warnings
from importlib import import_module, util
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_WINDOW, _MONITOR = "stages.local_mapper.window", "stages.local_mapper.monitor"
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
    "core.stages.feature_tracker.templates": "core.stages.feature_tracker.patches",
    "core.geometry.bundle": "core.mapping.bundle",
    "core.stages.matching": "core.matching",
    "core.stages.noise": "core.noise",
    "inertial.tracker": "core.stages.feature_tracker.hybrid",
    "vanishing": "core.stages.vanishing_compass",
    "core.stages.vanishing_compass.drawing": "evaluation.line_clusters",
    "core.stages.vanishing_compass.gyroscope": "methods.vanishing",
    "core.stages.ekf.heading_memory": "core.stages.ekf.loop_closure",
    "core.stages.ekf.wings": "core.stages.ekf.manhattan_frames",
    "core.stages.ekf.yaw_ledger": "core.stages.ekf.heading_covariance",
    "core.stages.ekf.translation": "core.factors.preintegration",
    **{
        f"core.stages.local_mapper.{old}": f"core.{new}"
        for new, olds in {
            "estimation.quadratic": "information",
            "estimation.solver": "work",
            "factors.integrator": "felt_path preintegration preintegration_prior",
            "factors.landmarks": "landmark_table",
            "factors.preintegration": "motion_factors",
            "factors.reprojection": "visual_factors",
            "factors.states": "window_state",
            "geometry.neighbours": "neighbours",
            "mapping.keyframe_database": "keyframe_database view_memory",
            "mapping.loop_verification": "loop_verification view_matching",
            f"{_MONITOR}.consistency": "consistency",
            f"{_MONITOR}.mistakes": "mistakes",
            f"{_MONITOR}.time_offset_search": "time_offset_search",
            f"{_WINDOW}.adoption": "adoption first_depths robust_weights votes",
            f"{_WINDOW}.calibration": "priors",
            f"{_WINDOW}.estimates": "estimates scale_memory",
            f"{_WINDOW}.links": "process_model",
            f"{_WINDOW}.observability": "observability",
            f"{_WINDOW}.sliding_window": "sliding_window",
            f"{_WINDOW}.start": "hypotheses rivals",
        }.items()
        for old in olds.split()
    },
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
