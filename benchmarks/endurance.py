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

from gyroless_ros.evaluation.metrics import as_trajectory, compare
from gyroless_ros.inputs.ordering import paired
from gyroless_ros.io.recording import open_recording
from gyroless_ros.pipeline import Pipeline
from gyroless_ros.values import Status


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

    truth, pipeline = recording.ground_truth(), Pipeline(recording.calibration)
    laps = []
    print("pass  ms/frame  peak MB")
    for lap in range(passes):
        felt = [*(lead_in if lap == 0 else []), *replayed(samples, lap)]
        started = time.process_time()
        attitudes = [pipeline.step(*pair) for pair in paired(replayed(frames, lap), felt, 0.0)]
        cost = (time.process_time() - started) / len(attitudes) * 1e3
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{lap + 1:4}  {cost:8.2f}  {peak - len(frames) * frames[0].image.size / 2**20:7.1f}")
        laps.append(as_trajectory(attitudes, truth.frame))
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
    mounting = recording.calibration.mounting
    optical_axis = [0, 0, 1] if truth.frame == "camera" else mounting.camera_from_imu[2].tolist()
    print("black from  lost frames  worst  known view after  under 4° after  total")
    for start in starts:
        shown = [
            frame._replace(image=0 * frame.image)
            if 0 <= (frame.stamp_ns - first) * 1e-9 - start < 1
            else frame
            for frame in frames
        ]
        pipeline = Pipeline(recording.calibration)
        attitudes = [pipeline.step(*pair) for pair in paired(shown, samples, mounting.time_offset)]
        comparison = compare(as_trajectory(attitudes, truth.frame), truth)
        since, error = comparison.seconds - start - 1, comparison.truth * comparison.estimate.inv()
        # The heading that counts is the one from before the blackout.
        heading = np.mean(comparison.axis_errors()[since < -1, 2])
        errors = np.degrees((Rotation.from_rotvec([0, 0, -heading]) * error).magnitude())
        # Recovered means under the bound for a whole second.
        recovered = (
            t for t in since[since >= 0] if errors[(since >= t) & (since < t + 1)].max() < 4
        )
        # A known view looks within 15° of where the camera looked before the blackout.
        gazes = comparison.truth.apply(optical_axis)
        is_known = (gazes @ gazes[since < -1].T).max(axis=1) > np.cos(np.radians(15))
        known = np.min(since[(since >= 0) & is_known], initial=np.inf)
        lost = sum(attitude.status == Status.VISION_LOST for attitude in attitudes)
        print(
            f"{start:8.1f} s  {lost:11}  {errors[since > -1].max():4.0f}°"
            f"  {known:14.2f} s  {next(recovered, np.inf):12.2f} s  {comparison.score().total:.2f}°"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trial", choices=["to-and-fro", "blackout"])
    parser.add_argument("recording")
    parser.add_argument("--passes", type=int, default=10)
    parser.add_argument("--at", type=float, nargs="+", default=[5, 8, 11, 14, 17, 20])
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    if arguments.trial == "blackout":
        blackout(open_recording(arguments.recording), arguments.at)
    else:
        to_and_fro(open_recording(arguments.recording), arguments.passes)
