"""The figures of docs/methods/quadrotor.md.

python benchmarks/quadrotor.py NANOBENCH_FOLDER

The folder holds NAME.csv logs, each with a NAME.truth.csv of t,px,py,pz,qx,qy,qz,qw,vx,vy,vz.
"""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import cv2
from helpers.quadrotor_flights import fly_log, fly_simulation, log_errors, simulation_errors, spoil

from gyroless_ros.quadrotor.simulation import Lissajous


def main(folder: Path) -> None:
    cv2.setNumThreads(1)
    print("flight | horizontal m/s | vertical m/s | tilt ° | less its mean ° | × real time")
    for truth in sorted(folder.glob("*.truth.csv")):
        log = truth.with_name(truth.name.replace(".truth", ""))
        start = time.process_time()
        states = fly_log(log)
        speed = (states[-1].stamp_ns - states[0].stamp_ns) * 1e-9 / (time.process_time() - start)
        print(log.stem, *(f"{e:.2f}" for e in log_errors(states, truth)), f"{speed:.0f}", sep=" | ")

    print("\nrendered flight | yaw rad | tilt ° | horizontal m/s | side drag 1/s")
    down, ahead = Lissajous(60), Lissajous(60, camera_pitch=0.0)
    tracks = down.tracks()
    spoilt = spoil(tracks, 0.1)
    for name, flight, seen, rejects in (
        ("no camera", down, [], True),
        ("camera down", down, tracks, True),
        ("camera ahead", ahead, ahead.tracks(), True),
        ("camera down, 10% false matches", down, spoilt, True),
        ("the same, with no outlier test", down, spoilt, False),
    ):
        states = fly_simulation(flight, seen, rejects)
        figures = *simulation_errors(states, flight), states[-1].coefficients[1]
        print(name, *(f"{figure:.3f}" for figure in figures), sep=" | ")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
