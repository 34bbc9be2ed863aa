"""A camera turning before a distant texture: the cheapest recording with a known attitude."""

from functools import cache

import cv2
import numpy as np

from gyroless_ros import Calibration, Camera, Frame, ImuSample, Mounting, Pipeline
from gyroless_ros.core.geometry.rotations import GRAVITY, angle_of, exp, log
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.io.euroc_writer import EurocWriter

START_NS = 1_700_000_000_123_456_789
FRAME_NS = 50_000_000
FRAME_COUNT = 24
CAMERA = Camera(256, 192, 220.0, 220.0, 127.5, 95.5)
CAMERA_FROM_IMU = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
CALIBRATION = Calibration(CAMERA, Mounting(CAMERA_FROM_IMU, np.array([0.01, 0.02, -0.03])))


def world_from_imu(stamp_ns):
    t = (stamp_ns - START_NS) * 1e-9
    return exp(np.array([0.1 + 0.12 * np.sin(t), 0.08 * np.sin(1.3 * t), 0.15 * np.sin(1.1 * t)]))


@cache
def frames(count=FRAME_COUNT):
    blocks = np.random.default_rng(0).integers(20, 236, (64, 80), np.uint8)
    texture = cv2.resize(blocks, (640, 512), interpolation=cv2.INTER_NEAREST)
    texture = cv2.GaussianBlur(texture, (0, 0), 1.2)
    wall = Camera(640, 512, 220.0, 220.0, 320.0, 256.0).matrix
    made = []
    for stamp_ns in range(START_NS, START_NS + count * FRAME_NS, FRAME_NS):
        turn = CAMERA_FROM_IMU @ world_from_imu(stamp_ns).T @ CAMERA_FROM_IMU.T
        warp = CAMERA.matrix @ turn @ np.linalg.inv(wall)
        made.append(Frame(stamp_ns, cv2.warpPerspective(texture, warp, (256, 192))))
    return tuple(made)


@cache
def samples(rate=200, count=FRAME_COUNT):
    made = []
    for stamp_ns in range(
        START_NS - 2 * FRAME_NS, START_NS + (count + 1) * FRAME_NS, 10**9 // rate
    ):
        now = world_from_imu(stamp_ns)
        gyro = log(now.T @ world_from_imu(stamp_ns + 10**5)) * 1e4
        made.append(ImuSample(stamp_ns, tuple((GRAVITY * now[2]).tolist()), tuple(gyro.tolist())))
    return tuple(made)


def write(folder, images=None, readings=None, calibration=CALIBRATION):
    with EurocWriter(folder, calibration) as writer:
        for frame in frames() if images is None else images:
            writer.add_frame(frame)
        for sample in samples() if readings is None else readings:
            writer.add_sample(sample)
        for stamp_ns, _ in frames():
            writer.add_truth(stamp_ns, world_from_imu(stamp_ns), np.zeros(3))
    return folder


def run(images=None, readings=None, calibration=CALIBRATION, method="full"):
    """The attitudes, and the counts of problems, with the streams taken as they come."""
    pipeline = Pipeline(calibration, method)
    steps = paired(
        frames() if images is None else images,
        samples() if readings is None else readings,
        calibration.mounting.time_offset,
    )
    attitudes = [pipeline.step(*step) for step in steps]
    return [attitude for attitude in attitudes if attitude], pipeline.problems


@cache
def clean_attitudes(method="full"):
    return run(method=method)[0]


def worst_degrees(attitudes, others=None):
    """The largest difference from the clean run, frame by frame."""
    pairs = zip(attitudes, others or clean_attitudes(), strict=True)
    return np.degrees(max(angle_of(a.world_from_imu.T @ b.world_from_imu) for a, b in pairs))


def shifted(items, by_ns):
    return [item._replace(stamp_ns=item.stamp_ns + by_ns) for item in items]


def scaled(readings, factor):
    return [s._replace(acceleration=tuple(factor * v for v in s.acceleration)) for s in readings]
