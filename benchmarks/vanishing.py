"""The detector on York Urban, beside `lu-vp-detect` if that is installed.

python benchmarks/vanishing.py FOLDER

The folder has the photographs, `calibration.yaml`, and `directions.csv` with a row for each
image: its name, then three directions in the optical frame. Times leave out reading the files.
"""

import csv
import sys
import time
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.vanishing_compass.axes import find_axes
from gyroless_ros.core.stages.vanishing_compass.segments import SegmentDetector
from gyroless_ros.io.calibration import load_partial_calibration


def mean_angle(directions: Array | None, truth: Array) -> float:
    """Degrees from each true direction to the nearest found. Finding none counts as 90."""
    if directions is None:
        return 90.0
    return np.degrees(np.arccos(np.abs(truth @ directions.T).max(axis=1).clip(0, 1))).mean()


def main(folder: Path) -> None:
    cv2.setNumThreads(1)
    camera = load_partial_calibration(folder / "calibration.yaml").camera
    detector = SegmentDetector(camera)

    def ours(image: Array) -> Array | None:
        axes = find_axes(detector.detect(image))
        return None if axes is None else axes.camera_from_scene.T

    finders = {"gyroless": ours}
    with suppress(ImportError):
        from lu_vp_detect import VPDetection

        centre = camera.cx, camera.cy
        finders["lu-vp-detect"] = VPDetection(30, centre, camera.focal, seed=1).find_vps

    results = {name: [] for name in finders}
    for name, *truth in list(csv.reader((folder / "directions.csv").read_text().splitlines()))[1:]:
        image = cv2.imread(str(folder / name), cv2.IMREAD_GRAYSCALE)
        for finder, find in finders.items():
            start = time.process_time()
            directions = find(image)
            seconds = time.process_time() - start
            results[finder].append(
                (mean_angle(directions, np.array(truth, float).reshape(3, 3)), seconds)
            )

    print("detector | median ° | under 3° | ms an image | against the last row")
    yardstick = np.mean(list(results.values())[-1], axis=0)[1]
    for finder, rows in results.items():
        errors, seconds = np.transpose(rows)
        print(
            f"{finder} | {np.median(errors):.2f} | {(errors < 3).sum()} of {len(errors)}",
            f"| {1e3 * seconds.mean():.1f} | {seconds.mean() / yardstick:.2f}",
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
