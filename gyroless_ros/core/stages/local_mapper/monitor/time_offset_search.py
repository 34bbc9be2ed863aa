"""Looks for a time offset that is too large for the window's solver to find."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gyroless_ros.core.stages.local_mapper.monitor.consistency import STEP_S, History, PathFit
from gyroless_ros.core.values import Mounting

MAX_TIME_OFFSET = 2.0
"""The largest offset that is searched, in seconds of either sign."""
_OFFSETS = np.arange(-MAX_TIME_OFFSET, MAX_TIME_OFFSET + STEP_S / 2, STEP_S)
_SPAN_S = 4.0  # long enough for one manoeuvre
_RESOLUTION = 0.03  # m/s²; even the true offset leaves this residual
_SMOOTHING = 1 / 6  # the newest test's share of a score
# An offset must lead by this mean log of the residuals' ratio. Good data reach half of it.
_CLEARLY_BETTER = 0.25
_UNEXPLAINED = 0.6  # a true offset leaves at most this share of the acceleration unexplained
_NEAR = 0.12  # seconds; the window finds a smaller error of the offset by itself


class TimeOffsetSearch:
    def __init__(self) -> None:
        self.found: float | None = None
        """The offset that fits clearly better, in seconds beyond the calibration's, or None."""
        self._scores = np.zeros(len(_OFFSETS))

    def check(self, history: History, now: float, mounting: Mounting, learnt: float) -> None:
        """Score all offsets, and update `found`.

        `learnt` is the window's estimate of the offset.
        """
        end = now - MAX_TIME_OFFSET
        if end - _SPAN_S - MAX_TIME_OFFSET < history.start:
            return
        path = PathFit(history, end - _SPAN_S, end)
        if not path.span:
            return
        # The offsets are one cell apart, so one series of forces is enough for all of them.
        cells = len(path.edges) - 1
        edges = path.edges[0] + _OFFSETS[0] + STEP_S * np.arange(cells + len(_OFFSETS))
        series = history.mean_forces(edges) @ mounting.camera_from_imu.T
        felt = path.felt(sliding_window_view(series, len(_OFFSETS), axis=0).copy())
        fits = np.hypot(path.residuals(felt, mounting.imu_in_camera[None]), _RESOLUTION)
        near = np.abs(_OFFSETS - min(max(learnt, _OFFSETS[0]), _OFFSETS[-1])) < _NEAR
        near[len(near) // 2] = True  # zero too, as another fault may have biased the learnt offset
        self._scores += _SMOOTHING * (np.log(fits.mean() / fits) - self._scores)
        best = int(self._scores.argmax())
        lead = self._scores[best] - self._scores[near].max()
        is_new = self.found is None or abs(_OFFSETS[best] - self.found) > _NEAR
        if lead < _CLEARLY_BETTER / (1 if self.found is None else 3):
            self.found = None
        elif is_new:
            # Under another fault, some offset fits better by chance, but none explains the forces.
            whole = path.residuals(felt[:, best, None], mounting.imu_in_camera[None], is_seen=False)
            if fits[best] < _UNEXPLAINED * whole.item():
                self.found = float(_OFFSETS[best])
