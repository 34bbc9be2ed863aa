"""The errors of the phone page's markers and distances, on rendered walks with known surfaces.

    python benchmarks/markers.py [--scenes NAME...] [--seeds N...]

Each walk is 25 s of an uncalibrated phone, at 640x480 and 30 Hz, with samples at 60 Hz that are
rounded to 0.1 m/s². Three times a second, a pair of taps begins at random pixels. The markers'
constants were chosen on seeds below 20, so the default seeds are others.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import cv2
import numpy as np
from helpers.marker_trials import Results, Truth, estimates, try_pair

from gyroless_ros.io.phone_defaults import typical_calibration
from gyroless_ros.simulation import PHONE, SCENES, Simulation

GAPS_S = 0.5, 2, 6
AGES_S = (0, 1), (1, 3), (3, 10)


def walk(name: str, seed: int, results: Results) -> None:
    scene = replace(SCENES[name], calibration=PHONE, frame_rate=30, imu_rate=60, seed=seed)
    if name == "room":
        scene = replace(scene, effects=SCENES["walk"].effects)
    simulation, given = Simulation(replace(scene, duration=25)), typical_calibration(640, 480)
    seen, truth = estimates(simulation, given), Truth(simulation)
    random = np.random.default_rng(seed)
    for count, first in enumerate(range(30, len(seen) - 60, 10)):
        try_pair(seen, truth, given.camera, first, GAPS_S[count % len(GAPS_S)], random, results)


def spread(values: np.ndarray, digits: int) -> str:
    """The median and the 95th percentile."""
    if not len(values):
        return "none"
    return " / ".join(f"{one:.{digits}f}" for one in np.percentile(values, [50, 95]))


def report(name: str, results: Results) -> None:
    print(f"{name}: {results.placed} of {results.taps} taps taken, {results.cleared} pairs cleared")
    if results.distances:
        _, metres, errors, sigmas = np.abs(results.distances).T
        within = ", ".join(f"{np.mean(errors < k * sigmas):.0%}" for k in (1, 2, 3))
        print(
            f"  {len(metres)} distances of median {np.median(metres):.1f} m; error "
            f"{spread(100 * errors, 1)} cm, worst {100 * errors.max():.0f}; median σ "
            f"{100 * np.median(sigmas):.1f} cm; within 1, 2 and 3σ: {within}"
        )
    ages, now, ahead = np.reshape(results.drifts, (-1, 3)).T
    for young, old in AGES_S:
        rows = (young <= ages) & (ages < old)
        print(
            f"  drift at {young} to {old} s: {spread(now[rows], 2)}°, and predicted 67 ms ahead "
            f"{spread(ahead[rows], 2)}°",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=["room", "walk", "look"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[21, 22, 23, 24])
    options = parser.parse_args()
    cv2.setNumThreads(1)
    everything = Results()
    for name in options.scenes:
        results = Results()
        for seed in options.seeds:
            walk(name, seed, results)
        report(name, results)
        everything = Results(
            *(a + b for a, b in zip(vars(everything).values(), vars(results).values(), strict=True))
        )
    report("all", everything)


if __name__ == "__main__":
    main()
