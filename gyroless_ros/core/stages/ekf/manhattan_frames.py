"""Updates the filter from the compass. Each Manhattan frame is a heading that never drifts.

A building may have several. A frame's heading is unknown until it is first seen, so it is stored in
the heading covariance like a keyframe's. Each later sighting corrects the drift since then.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, yaw_of
from gyroless_ros.core.noise import GATE_SIGMAS
from gyroless_ros.core.stages.ekf.belief import MAP, SELECT, Belief
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.values import SceneAxes

MAX_MANHATTAN_FRAMES = 16

# This many readings must agree within this time. Clutter does not stay consistent for so long.
_READINGS, _MAX_READING_AGE_NS = 5, 8_000_000_000
# the largest σ of those readings; walls give less, and furniture more
_MAX_SCATTER = math.radians(0.8)
# The σ of the systematic error from walls, lens and furniture, and the seconds for which a view,
# and so this error, stays the same.
_MODEL_SIGMA, _VIEW_LASTS_S = math.radians(0.3), 2.0
# If yaw may be this far off, a match must be twenty times likelier than any conflicting match.
_LARGE_CORRECTION, _MIN_LEAD = math.radians(3), 2 * math.log(20)


class _Match(NamedTuple):
    cost: float
    """Twice the negative log-likelihood."""
    slot: int
    yaw: float


def _between_walls(angle: float) -> float:
    return math.remainder(angle, math.pi / 2)


class ManhattanFrames:
    """The known frames. They use `MAX_MANHATTAN_FRAMES` heading slots, from `first_slot` on."""

    def __init__(self, heading_covariance: HeadingCovariance, first_slot: int) -> None:
        self._covariance = heading_covariance
        self._slots = range(first_slot, first_slot + MAX_MANHATTAN_FRAMES)
        self._headings: dict[int, float] = {}
        """The heading in each slot, ordered so that the most recently seen is last."""
        self._recent: deque[SceneAxes] = deque(maxlen=_READINGS)

    def __len__(self) -> int:
        return len(self._headings)

    def observe(self, belief: Belief, scene: SceneAxes) -> bool:
        """Correct heading and tilt, if the last few readings agree. A repeat is ignored."""
        if self._recent and scene.stamp_ns <= self._recent[-1].stamp_ns:
            return False
        self._recent.append(scene)
        scatter = self._scatter(belief)
        if scatter > _MAX_SCATTER**2:
            return False
        pause = (scene.stamp_ns - self._recent[-2].stamp_ns) * 1e-9
        repeats = max(_VIEW_LASTS_S / pause, 1.0)
        covariance = belief.world_from_map @ scene.covariance @ belief.world_from_map.T
        variances = covariance.diagonal() + _MODEL_SIGMA**2 + scatter

        x, y, _ = belief.world_from_map @ scene.map_from_scene[:, 2]
        tilt, tilt_variance = np.array([y, -x]), variances[:2].max()
        if tilt @ tilt > GATE_SIGMAS**2 * (belief.tilt_variance + 2 * tilt_variance):
            return False  # a ramp, or a building that is not plumb
        # Once the tilt is this certain, more readings would only repeat the same model error.
        if belief.tilt_variance > 2 * _MODEL_SIGMA**2:
            belief.update(tilt, SELECT[MAP][:2], repeats * tilt_variance)
        self._correct_heading(belief, _heading(belief.world_from_map, scene), variances[2], repeats)
        return True

    def _scatter(self, belief: Belief) -> float:
        """Return the variance of the recent headings. It reveals clutter, which one fit cannot."""
        oldest, newest = self._recent[0], self._recent[-1]
        is_stale = newest.stamp_ns - oldest.stamp_ns > _MAX_READING_AGE_NS
        if len(self._recent) < _READINGS or is_stale or oldest.chain != newest.chain:
            return math.inf
        headings = [_heading(belief.world_from_map, scene) for scene in self._recent]
        return float(np.var([_between_walls(one - headings[-1]) for one in headings], ddof=1))

    def _correct_heading(
        self, belief: Belief, heading: float, variance: float, repeats: float
    ) -> None:
        self._covariance.catch_up(belief)
        if match := self._match(heading, variance):
            spread = self._covariance.drift_since(match.slot) + variance
            belief.nis["compass"] = match.yaw**2 / spread
            self._covariance.correct(belief, match.slot, match.yaw, repeats * variance)
            self._headings[match.slot] = self._headings.pop(match.slot)
            return
        is_full = len(self) >= MAX_MANHATTAN_FRAMES
        slot = next(iter(self._headings)) if is_full else self._slots[len(self)]
        self._headings.pop(slot, None)
        self._headings[slot] = heading
        self._covariance.enter(belief, slot, variance)

    def _match(self, heading: float, variance: float) -> _Match | None:
        """Return the known frame that matches this heading.

        The result is None if drift cannot explain the difference, or if the match is ambiguous.
        """
        matches = []
        for slot, entered in self._headings.items():
            nearest = _between_walls(entered + self._covariance.corrections[slot] - heading)
            spread = self._covariance.drift_since(slot) + 2 * variance
            for yaw in (nearest, nearest - math.copysign(math.pi / 2, nearest)):
                if yaw**2 < GATE_SIGMAS**2 * spread:
                    matches.append(_Match(yaw**2 / spread + math.log(spread), slot, yaw))
        best = min(matches, default=None)
        if best is None or (
            abs(best.yaw) < _LARGE_CORRECTION
            and self._covariance.drift_since(best.slot) < _LARGE_CORRECTION**2
        ):
            return best
        alternatives = (one.cost for one in matches if abs(one.yaw - best.yaw) > _LARGE_CORRECTION)
        return best if min(alternatives, default=math.inf) > best.cost + _MIN_LEAD else None


def _heading(world_from_map: Array, scene: SceneAxes) -> float:
    return yaw_of(world_from_map @ scene.map_from_scene)
