"""The default method with and without the compass, frame by frame in one run.

python benchmarks/compass.py RECORDING...

CPU time is that of the estimator alone, without reading the images.
"""

import sys
import time

import cv2

from gyroless_ros import Pipeline, open_recording
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.evaluation.metrics import as_trajectory, score


def main(paths: list[str]) -> None:
    cv2.setNumThreads(1)
    print("recording | total / tilt / yaw RMSE ° without | with | added CPU")
    for recording in map(open_recording, paths):
        calibration, truth = recording.calibration, recording.ground_truth()
        pipelines = [Pipeline(calibration, compass=compass) for compass in (False, True)]
        attitudes, seconds = ([], []), [0.0, 0.0]
        offset = calibration.mounting.time_offset
        for count, step in enumerate(paired(recording.frames(), recording.imu_samples(), offset)):
            for which in (count % 2, 1 - count % 2):  # whoever goes second finds warm caches
                start = time.process_time()
                attitudes[which].append(pipelines[which].step(*step))
                seconds[which] += time.process_time() - start
        scores = [
            score(as_trajectory(filter(None, run), truth.frame or "imu"), truth)
            for run in attitudes
        ]
        cells = (f"{one.total:.2f} / {one.tilt:.2f} / {one.yaw:.2f}" for one in scores)
        print(recording.name, *cells, f"{seconds[1] / seconds[0] - 1:.0%}", sep=" | ", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
