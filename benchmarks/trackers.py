"""The hybrid tracker beside KLT: track length, drift and time, on one recording.

python benchmarks/trackers.py RECORDING

Drift is measured by playing ten frames and then the same frames backwards, from every fortieth
frame on: a feature that survives should end where it began.
"""

import sys
import time
from collections import Counter
from itertools import pairwise

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import norms
from gyroless_ros.core.matching import common
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.core.stages.feature_tracker import FeatureTracker
from gyroless_ros.core.stages.feature_tracker.hybrid import HybridTracker
from gyroless_ros.io.recording import open_recording

TRACKERS = {
    "KLT": (FeatureTracker, "paper"),
    "KLT with patch alignment": (FeatureTracker, "full"),
    "hybrid": (HybridTracker, "full"),
}


def main(path: str) -> None:
    cv2.setNumThreads(1)
    recording = open_recording(path)
    frames, camera = list(recording.frames()), recording.calibration.camera
    print("tracker | features | mean length | recovered | back % | median, 90% drift px | ms")
    for name, (kind, preset) in TRACKERS.items():
        settings = camera, 0.0, Parameters(remembered_views=0), PRESETS[preset]
        start = time.process_time()
        ids = [set(tracks.ids.tolist()) for tracks in map(kind(*settings).step, frames)]
        milliseconds = 1e3 * (time.process_time() - start) / len(frames)
        lengths, recovered = Counter(ids[0]), 0
        for before, now in pairwise(ids):
            recovered += sum(one in lengths for one in now - before)
            lengths.update(now)

        drifts, begun = [], 0
        for first in range(0, len(frames) - 21, 40):
            images = [frames[first + 10 - abs(step - 10)].image for step in range(21)]
            trip = (frames[first + step]._replace(image=one) for step, one in enumerate(images))
            out, *_, back = map(kind(*settings).step, trip)
            left, returned = common(out.ids, back.ids)
            drifts += norms(out.pixels[left] - back.pixels[returned]).tolist()
            begun += len(out.ids)
        print(
            f"{name} | {np.mean(list(map(len, ids))):.0f} | {np.mean(list(lengths.values())):.1f}",
            f"| {recovered} | {100 * len(drifts) / begun:.0f}",
            "| {:.2f}, {:.2f}".format(*np.quantile(drifts, [0.5, 0.9])),
            f"| {milliseconds:.1f}",
        )


if __name__ == "__main__":
    main(sys.argv[1])
