"""Calibration on real recordings and rendered scenes, for docs/internals/calibration.md.

python benchmarks/calibration.py DATA

DATA holds tum_fr1_rpy, euroc_MH_05 and euroc_V1_01_rest.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from scipy.interpolate import interp1d
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation, Slerp

from gyroless_ros.calibrate import Calibrator, Refusal, Result, solve
from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET, Evidence, Imu
from gyroless_ros.calibrate.stacks import rotate
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, exp, from_quaternion, log
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.values import Calibration, Mounting
from gyroless_ros.io.recording import Recording, open_recording
from gyroless_ros.simulation import SCENES, Simulation, resized


def tracked(recording: Recording, lens: bool = True, gyro: bool = False) -> tuple[Evidence, float]:
    start = time.process_time()
    calibrator = Calibrator(recording.calibration.camera if lens else None, use_gyro=gyro)
    for frame, samples in paired(recording.frames(), recording.imu_samples(), MAX_TIME_OFFSET):
        for sample in samples:
            calibrator.add_sample(sample)
        calibrator.add_frame(frame)
    return calibrator.evidence(), time.process_time() - start


def report(name: str, evidence: Evidence, seconds: float, given: Calibration) -> Result | Refusal:
    start = time.process_time()
    outcome = solve(evidence)
    seconds += time.process_time() - start
    if isinstance(outcome, Refusal):
        text = f"refused: {outcome.message}"
    else:
        found, mounting = outcome.calibration, outcome.calibration.mounting
        error = np.degrees(log(mounting.camera_from_imu @ given.mounting.camera_from_imu.T))
        text = (
            f"rotation off by {np.linalg.norm(error):.2f}° {error.round(2)}, "
            f"σ {np.degrees(outcome.sigmas.rotation).round(2)}; "
            f"offset off by {1e3 * (mounting.time_offset - given.mounting.time_offset):.1f} ms; "
            f"focal off by {found.camera.focal / given.camera.focal - 1:.1%}; "
            f"readout {1e3 * found.readout_time:.1f} ms; lever {mounting.imu_in_camera.round(3)}; "
            f"bias {outcome.bias.round(2)}"
        )
    print(f"{name} ({seconds:.0f} s of CPU): {text}", flush=True)
    return outcome


def fit_to_motion_capture(recording: Recording, evidence: Evidence) -> Calibration:
    """The reference for a recording that has none: from the captured poses, and no images."""
    truth, imu, step = recording.ground_truth(), evidence.imu, 0.01
    stamps, rows = np.unique(truth.stamps_ns - evidence.frames[0].stamp_ns, return_index=True)
    times = np.arange(0.5, imu.times[-1] - 0.5, step)
    attitudes = Slerp(stamps * 1e-9, Rotation.from_matrix(truth.rotations[rows]))(times).as_matrix()
    places = interp1d(stamps * 1e-9, truth.positions[rows], axis=0)(times)

    def residuals(unknowns: Array) -> Array:
        turn, (offset,), bias, lever = np.split(unknowns, [3, 4, 7])
        specific_forces = imu.means(times[:, None] + offset + [-step / 2, step / 2])[:, 0] - bias
        measured = rotate(
            attitudes @ exp(turn) @ recording.calibration.mounting.camera_from_imu, specific_forces
        )
        seen = np.diff(places + attitudes @ lever, 2, axis=0) / step**2 + GRAVITY * UP
        return gaussian_filter1d(measured[1:-1] - seen, 15, axis=0)[50:-50:10].ravel()

    fit, given = least_squares(residuals, np.zeros(10)), recording.calibration
    turn, (offset,), bias, lever = np.split(fit.x, [3, 4, 7])
    print(
        f"motion capture: offset {1e3 * offset:.1f} ms; lever {lever.round(3)}; "
        f"bias {bias.round(2)}; residual {np.sqrt(np.mean(fit.fun**2)):.3f} m/s²"
    )
    mounting = Mounting(exp(turn) @ given.mounting.camera_from_imu, lever, offset)
    return replace(given, mounting=mounting)


def tum(recording: Recording) -> None:
    evidence, seconds = tracked(recording)
    reference = fit_to_motion_capture(recording, evidence)
    base = report("tum_fr1_rpy", evidence, seconds, reference).calibration
    imu, mounting = evidence.imu, base.mounting
    for seed, shift in enumerate([-0.08, 0.08]):
        turn = from_quaternion(np.random.default_rng(seed).normal(size=4))
        changed = replace(evidence, imu=Imu(imu.times + shift, imu.forces @ turn))
        expected = replace(
            mounting,
            camera_from_imu=mounting.camera_from_imu @ turn,
            time_offset=mounting.time_offset + shift,
        )
        name = f"  turned and shifted by {shift} s, against the first result"
        report(name, changed, seconds, replace(base, mounting=expected))
    report("  intrinsics withheld", *tracked(recording, lens=False), reference)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    cv2.setNumThreads(1)
    tum(open_recording(data / "tum_fr1_rpy"))
    flight = open_recording(data / "euroc_MH_05")
    evidence, seconds = tracked(flight, gyro=True)
    report("euroc_MH_05, gyro", evidence, seconds, flight.calibration)
    report("euroc_MH_05", replace(evidence, use_gyro=False), seconds, flight.calibration)
    for recording in (
        open_recording(data / "euroc_V1_01_rest"),
        Simulation(replace(SCENES["wave"], duration=20)),
        Simulation(resized(SCENES["spin"], 376)),
    ):
        report(recording.name, *tracked(recording), recording.calibration)


if __name__ == "__main__":
    main()
