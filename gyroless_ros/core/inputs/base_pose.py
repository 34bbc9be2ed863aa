"""Reads the pose of a wheeled base in the camera's frame from TF."""

import math

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, angle_of
from gyroless_ros.core.inputs.transforms import TransformTree
from gyroless_ros.core.values import BasePose, Mounting

_ROUGH_DEGREES = 30.0  # more than a drawing's error, and less than a swap of axes


def find_base(
    tree: TransformTree,
    frames: tuple[str, str, str],
    mounting: Mounting | None,
    rectification: Array,
) -> BasePose | None:
    """Return the base's pose, from its TF link to the camera, or else to the accelerometer.

    `frames` are those of the base, the camera and the accelerometer.
    """
    base, camera, imu = frames
    direct = by_imu = None
    # If the images name the base's own frame, TF says nothing about the optical axes.
    if camera.lstrip("/") != base and (link := tree.mounting(camera, base)):
        direct = BasePose(rectification @ link.camera_from_imu, rectification @ link.imu_in_camera)
    if mounting and (link := tree.mounting(imu, base)):
        turn, arm = mounting.camera_from_imu, mounting.imu_in_camera
        by_imu = BasePose(turn @ link.camera_from_imu, arm + turn @ link.imu_in_camera)
    if direct and by_imu:
        degrees = math.degrees(angle_of(direct.camera_from_base.T @ by_imu.camera_from_base))
        if degrees > _ROUGH_DEGREES:
            raise GyrolessError(
                f"TF and the calibration differ by {degrees:.0f}° on how the camera is turned; "
                f"check that '{camera}' is its optical frame, or give T_cam_base in the calibration"
            )
    return direct or by_imu
