"""Preintegrates the accelerometer between keyframes, using the rotations that vision gives.

With no gyro, the rotation between two keyframes is itself an unknown. So each sample is split
between the two keyframes according to its time, and each part rotates with its keyframe. The sums
are linear in the extrinsic rotation and the bias, so those can change without integrating again.
"""

from collections import deque

import numpy as np

from gyroless_ros.core.factors.preintegration import Interval
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.values import Motion
from gyroless_ros.kernels import kernel

_JERK = 10.0  # m/s³, as from a fast hand; it bounds the error between two samples
_HISTORY = 256  # frames; several times the number between two keyframes, at any frame rate
# This share of a vibration's variance affects the velocity. The rest is too fast to do so.
_UNCANCELLED = 1 / 3
_ALIASING_PERIOD = 0.03  # s between samples, at which all vibration is aliased to slow motion
_LONGEST_GAP = 0.15  # s between two samples, across which we still interpolate
# The vibration is measured on this many recent samples if an interval has too few.
_NOISE_SAMPLES = 32
# In (m/s²)², as on a drone. Anything more is a single resonance, which integrates to zero.
_MAX_VIBRATION = 1.0


NO_SAMPLES = Interval(
    np.zeros((2, 2, 2, 3, 3, 4)), 0.0, np.zeros(2), 0.0, np.full(2, np.inf), np.zeros(3)
)


class Preintegrator:
    """Integrates the samples between keyframes.

    Times are seconds since the first frame, with the calibration's time offset removed.
    """

    def __init__(self, sample_noise: float) -> None:
        self._sample_variance = sample_noise**2
        self._start_ns: int | None = None
        self._frames: deque[tuple[float, Array]] = deque(maxlen=_HISTORY)
        """The frames that have not yet been added to the two arrays below."""
        self._stamps: Array = np.zeros(0)
        self._rotations: Array = np.zeros((0, 3, 3))
        self._samples: deque[Array] = deque(maxlen=_HISTORY)
        self._keyframe: tuple[float, Array] | None = None
        self._recent: Array = np.zeros((0, 4))

    def add(self, stamp_ns: int, map_from_camera: Array | None, motion: Motion | None) -> None:
        """Add a frame and its samples. A rotation of None is interpolated from the neighbours."""
        self._start_ns = stamp_ns if self._start_ns is None else self._start_ns
        now = (stamp_ns - self._start_ns) * 1e-9
        if map_from_camera is not None:
            self._frames.append((now, map_from_camera))
        if motion and motion.sample_count:
            self._samples.append(
                np.concatenate([now - motion.ages[:, None], motion.specific_forces], axis=1)
            )

    def settle(self, map_from_keyframe: Array) -> None:
        """Make the newest frame a keyframe, with the rotation that the window has found."""
        self._stack_frames()
        now = self._stamps[-1].item()
        first = np.count_nonzero(now - self._stamps >= 1)
        change = map_from_keyframe @ self._rotations[-1].T
        self._stamps, self._rotations = self._stamps[first:], change @ self._rotations[first:]
        self._keyframe = now, map_from_keyframe

    def _stack_frames(self) -> None:
        if self._frames:
            stamps, rotations = zip(*self._frames, strict=True)
            self._stamps = np.concatenate([self._stamps, stamps])[-_HISTORY:]
            self._rotations = np.concatenate([self._rotations, rotations])[-_HISTORY:]
            self._frames.clear()

    def integrate(self, time_offset: float, gain: float = 1.0) -> Interval:
        """Integrate from the last keyframe to the newest frame.

        The σs cover only the samples' errors.

        The samples will later be multiplied by about `gain`, so their noise is scaled by it.
        """
        if not self._samples or self._keyframe is None:
            return NO_SAMPLES
        self._stack_frames()
        (then, earlier), now = self._keyframe, self._stamps[-1].item()
        samples = np.concatenate(self._samples)
        # The interval keeps some length even if the time offset has just decreased.
        until = max(now + time_offset, samples[0, 0] + (now - then) / 2)
        count = samples[:, 0].searchsorted(until + 1e-6)
        self._samples = deque([samples[count - 1 :]], _HISTORY)
        if count < 2 or samples[count - 1, 0] <= samples[0, 0]:
            return NO_SAMPLES
        samples = samples[:count]
        times, is_new = samples[:, 0], (samples[1:, 1:] != samples[:-1, 1:]).any(axis=1)
        self._recent = np.concatenate([self._recent, samples[1:][is_new]])[-_NOISE_SAMPLES:]
        if max((times[1:] - times[:-1]).max(), min(until, now) - times[-1]) > _LONGEST_GAP:
            samples = _stretched(samples, then + time_offset, until)
            if len(samples) == 0:
                return NO_SAMPLES
        first, last = samples[:: len(samples) - 1, 0].tolist()
        duration = last - first
        mean_force, largest_swing, mean_swing, bends, gaps = _roughness(samples)
        count = max(np.count_nonzero(is_new), 1)  # a value that is repeated measures nothing new
        period = duration / count
        noise = self._variance_of_a_sample(gain, period, bends, len(samples) if count > 4 else 0)
        # An isolated peak is a knock, which the samples have measured only in part.
        shock = gain * max(largest_swing - 4 * mean_swing, 0)
        variance = noise * duration * period + (_JERK / 4) ** 2 * gaps + (shock * period) ** 2
        lags = np.array([then - first, now - last])
        # Between a keyframe and its sample, we assume an unmeasured acceleration of 1 m/s².
        unseen = sum((lag + time_offset) ** 4 for lag in lags.tolist()) / 4
        sigmas = np.sqrt([variance, variance * duration**2 / 12 + unseen])
        sums = _sum_forces(samples, self._stamps, self._rotations, then, earlier, time_offset)
        return Interval(sums, duration, lags, time_offset, sigmas, mean_force)

    def _variance_of_a_sample(self, gain: float, period: float, bends: float, count: int) -> float:
        """Return a sample's variance, including the vibration.

        The vibration is measured by `bends`, the sum of the squared second differences of `count`
        samples. If `count` is zero, the latest samples are used instead.
        """
        noise = _UNCANCELLED * self._sample_variance
        if count == 0:
            noise, count = self._sample_variance, len(self._recent)
            if count <= 5:
                return noise + _MAX_VIBRATION * (period > _ALIASING_PERIOD)
            bends = _roughness(self._recent)[3]
        share = min(max(period / _ALIASING_PERIOD, _UNCANCELLED), 1)
        return noise + share * min(gain**2 * bends / (18 * (count - 2)), _MAX_VIBRATION)


def interval_of(samples: Array, rotations: Array, time_offset: float, sigmas: Array) -> Interval:
    """Build an `Interval` offline, where the camera's rotation is known at each sample.

    A sample is a time and a force. With this time offset, the first and the last sample must fall
    exactly on the two keyframes.
    """
    stamps, mean_force = samples[:, 0] - time_offset, _roughness(samples)[0]
    sums = _sum_forces(samples, stamps, rotations, stamps[0], rotations[0], time_offset)
    duration, lags = stamps[-1] - stamps[0], np.full(2, -time_offset)
    return Interval(sums, duration, lags, time_offset, sigmas, mean_force, 0.0, mean_force)


def _stretched(samples: Array, start: float, end: float) -> Array:
    """The samples between two times, with copies of the first and the last at these times."""
    inside = samples[samples[:, 0] > start]
    padded = np.concatenate([inside[:1], inside, inside[-1:]])
    padded[:1, 0], padded[-1:, 0] = start, end
    return padded


@kernel
def _roughness(samples: Array) -> tuple[Array, float, float, float, float]:
    """The mean force, the largest and the mean distance from it, the sum of the squared second
    differences, and the sum of the gaps to the fourth power."""
    mean = samples[:, 1:].mean(axis=0)
    swings, bends = norms(samples[:, 1:] - mean), np.diff(samples[:, 1:], 2, axis=0)
    return mean, swings.max(), swings.mean(), np.sum(bends**2), np.sum(np.diff(samples[:, 0]) ** 4)


@kernel
def _sum_forces(
    samples: Array, stamps: Array, rotations: Array, then: float, earlier: Array, time_offset: float
) -> Array:
    """`Interval.sums`, from a keyframe to the last frame. A sample is a time and a force."""
    times, count = samples[:, 0], len(samples)
    weights = np.convolve(np.diff(times), [0.5, 0.5])  # of the trapezoidal rule
    late = np.clip((times - time_offset - then) / (stamps[-1] - then), 0, 1)
    shares = np.array([1 - late, late])[:, None] * [weights, weights * (times[-1] - times)]
    forces = np.column_stack([samples[:, 1:], np.ones(count)])
    turns = _rotations_at(times - time_offset, stamps, rotations).reshape(count, -1)
    sums = (turns.T @ (shares[..., None] * forces)).reshape(2, 2, 2, 3, 12).transpose(2, 0, 1, 3, 4)
    return (np.array([earlier.T, rotations[-1].T])[:, None] @ sums).reshape(2, 2, 2, 3, 3, 4)


def _rotations_at(times: Array, stamps: Array, rotations: Array) -> Array:
    """Return (N, 2, 3, 3): the interpolated rotations, and their derivatives by the time offset."""
    before = np.clip(stamps.searchsorted(times) - 1, 0, len(stamps) - 2)
    rates = (np.diff(rotations, axis=0) / np.diff(stamps)[:, None, None])[before]
    since = np.clip(times, stamps[0], stamps[-1]) - stamps[before]
    return np.stack([rotations[before] + since[:, None, None] * rates, -rates], axis=1)
