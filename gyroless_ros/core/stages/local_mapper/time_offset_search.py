"""Looks for a time offset that is too large for the window's gradient to find.

For each offset on a grid, the specific force of the last seconds is turned into the map, smoothed,
and fitted by gravity, a bias and the visual path's acceleration at any scale.
"""

from collections import deque

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Motion, PoseSource, RelativePose

MAX_TIME_OFFSET = 2.0
"""Seconds, either way."""
_STEP_S, _PERIOD_S = 0.05, 1.0
_OFFSETS = np.arange(-MAX_TIME_OFFSET, MAX_TIME_OFFSET + _STEP_S / 2, _STEP_S)
_SPAN, _SMOOTHING = 80, 6  # steps: one manoeuvre, and enough to differentiate a path twice
_RESOLUTION = 0.03  # m/s² of residual that any offset leaves
_MEMORY = 6  # tests
_CLEARLY_BETTER = 0.25  # mean log of the ratio of residuals; sound data reach half of it
_GOOD_FIT, _GOOD_SHARE = 0.3, 0.25  # m/s², or of the usual residual: twice what true ones leave
_NEAR = 0.12  # s, within which the window finds its own way
# A second difference over a lag weighs the accelerations between its ends by a triangle.
_LAGS = np.arange(_SMOOTHING, _SPAN - _SMOOTHING)[:, None] - np.arange(_SPAN)
_TRIANGLE = np.maximum(_SMOOTHING - np.abs(_LAGS), 0) / _SMOOTHING**2
_DIFFERENCE = (np.abs(_LAGS) == _SMOOTHING) - 2.0 * (_LAGS == 0)


class TimeOffsetSearch:
    def __init__(self) -> None:
        self.found: float | None = None
        """Seconds beyond the calibration's, while another offset fits clearly better."""
        self._poses: deque[list[float]] = deque()
        self._forces: deque[list[float]] = deque()
        self._scores, self._tested_at = np.zeros(len(_OFFSETS)), 0.0

    def add_frame(self, pose: RelativePose, motion: Motion | None) -> None:
        time = (pose.stamp_ns - pose.chain) * 1e-9
        if pose.source == PoseSource.JOINT:
            self._poses.append(
                [time, *pose.map_from_camera.ravel().tolist(), *pose.position.tolist()]
            )
        if motion and motion.sample_count:
            force = motion.mounting.camera_from_imu @ motion.specific_force
            self._forces.append([time - motion.sample_age, *force.tolist()])
        for history in (self._poses, self._forces):
            while history and history[0][0] < time - _SPAN * _STEP_S - 2 * MAX_TIME_OFFSET - 1:
                history.popleft()

    @property
    def is_due(self) -> bool:
        return (
            bool(self._poses and self._forces) and self._poses[-1][0] >= self._tested_at + _PERIOD_S
        )

    def check(self, learnt: float) -> None:
        """Once it is due. `learnt` is the window's own offset."""
        self._tested_at = self._poses[-1][0]
        times = self._tested_at - MAX_TIME_OFFSET - _STEP_S * np.arange(_SPAN)[::-1]
        if times[0] < max(self._poses[0][0], self._forces[0][0] + MAX_TIME_OFFSET):
            return
        fits = np.hypot(
            residuals(np.array(self._poses), np.array(self._forces), times), _RESOLUTION
        )
        near = np.abs(_OFFSETS - np.clip(learnt, *_OFFSETS[[0, -1]])) < _NEAR
        near[len(near) // 2] = True  # another fault may have led the window astray
        self._scores += (np.log(fits.mean() / fits) - self._scores) / _MEMORY
        best = int(self._scores.argmax())
        lead = self._scores[best] - self._scores[near].max()
        is_new = self.found is None or abs(_OFFSETS[best] - self.found) > _NEAR
        if lead < _CLEARLY_BETTER / (1 if self.found is None else 3):
            self.found = None
        # Under a wrong mounting, some offset fits better by chance, but none fits well.
        elif is_new and fits[best] < max(_GOOD_FIT, _GOOD_SHARE * fits.mean()):
            self.found = float(_OFFSETS[best])


def residuals(poses: Array, forces: Array, times: Array) -> Array:
    """m/s², RMS per axis, for each offset. The first column of both tables is the time."""
    path = _resampled(poses, times)
    rotations = path[:, :9].reshape(-1, 3, 3)
    # The offsets are as far apart as the times, so one series holds the forces for them all.
    series = _resampled(
        forces, times[0] + _OFFSETS[0] + _STEP_S * np.arange(_SPAN + len(_OFFSETS) - 1)
    )
    felt = (
        rotations @ np.lib.stride_tricks.sliding_window_view(series, len(_OFFSETS), axis=0).copy()
    )
    columns = np.empty((len(_LAGS), 3, 7))
    columns[..., :3], columns[..., 6] = np.eye(3), _DIFFERENCE @ path[:, 9:]
    columns[..., 3:6] = (_TRIANGLE @ path[:, :9]).reshape(-1, 3, 3)
    basis = np.linalg.qr(columns.reshape(-1, 7))[0]
    values = (_TRIANGLE @ felt.reshape(_SPAN, -1)).reshape(len(basis), -1)
    return np.sqrt(np.mean((values - basis @ (basis.T @ values)) ** 2, axis=0))


def _resampled(table: Array, times: Array) -> Array:
    return np.stack([np.interp(times, table[:, 0], column) for column in table.T[1:]], axis=-1)
