"""Ground truth from a file, a folder or a bag, with the mounting of the recording it is from."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import Mounting
from gyroless_ros.io.bag_truth import choose_truth_topic, read_poses
from gyroless_ros.io.calibration import load_partial_calibration
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.formats.bag import open_bag
from gyroless_ros.io.recording import open_recording
from gyroless_ros.io.trajectory import (
    EUROC_TRUTH,
    TUM_TRUTH,
    BodyFrame,
    Trajectory,
    find_ground_truth,
    read_trajectory,
)

logger = logging.getLogger(__name__)

_CALIBRATION_FILES = (
    "calibration.yaml",
    "mav0/calibration.yaml",
    "mav0/cam0/sensor.yaml",
    "cam0/sensor.yaml",
)


@dataclass(frozen=True, eq=False)
class Truth:
    trajectory: Trajectory
    mounting: Mounting | None = None
    """What turns an estimate of one body into the other's, where it is known."""
    topic: str | None = None
    """If it came from a bag."""


def load_truth(
    path: PathLike,
    topic: str | None = None,
    frame: BodyFrame | None = None,
    calibration: Path | None = None,
    camera_topic: str | None = None,
    imu_topic: str | None = None,
) -> Truth:
    """`frame` overrules what the source says. The last three are those of `open_recording`."""
    path = Path(path)
    try:
        trajectory, topic, recording = _read(path, topic)
    except OSError as error:
        raise GyrolessError(f"cannot read {path}: {error.strerror}; check the truth") from None
    mounting = _mounting(recording, calibration, camera_topic, imu_topic)
    if calibration and mounting is None:
        raise GyrolessError(
            f"{calibration} has no camera-accelerometer calibration (T_cam_imu); give a file that "
            "has it"
        )
    return Truth(replace(trajectory, frame=frame or trajectory.frame), mounting, topic)


def _read(path: Path, topic: str | None) -> tuple[Trajectory, str | None, Path | None]:
    """The poses, their topic, and the recording that they belong to."""
    if topic is None and path.is_dir() and (found := find_ground_truth(path)):
        return found, None, path
    if bag := open_bag(path):
        topic = choose_truth_topic(bag, path, topic)
        return read_poses(bag, path, topic), topic, path
    if topic is not None and path.exists():
        raise GyrolessError(f"{path} is not a bag; give a bag, or leave out --truth-topic")
    trajectory, path = read_trajectory(path), path.absolute()
    if path.name == TUM_TRUTH:
        return replace(trajectory, frame=trajectory.frame or "camera"), None, path.parent
    if path.match(EUROC_TRUTH):
        sensors = path.parents[1]
        folder = sensors.parent if sensors.name == "mav0" else sensors
        return replace(trajectory, frame="imu"), None, folder
    return trajectory, None, None


def _mounting(
    recording: Path | None,
    calibration: Path | None,
    camera_topic: str | None,
    imu_topic: str | None,
) -> Mounting | None:
    """The one that `gyroless run` would use. A truth needs no images, so files stand in."""
    if recording is not None:
        try:
            opened = open_recording(recording, calibration, camera_topic, imu_topic)
            return opened.partial_calibration.mounting
        except GyrolessError:
            if camera_topic or imu_topic:
                raise
    if calibration is not None:
        return load_partial_calibration(calibration, camera_topic).mounting
    if recording is not None:
        folder = recording if recording.is_dir() else recording.parent
        for path in filter(Path.is_file, (folder / name for name in _CALIBRATION_FILES)):
            try:
                if mounting := load_partial_calibration(path).mounting:
                    return mounting
            except GyrolessError as error:
                logger.warning("scoring without the calibration: %s", error)
                break
    return None
