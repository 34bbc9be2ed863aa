"""Finding when in an accelerometer's log a video was filmed, with no calibration.

A turn moves the image and tilts gravity, so the readings follow the image's displacement. Travel
moves the image too, and then the readings follow its second derivative. At each shift we regress
the readings on both, and the shift at which that explains most is the offset between the clocks.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import ImuSample

MAX_LOG_HOURS = 6

_RATE = 20  # Hz, at which both signals are compared
_BAND_S = 0.08, 0.5  # σ of two Gaussians, whose difference passes the motion of a hand or a vehicle
_MIN_OVERLAP_S, _MIN_OVERLAP_SHARE = 4.0, 0.5  # the share is of the shorter recording
_RIVAL_S = 1.5  # a peak further than this from the best one counts as a rival
# The least ratio of the best score to its rivals. Unrelated recordings reach 1.5, or 1.8 if they
# are short.
_MIN_LEAD, _MIN_SHORT_LEAD, _SHORT_S = 1.6, 2.0, 9.0
_SHIFTS_AT_ONCE = 10_000


class Log(NamedTuple):
    """An accelerometer's readings, averaged onto an even grid."""

    start_ns: int
    seconds: float
    readings: Array
    """(N, 3); empty for a log that is too long to search."""


def evened(samples: Iterable[ImuSample]) -> Log | None:
    """Averages the samples onto an even time grid. Returns None if no sample is valid."""
    rows = (one for one in samples if 0 < sum(map(abs, one.acceleration)) < 1e30)
    if (first := next(rows, None)) is None:
        return None
    sums: dict[int, list[float]] = {0: [1.0, 0.0, *first.acceleration]}
    seconds = 0.0
    for stamp_ns, reading, _ in rows:
        time = (stamp_ns - first.stamp_ns) * 1e-9
        seconds = max(seconds, time)
        if 0 <= time <= MAX_LOG_HOURS * 3600:
            cell = sums.setdefault(round(time * _RATE), [0.0] * 5)
            cell[:] = map(sum, zip(cell, (1.0, time, *reading), strict=True))
    if seconds > MAX_LOG_HOURS * 3600:
        return Log(first.stamp_ns, seconds, np.zeros((0, 3)))
    totals = np.array([sums[index] for index in sorted(sums)])
    means = totals[:, 1:] / totals[:, :1]
    return Log(first.stamp_ns, seconds, _on_grid(means[:, 0], means[:, 1:]))


def find_start(times: Array, path: Array, log: Log) -> float | None:
    """Returns the seconds from the log's start to the video's, or None if no match is clear."""
    shorter = min(times[-1], len(log.readings) / _RATE) if len(times) else 0.0
    if shorter < _MIN_OVERLAP_S:
        return None
    lead = _MIN_SHORT_LEAD if shorter < _SHORT_S else _MIN_LEAD
    shifts, scores = _scores(_image_signals(times, path), _band(log.readings))
    best = int(scores.argmax())
    rivals = scores[np.abs(shifts - shifts[best]) > _RIVAL_S * _RATE]
    if not (len(rivals) and 0 < best < len(scores) - 1 and scores[best] > lead * rivals.max()):
        return None
    before, peak, after = scores[best - 1 : best + 2]
    return float(shifts[best] + (after - before) / (2 * (2 * peak - before - after))) / _RATE


def _on_grid(times: Array, values: Array) -> Array:
    grid = np.arange(int(times[-1] * _RATE) + 1) / _RATE
    return np.column_stack([np.interp(grid, times, column) for column in values.T])


def _band(values: Array) -> Array:
    """Band-passes the signal and normalises its amplitude.

    Padding by point reflection continues each trend, so the ends do not look like motion.
    """
    fine, coarse = (_smoothed(values, sigma, "odd") for sigma in _BAND_S)
    return _levelled(fine - coarse)


def _smoothed(values: Array, sigma_s: float, reflection: Literal["even", "odd"]) -> Array:
    margin = round(4 * sigma_s * _RATE)
    bell = np.exp(-0.5 * (np.arange(-margin, margin + 1) / (sigma_s * _RATE)) ** 2)
    padded = np.pad(values, ((margin, margin), (0, 0)), "reflect", reflect_type=reflection)
    return np.column_stack([np.convolve(column, bell / bell.sum(), "valid") for column in padded.T])


def _levelled(values: Array) -> Array:
    """Normalises the amplitude over time, so that a single jolt cannot dominate the match."""
    power = _smoothed((values * values).sum(axis=1, keepdims=True), 1.0, "even")
    return values / np.sqrt(power + 0.1 * power.mean() + 1e-12)


def _image_signals(times: Array, path: Array) -> Array:
    even = _on_grid(times, path)
    acceleration = np.pad(np.diff(even, 2, axis=0), ((1, 1), (0, 0))) * _RATE**2
    return np.hstack([_band(even), _band(acceleration)])


def _scores(image: Array, readings: Array) -> tuple[Array, Array]:
    """For each shift of the video along the log, the log-likelihood ratio of the regression."""
    frames, samples = len(image), len(readings)
    least = round(max(_MIN_OVERLAP_S * _RATE, _MIN_OVERLAP_SHARE * min(frames, samples)))
    least = min(least, frames, samples)
    shifts = np.arange(least - frames, samples - least + 1)
    size = 1 << (frames + samples).bit_length()
    spectra = [np.fft.rfft(signal, size, axis=0) for signal in (image[::-1], readings)]
    products = np.fft.irfft(spectra[0][:, :, None] * spectra[1][:, None, :], size, axis=0)
    image_sums, reading_sums = _running_products(image), _running_products(readings)
    scores = []
    for some in np.array_split(shifts, -(-len(shifts) // _SHIFTS_AT_ONCE)):
        first, last = np.maximum(-some, 0), np.minimum(frames, samples - some)
        xx = _regularised(image_sums[last] - image_sums[first])
        yy = _regularised(reading_sums[last + some] - reading_sums[first + some])
        xy = products[some + frames - 1]
        left = yy - xy.transpose(0, 2, 1) @ np.linalg.solve(xx, xy)
        scores.append((last - first) * (np.linalg.slogdet(yy)[1] - np.linalg.slogdet(left)[1]))
    return shifts, np.concatenate(scores)


def _running_products(values: Array) -> Array:
    return np.cumsum(np.pad(values[:, :, None] * values[:, None, :], ((1, 0), (0, 0), (0, 0))), 0)


def _regularised(products: Array) -> Array:
    """Adds a minimum variance, so that an axis which hardly moves cannot raise the score."""
    floor = 1e-3 * products.trace(axis1=1, axis2=2) + 1e-3
    return products + floor[:, None, None] * np.eye(products.shape[1])
