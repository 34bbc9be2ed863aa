"""The errors of the six-position calibration on simulated cheap accelerometers."""

import sys
from pathlib import Path

import numpy as np

from gyroless_ros import AccelerometerIntrinsics
from gyroless_ros.calibrate.six_position import six_position

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
from helpers.six_faces import laid, stamped


def main() -> None:
    for noise, rate, slant in (0.04, 100, 3), (0.04, 100, 10), (0.25, 200, 3):
        errors = []
        for seed in range(40):
            rng = np.random.default_rng(seed)
            cross = np.triu(rng.normal(0, 0.01, (3, 3)), 1)
            matrix = np.diag(rng.uniform(0.9, 1.1, 3)) + cross + cross.T
            sensor = AccelerometerIntrinsics(matrix, rng.uniform(-1.5, 1.5, 3))
            readings = laid(sensor=sensor, noise=noise, rate=rate, slant=slant, seed=seed)
            result = six_position(stamped(readings, rate))
            off = result.intrinsics.bias - sensor.bias
            gains_off = (result.intrinsics.matrix - matrix).diagonal()
            errors.append([gains_off, off, off / result.bias_sigmas])
        gain, bias, in_sigmas = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
        print(
            f"noise {noise} m/s², {rate} Hz, {slant}° off level: gain {gain:.2%}, "
            f"bias {bias:.3f} m/s², which is {in_sigmas:.1f}σ"
        )


if __name__ == "__main__":
    main()
