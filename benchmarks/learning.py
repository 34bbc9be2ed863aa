"""How well a rough calibration is learnt while running.

python benchmarks/learning.py spoilt RECORDING...    # RMSE from 15 s on, for each kind of roughness
python benchmarks/learning.py phones [--seeds N...]  # rendered walks, calibrated and as 'phone'
python benchmarks/learning.py unrevealed [--minutes 60]  # what motion does not show must stay put
"""

import argparse
import os
import sys
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import cv2
import numpy as np
from helpers.point_world import UNREVEALING, PointWorld

from gyroless_ros import Calibration, Camera, Mounting, Parameters, Pipeline, open_recording, track
from gyroless_ros.core.geometry.rotations import exp, unit
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.learnt import learnt_figures
from gyroless_ros.evaluation.metrics import as_trajectory, score
from gyroless_ros.io.phone_defaults import typical_calibration
from gyroless_ros.simulation import EUROC, PHONE, SCENES, Simulation

EACH = {"focal": 1.05, "distortion": 0.5, "degrees": 2.5, "late": 0.05}
CASES = {
    "good": {},
    "focal +10%": {"focal": 1.1},
    "focal -10%": {"focal": 0.9},
    "no distortion": {"distortion": 0},
    **{f"5 degrees, axis {seed}": {"degrees": 5, "seed": seed} for seed in range(3)},
    "150 ms": {"late": 0.15},
    **{f"each, axis {seed}": {**EACH, "seed": seed} for seed in range(3)},
}


def spoil(true, focal=1, distortion=1, degrees=0, late=0, seed=0):
    camera, mounting = true.camera, true.mounting
    terms = tuple(distortion * term for term in camera.distortion)
    turn = exp(np.radians(degrees) * unit(np.random.default_rng(seed).normal(size=3)))
    return Calibration(
        replace(camera, fx=focal * camera.fx, fy=focal * camera.fy, distortion=terms),
        Mounting(turn @ mounting.camera_from_imu, mounting.imu_in_camera, late),
    )


def spoilt(paths):
    for path in paths:
        recording = open_recording(path)
        truth = recording.ground_truth()
        for name, changes in CASES.items():
            given = open_recording(path, spoil(recording.calibration, **changes))
            totals = []
            for learns in (True, False):
                attitudes = list(track(given, parameters=Parameters(learn_calibration=learns)))
                late = [one for one in attitudes if one.stamp_ns >= attitudes[0].stamp_ns + 15e9]
                totals.append(score(as_trajectory(late, truth.frame), truth).total)
            print(f"{recording.name}, {name}: {totals[0]:.2f}, held {totals[1]:.2f}", flush=True)


def random_phone(seed):
    """From 60° to 80° across, with stamps up to 80 ms off; the extremes come first."""
    random = np.random.default_rng(seed)
    view, late = (60, 80, 70, 64, 76, 67)[seed % 6], (80, -80, 38, -50, 60, -20, 0)[seed % 7]
    focal, centre = 320 / np.tan(np.radians(view / 2)), random.normal((319.5, 239.5), 3)
    terms = random.uniform(0, 0.1), random.uniform(-0.15, 0), 0.0, 0.0
    rotation = exp(random.normal(0, 0.007, 3)) @ PHONE.mounting.camera_from_imu
    return view, Calibration(
        Camera(640, 480, focal, focal, *centre, "radtan", terms),
        Mounting(rotation, PHONE.mounting.imu_in_camera, late * 1e-3),
        random.uniform(0.015, 0.033),
    )


def phones(seeds):
    for seed in seeds:
        view, device = random_phone(seed)
        walk = Simulation(replace(SCENES["walk"], calibration=device, seed=seed))
        frames, totals = list(walk.frames()), []
        for given in (device, typical_calibration(640, 480)):
            pairs = paired(frames, walk.imu_samples(), given.mounting.time_offset)
            attitudes = Pipeline(given).step_many(pairs)
            totals.append(score(as_trajectory(attitudes, "imu"), walk.ground_truth()).total)
        print(
            f"seed {seed}, {view}°, {1e3 * device.mounting.time_offset:+.0f} ms: "
            f"calibrated {totals[0]:.2f}, as 'phone' {totals[1]:.2f}",
            flush=True,
        )


def unrevealed(minutes):
    given = replace(EUROC, mounting=replace(EUROC.mounting, is_rough=True))
    for name, (path, options) in UNREVEALING.items():
        world = PointWorld(path, points=600, given=given.mounting, is_lens_rough=True)
        for _ in range(minutes):
            world.run(60, **options)
            del world.maps[:-1], world.attitudes[:-1]
        print(name, learnt_figures(given, world.attitudes[-1].correction), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trial", choices=["spoilt", "phones", "unrevealed"])
    parser.add_argument("recordings", nargs="*")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(42, 54))
    parser.add_argument("--minutes", type=int, default=60)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    if arguments.trial == "spoilt":
        spoilt(arguments.recordings)
    elif arguments.trial == "phones":
        phones(arguments.seeds)
    else:
        unrevealed(arguments.minutes)
