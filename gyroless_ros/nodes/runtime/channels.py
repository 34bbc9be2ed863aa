"""The topics that carry the estimator's own values from node to node."""

from dataclasses import dataclass
from typing import Generic

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.mapping.progress import Progress
from gyroless_ros.core.values import (
    Attitude,
    Calibration,
    FilterState,
    LocalMap,
    Motion,
    Mounting,
    RelativePose,
    SceneAxes,
    Tracks,
)
from gyroless_ros.nodes.runtime.wire import Value


@dataclass(frozen=True)
class Channel(Generic[Value]):
    topic: str
    kind: type[Value]
    latched: bool = False
    """Whether a node that starts later still gets the last value."""


@dataclass(frozen=True)
class MotionReport:
    motion: Motion
    resume_from: FilterState | None
    """The filter's last state, for as long as the filter is silent: it may have restarted."""
    has_base_frame: bool = False
    """Whether the base in the motion's mounting stands for `base_frame`."""


@dataclass(frozen=True)
class WheelsSent:
    count: int
    """How many wheel messages the player has published before this frame."""


@dataclass(frozen=True)
class Lens:
    """What the tracker uses, wherever it came from."""

    camera: Camera
    readout_time: float


@dataclass(frozen=True, eq=False)
class Picture:
    """One image as the tracker had it."""

    image: Array
    lens: Lens
    packed_mask: Array | None
    """Eight pixels to a byte."""


@dataclass(frozen=True)
class Placement:
    """A link of TF, whose child is the packet's frame."""

    parent: str
    pose: tuple[float, ...]
    """The position, and then the quaternion."""


@dataclass(frozen=True)
class ZeroYaw:
    yaw: float
    """The yaw in the world that the phone's page shows as zero."""


@dataclass(frozen=True)
class ReplayEnd:
    succeeded: bool


TRACKS = Channel("gyroless/tracks", Tracks)
MOTION = Channel("gyroless/motion", MotionReport)
RELATIVE_POSE = Channel("gyroless/relative_pose", RelativePose)
LOCAL_MAP = Channel("gyroless/local_map", LocalMap)
PROGRESS = Channel("gyroless/progress", Progress)
FILTER_STATE = Channel("gyroless/filter_state", FilterState)
SCENE_AXES = Channel("gyroless/scene_axes", SceneAxes)
ATTITUDE = Channel("gyroless/attitude", Attitude)
LOCALISED_ATTITUDE = Channel("gyroless/localised_attitude", Attitude)
"""The same, with its `localisation`."""
PICTURE_WANTED = Channel("gyroless/picture_wanted", type(None))
PICTURE = Channel("gyroless/picture", Picture)
"""The answer for a stamp that is wanted. It has no value if the tracker has no such image."""
BASE = Channel("gyroless/base", Mounting, latched=True)
"""The accelerometer's pose on the robot's base, as the filter has found it."""
PLACEMENT = Channel("gyroless/placement", Placement)
"""With `output_rate`, the filter's link at each frame, since /tf then has only predictions."""
CALIBRATION = Channel("gyroless/calibration", Calibration, latched=True)
LENS = Channel("gyroless/lens", Lens, latched=True)
ZERO_YAW = Channel("gyroless/zero_yaw", ZeroYaw, latched=True)
WHEELS_SENT = Channel("gyroless/wheels_sent", WheelsSent)
RECORDED = Channel("gyroless/recorded", type(None))
"""The stamps that the recorder has written, by which the player paces a replay."""
REPLAY_END = Channel("gyroless/replay_end", ReplayEnd, latched=True)
