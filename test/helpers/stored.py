"""All that the product reads from each kind of stored file, as plain numbers."""

import numpy as np

from gyroless_ros import load_calibration, open_recording
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.inertial.iron import load_iron
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.trajectory import read_covariances, read_trajectory
from gyroless_ros.phone.calibrations import Calibrations, Device

PHONE, PHONE_SIZE = Device("0123456789abcdef", "a rendered phone"), (96, 72)


def calibration(found):
    camera, mounting = found.camera, found.mounting
    return {
        "size": [camera.width, camera.height],
        "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
        "model": camera.model,
        "distortion": camera.distortion,
        "camera_from_imu": mounting.camera_from_imu,
        "imu_in_camera": mounting.imu_in_camera,
        "time_offset": mounting.time_offset,
        "readout_time": found.readout_time,
    }


def trajectory(poses):
    return {
        "pose stamps": poses.stamps_ns,
        "rotations": poses.rotations,
        "positions": poses.positions,
    }


def recording(path):
    opened = open_recording(path)
    frames, samples = list(opened.frames()), list(opened.imu_samples())
    images, truth = np.array([frame.image for frame in frames]), opened.ground_truth()
    count, height, width = images.shape
    return {
        **calibration(opened.calibration),
        "frame stamps": [frame.stamp_ns for frame in frames],
        # JPEG decoders differ in the last bit, so each part of an image stands as its mean.
        "grey levels": images.reshape(count, 4, height // 4, 4, width // 4).mean((2, 4)).round(1),
        "sample stamps": [sample.stamp_ns for sample in samples],
        "accelerations": [sample.acceleration for sample in samples],
        "angular velocities": [sample.angular_velocity or (0.0, 0.0, 0.0) for sample in samples],
        **({} if truth is None else {**trajectory(truth), "truth of": truth.frame}),
        "problems": ", ".join(opened.problems.counts),
    }


def remembered_calibration(folder):
    problems = Problems(log=False)
    found, origin = Calibrations(folder, PartialCalibration(), problems).find(PHONE, *PHONE_SIZE)
    return {**calibration(found), "origin": origin, "problems": ", ".join(problems.counts)}


def iron(path):
    found = load_iron(path)
    return {"hard": found.hard, "soft": found.soft}


def covariances(path):
    return dict(zip(("stamps", "covariances"), read_covariances(path), strict=True))


RECORDINGS = "simulated", "bag_sqlite3", "bag_mcap", "phone_recording", "phone_recording/take2"
READERS = {
    "calibration.yaml": lambda path: calibration(load_calibration(path)),
    "calibration_with_gyro.yaml": lambda path: calibration(load_calibration(path)),
    "learnt.yaml": lambda path: calibration(load_calibration(path)),
    "iron.yaml": iron,
    "attitude.tum": lambda path: trajectory(read_trajectory(path)),
    "metric.tum": lambda path: trajectory(read_trajectory(path)),
    "covariance.csv": covariances,
    "phones": remembered_calibration,
    "phones_learnt": remembered_calibration,
    **dict.fromkeys(RECORDINGS, recording),
}
