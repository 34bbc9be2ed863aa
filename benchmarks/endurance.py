"""Yaw, time and memory over a recording played to and fro, and recovery from a blackout.

python benchmarks/endurance.py to-and-fro RECORDING [--passes 10]
python benchmarks/endurance.py blackout RECORDING [--at SECONDS ...]

Accelerations stay valid backwards; only the velocity jumps at each turn.
"""

import argparse
import os
import resource
import time
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.pipeline import Pipeline
from gyroless_ros.core.values import Status
from gyroless_ros.evaluation.metrics import as_trajectory, compare
from gyroless_ros.io.recording import open_recording


def to_and_fro(recording, passes):
    frames, samples = list(recording.frames()), list(recording.imu_samples())
    first, span = frames[0].stamp_ns, frames[-1].stamp_ns - frames[0].stamp_ns
    lead_in = [sample for sample in samples if sample.stamp_ns < first]
    samples = [sample for sample in samples if 0 <= sample.stamp_ns - first <= span]

    def replayed(items, lap):
        for item in reversed(items) if lap % 2 else items:
            into = first + span - item.stamp_ns if lap % 2 else item.stamp_ns - first
            if into or not lap:
                yield item._replace(stamp_ns=first + lap * span + into)

    def pairs(lap):
        readings = [*(lead_in if lap == 0 else []), *replayed(samples, lap)]
        return paired(replayed(frames, lap), readings, 0.0)

    def timed(estimator, pair):
        started = time.process_time()
        return estimator.step(*pair), time.process_time() - started

    truth, laps = recording.ground_truth(), []
    # The machine's speed wanders, so a control makes its second pass in turns with the last.
    pipeline, control = Pipeline(recording.calibration), Pipeline(recording.calibration)
    control.step_many(pairs(0))
    print("pass  ms/frame  peak MB")
    for lap in range(passes):
        steps, control_seconds, control_pairs = [], 0.0, pairs(1)
        for pair in pairs(lap):
            steps.append(timed(pipeline, pair))
            if lap == passes - 1 and (control_pair := next(control_pairs, None)):
                control_seconds += timed(control, control_pair)[1]
        attitudes, seconds = zip(*steps, strict=True)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        peak -= len(frames) * frames[0].image.size / 2**20
        print(f"{lap + 1:4}  {1e3 * np.mean(seconds):8.2f}  {peak:7.1f}")
        laps.append(as_trajectory(attitudes, truth.frame))
    print(f"the last pass takes {sum(seconds) / control_seconds:.2f} times as long as the second")
    # Each pose is scored at the time its image was really taken.
    since = np.concatenate([lap.stamps_ns for lap in laps]) - first
    stamps = first + span - np.abs(since % (2 * span) - span)
    order = stamps.argsort()
    rotations = np.concatenate([lap.rotations for lap in laps])[order]
    folded = replace(
        laps[0],
        stamps_ns=stamps[order] + np.arange(len(order)),
        rotations=rotations,
        positions=np.zeros((len(order), 3)),
    )
    print(compare(folded, truth).score())


def blackout(recording, starts):
    frames, samples = list(recording.frames()), list(recording.imu_samples())
    truth, first = recording.ground_truth(), frames[0].stamp_ns
    print("black from  lost frames  worst  under 4° after  total")
    for start in starts:
        shown = [
            frame._replace(image=0 * frame.image)
            if 0 <= (frame.stamp_ns - first) * 1e-9 - start < 1
            else frame
            for frame in frames
        ]
        pipeline = Pipeline(recording.calibration)
        offset = recording.calibration.mounting.time_offset
        attitudes = [pipeline.step(*pair) for pair in paired(shown, samples, offset)]
        comparison = compare(as_trajectory(attitudes, truth.frame), truth)
        since, error = comparison.seconds - start - 1, comparison.truth * comparison.estimate.inv()
        # The heading that counts is the one from before the blackout.
        heading = np.mean(comparison.axis_errors()[since < -1, 2])
        errors = np.degrees((Rotation.from_rotvec([0, 0, -heading]) * error).magnitude())
        # Recovered means under the bound for a whole second.
        recovered = (
            t for t in since[since >= 0] if errors[(since >= t) & (since < t + 1)].max() < 4
        )
        lost = sum(attitude.status == Status.VISION_LOST for attitude in attitudes)
        print(
            f"{start:8.1f} s  {lost:11}  {errors[since > -1].max():4.0f}°"
            f"  {next(recovered, np.inf):12.2f} s  {comparison.score().total:.2f}°"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trial", choices=["to-and-fro", "blackout"])
    parser.add_argument("recording")
    parser.add_argument("--passes", type=int, default=10)
    parser.add_argument("--at", type=float, nargs="+", default=range(3, 21))
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    if arguments.trial == "blackout":
        blackout(open_recording(arguments.recording), arguments.at)
    else:
        to_and_fro(open_recording(arguments.recording), arguments.passes)
