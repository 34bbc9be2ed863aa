"""VQF, a filter of gyro and accelerometer, at a recording's frames. Needs `pip install vqf`.

python benchmarks/gyro_filter.py RECORDING...

It is run as it comes, and again with help that no robot has: the gyro's mean bias, found from
the ground truth, is taken out first.
"""

import sys

import numpy as np
from scipy.spatial.transform import Rotation
from vqf import VQF

from gyroless_ros import open_recording
from gyroless_ros.evaluation.metrics import score
from gyroless_ros.io.trajectory import Trajectory


def mean_bias(stamps_ns, rates, truth):
    shared = (truth.stamps_ns >= stamps_ns[0]) & (truth.stamps_ns <= stamps_ns[-1])
    poses, times = Rotation.from_matrix(truth.rotations[shared]), truth.stamps_ns[shared]
    turned = (poses[:-1].inv() * poses[1:]).as_rotvec().sum(axis=0)
    during = (stamps_ns >= times[0]) & (stamps_ns < times[-1])
    return rates[during].mean(axis=0) - turned / (1e-9 * (times[-1] - times[0]))


def main(paths):
    print("recording | total / tilt / yaw RMSE ° as it comes | with the bias taken out")
    for recording in map(open_recording, paths):
        stamps_ns, specific_forces, rates = map(
            np.array, zip(*recording.imu_samples(), strict=True)
        )
        truth, period = recording.ground_truth(), 1e-9 * np.median(np.diff(stamps_ns))
        frames = stamps_ns.searchsorted([frame.stamp_ns for frame in recording.frames()])
        frames = frames[frames < len(stamps_ns)]
        cells = []
        for bias in (0, mean_bias(stamps_ns, rates, truth)):
            wxyz = VQF(period).updateBatch(rates - bias, specific_forces)["quat6D"][frames]
            rotations = Rotation.from_quat(np.roll(wxyz, -1, axis=1)).as_matrix()
            estimate = Trajectory(stamps_ns[frames], rotations, np.zeros((len(frames), 3)), "imu")
            cells.append("{:.2f} / {:.2f} / {:.2f}".format(*score(estimate, truth)))
        print(recording.name, *cells, sep=" | ")


if __name__ == "__main__":
    main(sys.argv[1:])
