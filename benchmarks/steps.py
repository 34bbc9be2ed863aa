"""The time of `Pipeline.step` by stage and its slowest frames, with the kernels and without.

Each figure is a median over rounds, in which the contestants take turns. With no recording, a room
is rendered at several sizes and frame rates. Use a quiet machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from earlier import check_out

from gyroless_ros import Pipeline, open_recording

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from gyroless_ros.inputs.ordering import paired  # the path that every release has

SIZES_AND_RATES = (376, 20), (752, 20), (1504, 20), (752, 10), (752, 30), (752, 60)


def measure(path):
    """Milliseconds."""
    cv2.setNumThreads(1)
    recording, seconds = open_recording(path), []
    estimator, offset = Pipeline(recording.calibration), recording.calibration.mounting.time_offset
    for frame, samples in paired(recording.frames(), recording.imu_samples(), offset):
        start = time.process_time()
        estimator.step(frame, samples)
        seconds.append(time.process_time() - start)
    found = {stage: total / len(seconds) for stage, total in estimator.stage_seconds.items()}
    found |= {"mean": np.mean(seconds), "p99": np.percentile(seconds, 99), "worst": max(seconds)}
    return {name: 1e3 * value for name, value in found.items()}


def compare(name, path, contestants, rounds):
    command = [sys.executable, __file__, "--measure", path]
    results = {who: [] for who in contestants}
    for _ in range(rounds):
        for who, environment in contestants.items():
            printed = subprocess.check_output(command, env=os.environ | environment)
            results[who].append(json.loads(printed))
    print(name)
    for who, runs in results.items():
        figures = [f"{key} {np.median([run[key] for run in runs]):.2f}" for key in runs[0]]
        print(f"  {who}: {', '.join(figures)} ms")
        for key in ("mean", "p99") if who != "compiled" else ():
            pairs = zip(results["compiled"], runs, strict=True)
            ratio = np.median([ours[key] / theirs[key] for ours, theirs in pairs])
            print(f"    the compiled {key} is {ratio:.2f} times that", flush=True)


def rendered(folder):
    from gyroless_ros.simulation import SCENES, Simulation, resized

    for width, rate in SIZES_AND_RATES:
        path = Path(folder, f"{width}-{rate}")
        Simulation(resized(replace(SCENES["room"], duration=10, frame_rate=rate), width)).write(
            path
        )
        yield f"rendered, {width} px wide at {rate} Hz", path


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path)
    parser.add_argument("--against", metavar="COMMIT", help="an earlier one, in place of NumPy")
    parser.add_argument("--rounds", type=int, default=3, help="(default: 3)")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        print(json.dumps(measure(given.measure)))
        return
    from gyroless_ros import kernels

    if not kernels.compiled:
        sys.exit(f"the kernels are {kernels.IN_USE}")
    with tempfile.TemporaryDirectory() as folder:
        contestants = {"compiled": {}, "NumPy": {kernels.SWITCH: "numpy"}}
        if given.against:
            earlier = {"PYTHONPATH": str(check_out(given.against, folder))}
            contestants = {"compiled": {}, given.against: earlier}
        for name, path in [(path.name, path) for path in given.recordings] or rendered(folder):
            compare(name, path, contestants, given.rounds)


if __name__ == "__main__":
    main()
