"""The global mapper's input from the window at one frame. It is small, to be cheap to send."""

from dataclasses import dataclass

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import LocalMap, PoseSource, RelativePose


@dataclass(frozen=True, eq=False)
class Window:
    """A summary of the window at its newest keyframe. `core.values` documents the fields."""

    scale_epoch: int
    scale: float
    scale_sigma: float
    scene_inverse_depth: float
    yaw_variance: float
    """The variance of the yaw's drift, summed since the chain began."""
    up: Array
    map_from_camera: Array
    angular_velocity: Array
    lens_error: Array
    extra_readout: float
    keyframe_stamps_ns: Array
    keyframe_positions: Array
    ids: Array
    origins: Array
    directions: Array
    inverse_depths: Array
    inverse_depth_variances: Array


@dataclass(frozen=True, eq=False)
class Progress:
    stamp_ns: int
    chain: int
    is_blind: bool
    is_rolled: bool
    window: Window | None
    """This is None unless the frame is a keyframe that has a position in metres."""


def progress_of(pose: RelativePose, local_map: LocalMap) -> Progress:
    inertial, window = local_map.inertial, None
    is_keyframe = (local_map.revision, local_map.chain) == (pose.stamp_ns, pose.chain)
    if is_keyframe and inertial and inertial.translation:
        window = Window(
            local_map.scale_epoch,
            inertial.translation.scale,
            inertial.translation.scale_sigma,
            local_map.scene_inverse_depth,
            float(pose.drift.trace()) / 3,
            inertial.up,
            local_map.map_from_keyframes[-1],
            pose.angular_velocity,
            local_map.lens_error,
            local_map.extra_readout,
            local_map.keyframe_stamps_ns,
            local_map.keyframe_positions,
            local_map.ids,
            local_map.origins,
            local_map.directions,
            local_map.inverse_depths,
            local_map.inverse_depth_variances,
        )
    is_blind = pose.source == PoseSource.LOST
    return Progress(pose.stamp_ns, pose.chain, is_blind, pose.is_rolled, window)
