"""Keeps each module that has moved importable at its old path, with a DeprecationWarning."""

import sys
import warnings
from importlib import import_module, util
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MAPPER = "core.stages.local_mapper"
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
    "calibrate.inertial_term": "calibrate.links",
    "calibrate.normal_equations": "core.estimation.sparse",
    "calibrate.refinement": "calibrate.smoothing",
    "calibrate.trace": "calibrate.fit",
    "calibrate.visual_term": "core.factors.reprojection",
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
    f"{_MAPPER}.adoption": f"{_MAPPER}.window.adoption",
    f"{_MAPPER}.consistency": f"{_MAPPER}.monitor.consistency",
    f"{_MAPPER}.estimates": f"{_MAPPER}.window.estimates",
    f"{_MAPPER}.felt_path": "core.factors.integrator",
    f"{_MAPPER}.first_depths": f"{_MAPPER}.window.adoption",
    f"{_MAPPER}.hypotheses": f"{_MAPPER}.window.start",
    f"{_MAPPER}.information": "core.estimation.quadratic",
    f"{_MAPPER}.keyframe_database": "core.mapping.keyframe_database",
    f"{_MAPPER}.landmark_table": "core.factors.landmarks",
    f"{_MAPPER}.loop_verification": "core.mapping.loop_verification",
    f"{_MAPPER}.mistakes": f"{_MAPPER}.monitor.mistakes",
    f"{_MAPPER}.motion_factors": "core.factors.preintegration",
    f"{_MAPPER}.neighbours": "core.geometry.neighbours",
    f"{_MAPPER}.observability": f"{_MAPPER}.window.observability",
    f"{_MAPPER}.preintegration": "core.factors.integrator",
    f"{_MAPPER}.preintegration_prior": "core.factors.integrator",
    f"{_MAPPER}.priors": f"{_MAPPER}.window.calibration",
    f"{_MAPPER}.process_model": f"{_MAPPER}.window.links",
    f"{_MAPPER}.rivals": f"{_MAPPER}.window.start",
    f"{_MAPPER}.robust_weights": f"{_MAPPER}.window.adoption",
    f"{_MAPPER}.scale_memory": f"{_MAPPER}.window.estimates",
    f"{_MAPPER}.sliding_window": f"{_MAPPER}.window.sliding_window",
    f"{_MAPPER}.time_offset_search": f"{_MAPPER}.monitor.time_offset_search",
    f"{_MAPPER}.view_matching": "core.mapping.loop_verification",
    f"{_MAPPER}.view_memory": "core.mapping.keyframe_database",
    f"{_MAPPER}.visual_factors": "core.factors.reprojection",
    f"{_MAPPER}.votes": f"{_MAPPER}.window.adoption",
    f"{_MAPPER}.window_state": "core.factors.states",
    f"{_MAPPER}.work": "core.estimation.solver",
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
