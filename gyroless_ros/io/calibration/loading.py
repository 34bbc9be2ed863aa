"""Reads a calibration file: detects its layout, and chooses one of its cameras."""

import logging
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.inputs.calibration import is_rectified
from gyroless_ros.core.values import Calibration
from gyroless_ros.io.calibration import basalt, colmap, kalibr, orb_slam, vins
from gyroless_ros.io.calibration.accelerometer import accelerometer_of
from gyroless_ros.io.calibration.fields import Document, Entry, base_of
from gyroless_ros.io.calibration.partial import PartialCalibration
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.xml_files import is_xml, load_xml
from gyroless_ros.io.yaml_files import load_yaml

logger = logging.getLogger(__name__)

_KALIBR_MARKS = ("cam0", "intrinsics", "camera_matrix")
_MAX_READOUT_TIME = 0.2
_MAX_TIME_OFFSET = 4e9
_SLIGHT_DISTORTION = math.radians(2)  # more than a calibration of rectified images finds


def load_calibration(path: PathLike) -> Calibration:
    """Read a file that has both the intrinsics and the camera-accelerometer transform."""
    return load_partial_calibration(path).complete()


def load_partial_calibration(
    path: PathLike, image_topic: str | None = None, image_type: str = "auto"
) -> PartialCalibration:
    """Read a file that has the intrinsics, the camera-accelerometer transform, or both.

    `image_topic` chooses among several cameras. Together with `image_type`, it also chooses between
    the raw camera matrix K and the rectified projection P.
    """
    path, topic = as_path("the calibration's path", path), image_topic or ""
    rectified = is_rectified(topic, image_type)
    listed, keys = colmap.entries_of(path), {}
    if not listed:
        keys = load_xml(path) if is_xml(path) else load_yaml(path)  # JSON is YAML too
    try:
        entry = _choose(listed or _entries(Document(path, keys, rectified)), topic, path)
        found = entry.read().with_accelerometer(accelerometer_of(keys, path))
        found = found.with_base(found.base or base_of(keys))  # at the top of any layout
        _check(found)
    except GyrolessError as error:
        raise GyrolessError(f"{path}: {error}") from None
    if rectified and found.camera and not _is_same(entry.topic, topic) and _distorts(found.camera):
        logger.warning(
            "the images are rectified, but %s describes a lens that distorts, so they will be "
            "undistorted twice; use the raw images, or a calibration of the rectified ones",
            path,
        )
    return replace(found, source=str(path))


def _entries(document: Document) -> list[Entry]:
    names = document.keys.keys()
    if names.isdisjoint(_KALIBR_MARKS):
        for layout in (vins, orb_slam, basalt):
            if not names.isdisjoint(layout.MARKS):
                return list(layout.entries(document))
    return kalibr.entries(document)


def _choose(entries: list[Entry], topic: str, path: Path) -> Entry:
    """Chooses the camera that was calibrated on this topic, or else guesses and warns."""
    exact = [entry for entry in entries if _is_same(entry.topic, topic)]
    if len(exact) == 1 or len(entries) == 1:
        return (exact or entries)[0]
    alike = [
        entry
        for index, entry in enumerate(entries)
        if topic and _camera_name(topic) == (_camera_name(entry.topic) or f"cam{index}")
    ]
    chosen = (exact or alike or entries)[0]
    names = [f"{entry.name} ({entry.topic})" if entry.topic else entry.name for entry in entries]
    logger.warning(
        "using %s, of the cameras in %s: %s. %s; if that is the wrong one, %s",
        chosen.name,
        path,
        ", ".join(names[:8]),
        f"The topic {topic} does not identify one camera" if topic else "The images have no topic",
        "set the right camera's topic in the file to the images' topic"
        if topic and chosen.topic
        else "keep only the right camera in the file",
    )
    return chosen


def _plain(topic: str) -> str:
    return topic.strip().strip("/").removesuffix("/compressed")


def _is_same(topic: str, other: str) -> bool:
    return bool(topic) and _plain(topic) == _plain(other)


def _camera_name(topic: str) -> str:
    """Returns the camera's name in a topic, such as `left` for `/robot/left/image_raw`."""
    return _plain(topic).rpartition("/")[0].rpartition("/")[2]


def _check(found: PartialCalibration) -> None:
    if found.is_empty:
        raise GyrolessError(
            "found neither intrinsics nor T_cam_imu; give a calibration of Kalibr, EuRoC, ROS, "
            "OpenCV, VINS, ORB-SLAM3, Basalt or COLMAP"
        )
    if found.mounting and abs(offset := found.mounting.time_offset) > _MAX_TIME_OFFSET:
        raise GyrolessError(f"the time offset is {offset:g}; give it in seconds")
    if abs(found.readout_time) > _MAX_READOUT_TIME:
        raise GyrolessError(f"the readout time is {found.readout_time:g}; give it in seconds")


def _distorts(camera: Camera) -> bool:
    corner = np.zeros((1, 2))
    focal = np.array([camera.fx, camera.fy]) * 2 * camera.focal / (camera.fx + camera.fy)
    ideal = Camera(camera.width, camera.height, focal[0], focal[1], camera.cx, camera.cy)
    return bool(camera.rays(corner)[0] @ ideal.rays(corner)[0] < math.cos(_SLIGHT_DISTORTION))
