"""What predicting the pose adds to its error, whether the covariance says so, and what it costs.

After each frame, the pose some time ahead is predicted from the frames so far. The added error is
its distance from the pose that the same run gives for that stamp once the later frames have come.
The first second is left out, in which the estimate itself still jumps.
"""

import argparse
import statistics
import time
from dataclasses import replace

import numpy as np

import gyroless_ros as gyroless
from gyroless_ros.core.geometry.rotations import angle_of, exp, length
from gyroless_ros.core.prediction import Predictor
from gyroless_ros.evaluation.metrics import as_trajectory, score

SETTLING_NS = 1_000_000_000
ROWS = (
    ("attitude, deg", "world_from_imu", "covariance", 180 / np.pi),
    ("position, mm", "position", "position_covariance", 1e3),
    ("velocity, mm/s", "velocity", "velocity_covariance", 1e3),
)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def distance(one, other):
    return angle_of(one.T @ other) if one.ndim == 2 else length(one - other)


def cases(attitudes, ahead_ns):
    """The frame, the prediction from it, and the pose that was later given for the same stamp."""
    live, whole = Predictor(), Predictor(history=1e6)
    for attitude in attitudes:
        whole.add(attitude)
    for attitude in attitudes:
        live.add(attitude)
        stamp_ns = attitude.stamp_ns + ahead_ns
        is_settled = attitude.stamp_ns - attitudes[0].stamp_ns > SETTLING_NS
        if is_settled and stamp_ns <= attitudes[-1].stamp_ns and (later := whole.at(stamp_ns)):
            yield attitude, live.at(stamp_ns), later


def report(attitudes, truth, seconds):
    found = list(cases(attitudes, round(seconds * 1e9)))
    print(f"  {1e3 * seconds:.0f} ms ahead")
    for label, name, spread, scale in ROWS:
        errors = np.array([distance(getattr(a, name), getattr(b, name)) for _, a, b in found])
        held = [distance(getattr(a, name), getattr(b, name)) for a, _, b in found]
        added = np.array([(getattr(b, spread) - getattr(a, spread)).trace() for a, b, _ in found])
        if name == "position":  # the later pose shares the error of the velocity, so it is unseen
            added -= [seconds**2 * a.velocity_covariance.trace() for a, _, _ in found]
        sigmas = np.sqrt(added)
        print(
            f"    {label:15} adds {scale * rms(errors):7.3f}, held {scale * rms(held):8.3f}; added "
            f"σ {scale * rms(sigmas):8.3f}, median {scale * np.median(sigmas):7.3f}; within 2σ "
            f"{np.mean(errors <= 2 * sigmas):.1%}"
        )
    steady = [
        distance(a.world_from_imu @ exp(seconds * a.angular_velocity), b.world_from_imu)
        for a, _, b in found
    ]
    print(f"    a constant rate adds {np.degrees(rms(steady)):.3f} deg")
    if truth is not None:
        runs = [[replace(case[i], stamp_ns=case[2].stamp_ns) for case in found] for i in range(3)]
        held, ahead, later = (score(as_trajectory(run, truth.frame), truth).total for run in runs)
        print(
            f"    RMSE against the truth: {later:.3f} deg, predicted {ahead:.3f}, held {held:.3f}"
        )


def report_costs(attitudes):
    predictor, costs = Predictor(history=10.0), {"add": [], "predict": [], "interpolate": []}

    def timed(name, function, argument):
        started = time.thread_time()
        function(argument)
        costs[name].append(time.thread_time() - started)

    for attitude in attitudes:
        timed("add", predictor.add, attitude)
        timed("predict", predictor.at, attitude.stamp_ns + 50_000_000)
        timed("interpolate", predictor.at, attitude.stamp_ns - 10_000_000)
    medians = (f"{name} {1e6 * statistics.median(each):.0f}" for name, each in costs.items())
    print(f"  median CPU time in µs: {', '.join(medians)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", nargs="+")
    parser.add_argument("--ahead", type=float, nargs="+", default=[0.05, 0.2], metavar="SECONDS")
    given = parser.parse_args()
    for path in given.recordings:
        recording = gyroless.open_recording(path)
        attitudes = list(gyroless.track(recording))
        print(recording.name)
        for seconds in given.ahead:
            report(attitudes, recording.ground_truth(), seconds)
        report_costs(attitudes)


if __name__ == "__main__":
    main()
