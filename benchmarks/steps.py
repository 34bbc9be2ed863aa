"""The time of `Pipeline.step` by stage and its slowest frames, with the kernels and without.

The contestants take turns. A frame does the same work in every round, so its least time is taken,
which leaves out what else the machine was doing. With no recording, a room is rendered at several
sizes and frame rates.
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
    """Seconds of each step, and of each stage in it."""
    cv2.setNumThreads(1)
    recording, steps = open_recording(path), []
    estimator, offset = Pipeline(recording.calibration), recording.calibration.mounting.time_offset
    for frame, samples in paired(recording.frames(), recording.imu_samples(), offset):
        before, start = dict(estimator.stage_seconds), time.process_time()
        estimator.step(frame, samples)
        steps.append({"step": time.process_time() - start})
        steps[-1] |= {key: now - before.get(key, 0) for key, now in estimator.stage_seconds.items()}
    return {key: [step[key] for step in steps] for key in steps[0]}


def compare(name, path, contestants, rounds):
    command = [sys.executable, __file__, "--measure", path]
    runs, figures = {who: [] for who in contestants}, {}
    for _ in range(rounds):
        for who, environment in contestants.items():
            runs[who].append(
                json.loads(subprocess.check_output(command, env=os.environ | environment))
            )
    print(name)
    for who, own in runs.items():
        least = {key: 1e3 * np.min([run[key] for run in own], axis=0) for key in own[0]}
        figures[who] = {key: times.mean() for key, times in least.items()}
        figures[who] |= {"p99": np.percentile(least["step"], 99), "worst": least["step"].max()}
        print(f"  {who}:", ", ".join(f"{key} {ms:.2f}" for key, ms in figures[who].items()), "ms")
    ours, theirs = figures.values()
    print(
        "  ratio:",
        ", ".join(f"{key} {ours[key] / theirs[key]:.2f}" for key in ("step", "p99")),
        flush=True,
    )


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
    parser.add_argument("--rounds", type=int, default=7, help="(default: 7)")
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
