"""A rendered camera and accelerometer on live topics, for as long as a test needs them."""

import math
import time
from collections import deque
from dataclasses import replace
from functools import cache, partial

import cv2
import numpy as np
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, Image, Imu, PointCloud2

from gyroless_ros.core.geometry.rotations import GRAVITY, from_quaternion
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.calibration import save_calibration
from gyroless_ros.nodes.runtime.channels import (
    FILTER_STATE,
    LOCAL_MAP,
    MOTION,
    RELATIVE_POSE,
    TRACKS,
)
from gyroless_ros.nodes.runtime.wire import decode
from gyroless_ros.nodes.topics import messages
from gyroless_ros.simulation import SCENES, Simulation, resized
from helpers.waiting import TIMEOUT

FRAME_NS = 50_000_000
SAMPLES_PER_FRAME = 10
OUTPUTS = {
    "ekf": FILTER_STATE,
    "local_mapper": LOCAL_MAP,
    "relative_pose": RELATIVE_POSE,
    "motion_detector": MOTION,
    "feature_tracker": TRACKS,
}


@cache
def _clip():
    """It begins and ends at rest, so that an accelerometer would read the same in reverse."""
    room = SCENES["room"]

    def path(times):
        return room.path(1.55 - 0.55 * np.cos(np.pi * times / 2))

    simulation = Simulation(resized(replace(room, path=path, duration=2.05), 376))
    frames, samples = list(simulation.frames()), list(simulation.imu_samples())
    truth = simulation.ground_truth()
    ticks = frames[0].stamp_ns + np.arange(len(frames) * SAMPLES_PER_FRAME) * (FRAME_NS // 10)
    nearest = np.searchsorted([sample.stamp_ns for sample in samples], ticks)
    specific_forces = np.take([sample.acceleration for sample in samples], nearest, 0, mode="clip")
    rotations = truth.rotations.take(np.searchsorted(truth.stamps_ns, ticks), 0, mode="clip")
    return simulation.calibration, [frame.image for frame in frames], specific_forces, rotations


def rotation_of(quaternion):
    return from_quaternion([quaternion.x, quaternion.y, quaternion.z, quaternion.w])


def tilt_between(one, other):
    """Degrees between the upward directions of two `world_from_body`."""
    return math.degrees(math.acos(min(1.0, one[2] @ other[2])))


class Rig:
    """Plays two seconds to and fro at 20 Hz. Its attributes may be changed between frames."""

    def __init__(
        self, ros, namespace="", reliable=True, image_type=Image, image_suffix="", **hooks
    ):
        self.calibration, self._images, self._specific_forces, self._rotations = _clip()
        self.calibration_file = ros.folder / "calibration.yaml"
        save_calibration(self.calibration_file, self.calibration)
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT

        def publisher(kind, topic, depth):
            qos = QoSProfile(depth=depth, reliability=policy)
            return ros.probe.create_publisher(kind, f"{namespace}/{topic}", qos, **hooks)

        self._camera = publisher(image_type, messages.IMAGE_TOPIC + image_suffix, 5)
        self._accelerometer = publisher(Imu, messages.ACCELEROMETER_TOPIC, 200)
        self._infos = publisher(CameraInfo, messages.CAMERA_INFO_TOPIC, 5)
        self.attitudes = ros.collect(Imu, f"{namespace}/imu/data")
        self.stamp_ns = 1_700_000_000 * 10**9
        self.period = FRAME_NS * 1e-9
        """Seconds of sleep after each frame."""
        self.is_held = False
        self.has_noise = False
        """Without it, a picture that is held after motion counts as frozen."""
        self.info = None
        self.make_image = lambda stamp_ns, image: messages.image_message(
            stamp_ns, messages.CAMERA_FRAME, image
        )
        """None silences the camera."""
        self.alter_sample = lambda sample: sample
        """Returns None to leave a sample out."""
        self.late_samples = 0
        """How many samples the accelerometer's driver holds back."""
        self._tick, self._truth, self._held_back = 0, {}, deque()
        self._noise = np.random.default_rng(0)

    @property
    def up(self):
        """In the accelerometer's frame, now."""
        return self._rotations[self._place()][2]

    def step(self):
        """Publish the samples up to the next frame and one past it, then that frame."""
        self.stamp_ns += FRAME_NS
        self._tick += 0 if self.is_held else SAMPLES_PER_FRAME
        for offset in range(2 - SAMPLES_PER_FRAME, 2):
            stamp_ns = self.stamp_ns + offset * FRAME_NS // SAMPLES_PER_FRAME
            at_rest = GRAVITY * self.up
            specific_force = at_rest if self.is_held else self._specific_forces[self._place(offset)]
            sample = self.alter_sample(ImuSample(stamp_ns, specific_force))
            if sample is not None:
                self._held_back.append(messages.sample_message(sample, messages.IMU_FRAME))
        while len(self._held_back) > self.late_samples:
            self._accelerometer.publish(self._held_back.popleft())
        if self.info is not None:
            self._infos.publish(self.info)
        if self.make_image is not None:
            image = self._images[self._place() // SAMPLES_PER_FRAME]
            if self.has_noise:
                image = cv2.add(image, self._noise.integers(0, 4, image.shape, np.uint8))
            self._camera.publish(self.make_image(self.stamp_ns, image))
        self._truth[self.stamp_ns] = self._rotations[self._place()]
        time.sleep(self.period)

    def step_in_real_time(self):
        """The next frame, stamped by this machine's clock, as a driver would."""
        if self.period:
            self.period, self.stamp_ns = 0, time.time_ns()
        self.stamp_ns = max(self.stamp_ns, time.time_ns() - 3 * FRAME_NS)  # on a busy machine
        time.sleep(max(0, (self.stamp_ns + FRAME_NS - time.time_ns()) * 1e-9))
        self.step()

    def play_until(self, condition, step=None):
        deadline = time.monotonic() + TIMEOUT
        while not (value := condition()):
            assert time.monotonic() < deadline, f"played for {TIMEOUT} s in vain"
            (step or self.step)()
        return value

    def track(self, count=10, levelled=True):
        """Play until this many frames from now on have an attitude, and return the last.

        Images may be discovered before samples, so with `levelled` a guessed tilt does not count.
        """
        first, start_ns = len(self.attitudes), self.stamp_ns

        def fresh():
            stamps = (
                messages.stamp_of(one)
                for one in self.attitudes[first:]
                if not levelled or one.linear_acceleration_covariance[0] != -1
            )
            return sum(start_ns < stamp_ns <= self.stamp_ns for stamp_ns in stamps)

        self.play_until(lambda: fresh() >= count)
        return self.attitudes[-1]

    def stop(self):
        """Play on to the next end of the clip, and hold there."""
        self.is_held = False
        self.step()
        self.play_until(lambda: self._place() % ((len(self._images) - 1) * SAMPLES_PER_FRAME) == 0)
        self.is_held = True

    def tilt_error(self, attitude):
        """Degrees, of an `imu/data` message."""
        truth = self._truth[messages.stamp_of(attitude)]
        return tilt_between(rotation_of(attitude.orientation), truth)

    def _place(self, offset=0):
        turn = (len(self._images) - 1) * SAMPLES_PER_FRAME
        return turn - abs((self._tick + offset) % (2 * turn) - turn)


def watch(ros):
    """For each node, a list that grows by the packets it publishes."""
    packets = {name: [] for name in OUTPUTS}

    def keep(name, data):
        packets[name].append(decode(data, OUTPUTS[name].kind))

    for name, channel in OUTPUTS.items():
        ros.probe.create_subscription(PointCloud2, channel.topic, partial(keep, name), 50, raw=True)
    return packets


def play_until_all_answer(rig, packets):
    start_ns = rig.stamp_ns

    def have_answered():
        newest = [one[-1].stamp_ns if one else 0 for one in packets.values()]
        return all(start_ns + 5 * FRAME_NS < stamp_ns <= rig.stamp_ns for stamp_ns in newest)

    rig.play_until(have_answered)
