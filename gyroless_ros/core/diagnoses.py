"""The faults that the estimator detects by itself, with the messages that all outputs share."""

import numpy as np

from gyroless_ros.core.values import Diagnosis, Mounting

REPEATED_PICTURES = Diagnosis(
    "pictures repeated",
    "some pictures are the previous one under a new stamp, and are skipped; make the driver "
    "publish each picture once, at the camera's own rate",
    is_error=False,
)
FROZEN_CAMERA = Diagnosis(
    "camera frozen",
    "the camera is frozen: it repeats one picture while the device moves, so yaw is unknown; "
    "restart its driver, and check its cable",
)
FIXED_PATTERN = Diagnosis(
    "fixed pattern",
    "a pattern is fixed in the image, and is being subtracted, which costs accuracy; switch off a "
    "depth camera's emitter, clean the lens, or give a mask",
    is_error=False,
    yaw_sigma=0.2,
)
HIDDEN_SCENE = Diagnosis(
    "scene hidden",
    "a pattern is fixed in the image and hides the scene, so yaw is unknown; switch off a depth "
    "camera's emitter, clean the lens, or give a mask of what blocks the view",
    yaw_sigma=1.0,
)
STABILISED = Diagnosis(
    "image stabilised",
    "the pictures shift, as they do with image stabilisation, which hides turns and costs "
    "accuracy; switch off stabilisation in the camera's settings",
    is_error=False,
    yaw_sigma=0.5,
)
BREATHING_LENS = Diagnosis(
    "focal length varies",
    "the focal length changes from picture to picture, as it does with autofocus or a zoom, which "
    "costs accuracy; lock the focus and the zoom",
    is_error=False,
    yaw_sigma=0.2,
)
OFF_CENTRE = Diagnosis(
    "principal point wrong",
    "the lens's centre is not where the calibration says, as after an uneven crop, which costs "
    "accuracy; subtract the crop's offset from the principal point, or calibrate again",
    is_error=False,
    yaw_sigma=0.2,
)
STUCK_ACCELEROMETER = Diagnosis(
    "accelerometer stuck",
    "the accelerometer is stuck: its reading stays the same while the device moves, so tilt comes "
    "from vision alone; restart its driver, and check its cable",
)
FAILED_SOLVE = Diagnosis(
    "solve failed",
    "the solver failed, and the map has started again from the last estimate; if this recurs, "
    "check the calibration and the sensors with 'gyroless check'",
    is_error=False,
)
WHEEL_SLIP = Diagnosis(
    "wheels slip",
    "the base does not move as its wheels turn, so they are left out for now; if they are not "
    "slipping, check their radius, their separation and the signs of their twist",
    is_error=False,
)
BASE_PUSHED = Diagnosis(
    "base pushed",
    "the base is being pushed or carried while its wheels stand still, so they are left out for "
    "now; if it is driving, check its encoders",
    is_error=False,
)
BASE_LIFTED = Diagnosis(
    "base lifted",
    "the base is being lifted or tipped, so its wheels are left out for now",
    is_error=False,
)
DISAGREEMENT = Diagnosis(
    "sensors disagree",
    "vision and the accelerometer disagree, and no usual mistake explains it, so the position "
    "follows vision alone; fix both sensors to one rigid part, and check the calibration with "
    "'gyroless calibrate'",
    yaw_sigma=1.0,
)
MOUNTING_IN_DOUBT = Diagnosis(
    "mounting in doubt",
    "the extrinsic or an axis is wrong, and more motion is needed to tell how; turn the device "
    "about all its axes, and read the next message",
    yaw_sigma=1.0,
)


def wrong_extrinsic(mistake: str, corrected: Mounting) -> Diagnosis:
    rows = np.column_stack([corrected.camera_from_imu, corrected.imu_in_camera]).round(4) + 0.0
    matrix = [*rows.tolist(), [0, 0, 0, 1]]
    return Diagnosis(
        "extrinsic wrong",
        f"the extrinsic is wrong: {mistake}; set T_cam_imu to {matrix}",
        yaw_sigma=1.0,
    )


def mirrored_image(mistake: str) -> Diagnosis:
    remedy = "switch off the flip in the camera's driver, or fix the IMU's"
    return Diagnosis("image mirrored", f"{mistake}; {remedy}", yaw_sigma=1.0)


def wrong_axes(mistake: str) -> Diagnosis:
    remedy = "no extrinsic can make up for that, so fix the signs in its driver"
    return Diagnosis(
        "axes wrong", f"an axis has the wrong sign: {mistake}; {remedy}", yaw_sigma=1.0
    )


def wrong_time_offset(error: float, given: float) -> Diagnosis:
    return Diagnosis(
        "clocks differ",
        f"the clocks differ: the accelerometer's stamps are {abs(error):.2f} s "
        f"{'later' if error > 0 else 'earlier'} than the calibration says, which is corrected "
        "from now on; to avoid the error at the start, stamp both sensors by one clock, "
        f"or set timeshift_cam_imu (with TF, time_offset) to {given + error:.2f}",
        yaw_sigma=1.0,
    )


def wrong_wheel_radius(factor: float, sigma: float) -> Diagnosis | None:
    """Diagnose a base that travels `factor` times as far as its wheels say. None if near one."""
    if abs(factor - 1) < 0.08 + 2 * sigma:
        return None
    return Diagnosis(
        "wheel radius wrong",
        f"the base travels {factor:.2f} times as far as its wheels say, and that is being used; "
        "multiply the wheel radius in its driver by this, or check the accelerometer's gain",
        is_error=False,
    )


def wrong_focal_length(factor: float, is_rough: bool = False) -> Diagnosis | None:
    """Diagnose images that fit `factor` times the given focal length. None if that is near one."""
    if abs(factor - 1) < (0.3 if is_rough else 0.15):
        return None
    return Diagnosis(
        "focal length wrong",
        f"the focal length is wrong: the images fit {factor:.2f} times the one given, and that is "
        "being used; check that the calibration is for this lens and this image size",
        is_error=False,
    )
