"""Saving what the estimator has learnt."""

from pathlib import Path
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.learnt import learnt_calibration
from gyroless_ros.core.values import Calibration, Correction
from gyroless_ros.io.calibration.saving import save_calibration


def check_is_new(path: Path) -> None:
    """Refuses to overwrite a file, because a calibration can take hours to make."""
    if path.exists() or path.is_symlink():
        raise GyrolessError(
            f"{path} exists, and a calibration file is never overwritten; name a new file"
        )


def save_learnt(path: Path, given: Calibration, correction: Correction | None) -> None:
    if correction is None:
        raise GyrolessError(
            "no calibration has been learnt; learning needs the method 'full' or 'hybrid', "
            "learn_calibration=true, some motion, and no sensor fault"
        )
    save_calibration(path, learnt_calibration(given, correction), deviations_of(given, correction))


def deviations_of(given: Calibration, correction: Correction) -> dict[str, Any]:
    """The σ of each learnt value, by its key in the file."""
    sigmas = correction.sigmas
    deviations = {
        "focal_length_std": sigmas[Correction.LENS][0] * given.camera.fx,
        "radial_terms_std": sigmas[Correction.LENS][1:3],
        "rotation_std": sigmas[Correction.EXTRINSIC],
        "translation_std": sigmas[Correction.LEVER_ARM],
        "timeshift_cam_imu_std": sigmas[Correction.TIME_OFFSET],
        "readout_time_std": sigmas[Correction.READOUT],
    }
    if of_intrinsics := correction.intrinsics_sigmas:
        deviations["accelerometer_matrix_std"] = of_intrinsics.matrix
        deviations["accelerometer_bias_std"] = of_intrinsics.bias
    return deviations
