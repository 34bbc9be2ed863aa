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
    """The filter's last state. It is sent while the filter is silent, in case it has restarted."""
    has_base_frame: bool = False
    """Whether the base in the motion's mounting is the frame that `base_frame` names."""
    is_overloaded: bool = False
    """Whether frames have lately been skipped, because the CPU cannot keep up."""


@dataclass(frozen=True)
class ImageInterval:
    seconds: float
    """The time to leave between tracked images. Zero asks the tracker for all of them."""

    def __post_init__(self) -> None:
        if not 0 <= self.seconds <= 10:
            raise ValueError(f"the image interval is {self.seconds} s")


@dataclass(frozen=True)
class WheelsSent:
    count: int
    """How many wheel messages the player has published before this frame."""


@dataclass(frozen=True)
class Lens:
    """The intrinsics that the tracker uses, whether they came from a file or from a topic."""

    camera: Camera
    readout_time: float


@dataclass(frozen=True, eq=False)
class Picture:
    """One grey image, with the lens and the mask that the tracker used for it."""

    image: Array
    lens: Lens
    packed_mask: Array | None
    """The mask, packed at eight pixels per byte."""


@dataclass(frozen=True)
class Placement:
    """A TF transform. Its child frame is the packet's `frame_id`."""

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
IMAGE_INTERVAL = Channel("gyroless/image_interval", ImageInterval)
"""Sent only while the CPU cannot keep up: see `shedding`."""
RELATIVE_POSE = Channel("gyroless/relative_pose", RelativePose)
LOCAL_MAP = Channel("gyroless/local_map", LocalMap)
PROGRESS = Channel("gyroless/progress", Progress)
FILTER_STATE = Channel("gyroless/filter_state", FilterState)
SCENE_AXES = Channel("gyroless/scene_axes", SceneAxes)
ATTITUDE = Channel("gyroless/attitude", Attitude)
LOCALISED_ATTITUDE = Channel("gyroless/localised_attitude", Attitude)
"""The attitude with its `localisation` filled in."""
PICTURE_WANTED = Channel("gyroless/picture_wanted", type(None))
PICTURE = Channel("gyroless/picture", Picture)
"""The reply to `PICTURE_WANTED`. Its value is None if the tracker no longer has that image."""
BASE = Channel("gyroless/base", Mounting, latched=True)
"""The accelerometer's pose on the robot's base, as the filter has found it."""
PLACEMENT = Channel("gyroless/placement", Placement)
"""The filter's transform at each frame. With `output_rate`, /tf itself has only predictions."""
CALIBRATION = Channel("gyroless/calibration", Calibration, latched=True)
LENS = Channel("gyroless/lens", Lens, latched=True)
ZERO_YAW = Channel("gyroless/zero_yaw", ZeroYaw, latched=True)
WHEELS_SENT = Channel("gyroless/wheels_sent", WheelsSent)
RECORDED = Channel("gyroless/recorded", type(None))
"""The stamps that the recorder has written. The player waits for them during a replay."""
REPLAY_END = Channel("gyroless/replay_end", ReplayEnd, latched=True)
