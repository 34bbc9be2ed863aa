"""The figures of docs/methods/inertial.md for the method `inertial`.

python benchmarks/inertial.py RECORDING...
"""

import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

import cv2
from helpers.inertial_cases import localisation_errors, position_error

from gyroless_ros.evaluation.metrics import as_trajectory, score
from gyroless_ros.io.recording import open_recording
from gyroless_ros.methods import track


def main(paths: list[str]) -> None:
    cv2.setNumThreads(1)
    for share in (0.0, 0.3):
        degrees, centimetres = localisation_errors(share)
        print(f"localisation with {share:.0%} false matches: {degrees:.3f}°, {centimetres:.2f} cm")
    for recording in map(open_recording, paths):
        start = time.process_time()
        attitudes = list(track(recording, "inertial"))
        rate = len(attitudes) / (time.process_time() - start)
        truth = recording.ground_truth()
        total, tilt, yaw, *_ = score(as_trajectory(attitudes), truth)
        print(
            f"{recording.name}: total {total:.2f}°, tilt {tilt:.2f}°, yaw {yaw:.2f}°, position "
            f"{position_error(attitudes, truth):.2%} of the path, {rate:.0f} frames/s with decoding"
        )


if __name__ == "__main__":
    main(sys.argv[1:])
