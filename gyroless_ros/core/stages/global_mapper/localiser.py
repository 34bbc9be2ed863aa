"""Tracks the camera's pose in the map, and decides which recognised places to accept.

The pose is kept relative to an anchor: the place that was last recognised or added. So it follows
every correction of the pose graph, and a known route needs no new places.
"""

import math
from collections.abc import Collection, Iterator
from itertools import filterfalse, islice

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, length
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.global_map import GlobalMap
from gyroless_ros.core.mapping.pose_graph import Relative, exactly
from gyroless_ros.core.mapping.recognition import Fix, View, locate
from gyroless_ros.core.mapping.similarity import POSITION, SCALE, YAW

_CANDIDATES, _CANDIDATES_WHILE_LOST = 2, 4
_GATE, _WORTH_A_SOLVE = 30.0, 8.0  # χ² of five degrees of freedom
# Limits on a correction, in scene depths and yaw. A small correction cannot reach the next copy of
# a poster, and a moderate one cannot reach the next room.
_SMALL, _MODERATE = (0.08, math.radians(3)), (0.4, math.radians(10))
# The inliers that are needed by the better of two agreeing fixes, and by a single fix.
_CONVINCING, _CONVINCING_ALONE = 30, 60
_MOST_MISSES = 3  # a fix waits this many searches for a second fix to confirm it
_TWIN_SHARE = 0.2  # A fix is ambiguous if a similar-looking place has this share of its inliers.
_WORTH_SHARING = 0.03  # a larger change of scale triggers a solve of the pose graph
NEAR_THE_HINT = 0.6, math.radians(30)  # metres along the floor, and yaw


class Localiser:
    def __init__(self, global_map: GlobalMap) -> None:
        self._map, self._graph = global_map, global_map.graph
        self.anchor: int | None = None
        self.relative = exactly(np.zeros(5))
        """The pose of the present level frame in the anchor's frame.

        With no anchor, it is a guess in the map's frame.
        """
        self._unconfirmed: Fix | None = None
        self._misses = 0
        self._added: int | None = None
        """The place that was added last, or None if there has been a fix since."""
        self.needs_solve, self._rescaled = False, 0.0
        self.fixes = self.loops = 0
        self.last_fix: Fix | None = None

    @property
    def pose(self) -> Array:
        if self.anchor is None:
            return self.relative.pose
        return similarity.compose(self._graph.poses[self.anchor], self.relative.pose)

    @property
    def is_localised(self) -> bool:
        return len(self._graph) == 0 if self.anchor is None else self._map.is_placed(self.anchor)

    @property
    def awaits_confirmation(self) -> bool:
        return self._unconfirmed is not None

    def lose(self, guess: Array) -> None:
        self.anchor, self.relative, self._unconfirmed = None, exactly(guess), None

    def move(self, step: Relative) -> None:
        self.relative = self.relative.then(step)
        if waiting := self._unconfirmed:
            self._unconfirmed = waiting._replace(relative=waiting.relative.then(step))

    def take_scale(self, scale_sigma: float) -> None:
        """Update the scale of a newly added anchor, as the window's estimate of it improves."""
        if self.anchor is None:
            self.relative.pose[SCALE] = 0
        elif self.anchor == self._added:
            share = 1 / (1 + (scale_sigma / self._graph.scale_sigmas[self.anchor]) ** 2)
            change = share * self.pose[SCALE]
            self._graph.poses[self.anchor, SCALE] -= change
            self._rescaled += change

    def add_place(self, axis: Array, scale_sigma: float) -> int:
        """Add a place here as the new anchor.

        Its scale blends the old anchor's and the window's.
        """
        pose, place, variance = self.pose.copy(), len(self._graph), math.inf
        if self.anchor is not None:
            variance = self._graph.scale_sigmas[self.anchor] ** 2
            variance += self.relative.covariance[SCALE, SCALE]
        change = pose[SCALE] / (1 + scale_sigma**2 / variance)
        pose[SCALE] -= change
        self._map.add(pose[None], np.array([scale_sigma]), axis[None])
        if self.anchor is not None:
            self._graph.connect(self.anchor, place, self.relative)
            self._rescaled += change
            # A solve spreads the change of scale to the earlier places.
            if abs(self._rescaled) > _WORTH_SHARING:
                self.needs_solve, self._rescaled = True, 0.0
        self.anchor = self._added = place
        self.relative = exactly(np.zeros(5))
        return place

    def search(self, view: View, depth: float, recent: Collection[int], is_hinted: bool) -> bool:
        """Search the map for this view, and return whether a place was recognised.

        The `recent` places are skipped, because they would only repeat the odometry.
        """
        self._misses += 1
        if self._misses > _MOST_MISSES:
            self._unconfirmed = None
        for place in self._candidates(view, depth, recent, is_hinted):
            fix = locate(view, place, self._map.places.features_of(place))
            if fix is None:
                continue
            predicted = self._carried(self.anchor, self.relative, place)
            if predicted and not _agree(fix, predicted):
                continue  # two rooms may look the same, so we trust the predicted pose
            if predicted and _is_within(fix, predicted, *_SMALL):
                self._accept(fix, predicted)
                return True
            if (is_hinted and self._is_near_the_guess(fix)) or self._is_distinctive(fix):
                if is_confirmed := self._confirm(fix):
                    self.loops += predicted is not None
                    self._accept(fix, predicted)
                return is_confirmed
        return False

    def _candidates(
        self, view: View, depth: float, recent: Collection[int], is_hinted: bool
    ) -> Iterator[int]:
        """Yield the nearest place if the pose is known, and then the most similar places."""
        places, is_wanted = self._map.places, np.ones(len(self._graph), bool)
        is_wanted[list(recent)] = False
        if not is_wanted.any():
            return
        if self.is_localised or is_hinted:
            apart = self._map.apart(self.pose, view.level_from_camera[:, 2], depth)
            nearest = int(np.where(is_wanted, apart, np.inf).argmin())
            if apart[nearest] < (3 if is_hinted else 1):
                is_wanted[nearest] = False
                yield nearest
        hits = places.search(view.descriptors)
        ranked = places.ranked(hits.where(is_wanted[places.owners(hits)]))
        if self.is_localised:
            yield from ranked[:_CANDIDATES]
        else:  # A place that was added while lost cannot localise the camera, so it comes last.
            yield from islice(filter(self._map.is_placed, ranked), _CANDIDATES_WHILE_LOST)
            yield from filterfalse(self._map.is_placed, ranked[:1])

    def _confirm(self, fix: Fix) -> bool:
        """Whether this fix is convincing, alone or with the last one. It is stored for the next."""
        waiting, self._unconfirmed, self._misses = self._unconfirmed, fix, 0
        before = waiting and self._carried(waiting.place, waiting.relative, fix.place)
        if waiting and before and _agree(fix, before):
            return max(fix.inliers, waiting.inliers) >= _CONVINCING
        return fix.inliers >= _CONVINCING_ALONE

    def _carried(self, source: int | None, relative: Relative, place: int) -> Relative | None:
        """Convert a pose from the frame of `source` to that of `place`. None if not connected."""
        if source is None or self._graph.parts[source] != self._graph.parts[place]:
            return None
        return self._graph.relative(place, source).then(relative)

    def _is_near_the_guess(self, fix: Fix) -> bool:
        pose = similarity.compose(self._graph.poses[fix.place], fix.relative.pose)
        apart = similarity.difference(pose, self.pose)
        return length(apart[:2]) < NEAR_THE_HINT[0] and abs(apart[YAW]) < NEAR_THE_HINT[1]

    def _is_distinctive(self, fix: Fix) -> bool:
        return all(count < _TWIN_SHARE * fix.inliers for count in self._map.ambiguity(fix.place))

    def _accept(self, fix: Fix, predicted: Relative | None) -> None:
        """Connect the fix's place to the anchor, and make that place the new anchor."""
        graph, anchor, measured = self._graph, self.anchor, fix.relative
        self.fixes, self.last_fix = self.fixes + 1, fix
        self._unconfirmed = self._added = None
        if predicted is None:
            measured = self._with_known_scale(fix)
        else:  # inflate the odometry's covariance if its error was larger than predicted
            excess = max(_chi_square(fix, predicted) / _WORTH_A_SOLVE, 1)
            predicted = Relative(predicted.pose, excess * predicted.covariance)
        if anchor is not None and anchor != fix.place:
            edge = self.relative.then(measured.inverse())
            misfit = similarity.difference(
                similarity.between(graph.poses[anchor], graph.poses[fix.place]), edge.pose
            )
            if graph.parts[anchor] != graph.parts[fix.place]:
                graph.join(anchor, fix.place, edge)
                self.needs_solve = True
            elif graph.connect(anchor, fix.place, edge) and max(anchor, fix.place) >= graph.held:
                chi_square = float(misfit @ np.linalg.solve(edge.covariance, misfit))
                self.needs_solve |= chi_square > _WORTH_A_SOLVE
        self.anchor = fix.place
        self.relative = measured if predicted is None else _fused(predicted, measured)

    def _with_known_scale(self, fix: Fix) -> Relative:
        """Add a weak prior that the present unit is a metre, in case the depths give no scale."""
        pose, covariance = (one.copy() for one in fix.relative)
        share = covariance[SCALE, SCALE] / (covariance[SCALE, SCALE] + 1.0)
        pose[SCALE] += share * (-self._graph.poses[fix.place, SCALE] - pose[SCALE])
        covariance[SCALE, SCALE] = share
        return Relative(pose, covariance)


def _agree(fix: Fix, predicted: Relative) -> bool:
    return _is_within(fix, predicted, *_MODERATE) or _chi_square(fix, predicted) < _GATE


def _chi_square(fix: Fix, predicted: Relative) -> float:
    innovation = similarity.difference(fix.relative.pose, predicted.pose)
    covariance = predicted.covariance + fix.relative.covariance
    return float(innovation @ np.linalg.solve(covariance, innovation))


def _is_within(fix: Fix, predicted: Relative, shift: float, turn: float) -> bool:
    innovation = similarity.difference(fix.relative.pose, predicted.pose)
    return length(innovation[POSITION]) < shift * fix.depth and abs(innovation[YAW]) < turn


def _fused(predicted: Relative, measured: Relative) -> Relative:
    """Fuse the predicted and the measured pose by a Kalman update."""
    gain = np.linalg.solve(predicted.covariance + measured.covariance, predicted.covariance).T
    covariance = gain @ measured.covariance
    pose = predicted.pose + gain @ similarity.difference(measured.pose, predicted.pose)
    return Relative(pose, (covariance + covariance.T) / 2)
