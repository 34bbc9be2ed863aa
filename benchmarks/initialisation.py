"""The Monte Carlo of Dong-Si and Mourikis (IROS 2012), beside their figures. Needs the extra `sdp`.

python benchmarks/initialisation.py [--trials 100] [--features 4] [--images 8]
"""

import argparse
import time

import numpy as np

from gyroless_ros.calibrate.state import MOUNT
from gyroless_ros.calibrate.trials import CAMERA, NOISE, errors_of, random_trial
from gyroless_ros.calibrate.with_gyro import initialise
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import log

PAPER = {
    "rotation": ("°", 0.96, 0.24),
    "lever arm": ("m", 0.84, 0.30),
    "attitude": ("°", 1.13, 0.44),
    "velocity": ("m/s", 0.98, 0.24),
    "features": ("m", 9.85, 2.15),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in ("trials", 100), ("features", 4), ("images", 8):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    errors, consistency, start = [], [], time.process_time()
    for seed in range(arguments.trials):
        trial = random_trial(seed, arguments.features, arguments.images)
        try:
            direct, fit = initialise(*trial[:3], CAMERA, NOISE, biases=False)
        except GyrolessError as error:
            print(f"trial {seed} failed: {error}")
            continue
        errors.append([errors_of(state, trial.truth) for state in (direct, fit.state)])
        error = log(fit.state.camera_from_imu @ trial.truth.camera_from_imu.T)
        consistency.append(error @ np.linalg.solve(fit.covariance[MOUNT, MOUNT], error))

    print("| Mean error (median) | Direct | Paper | Refined | Paper |\n|---|---|---|---|---|")
    for name, (unit, *theirs) in PAPER.items():
        ours = np.array([[one[name] for one in pair] for pair in errors]).T
        cells = (
            f"{values.mean():.2f} ({np.median(values):.2f}) | {figure:.2f}"
            for values, figure in zip(ours, theirs, strict=True)
        )
        print(f"| {name}, {unit} | {' | '.join(cells)} |")
    print(
        f"{len(errors)} of {arguments.trials} trials solved in {time.process_time() - start:.0f} s "
        f"of CPU; mean χ² of the rotation {np.mean(consistency):.2f} (3 if consistent)"
    )


if __name__ == "__main__":
    main()
