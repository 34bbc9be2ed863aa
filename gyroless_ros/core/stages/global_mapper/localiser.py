"""Where the camera is in the map, and which of the recognised places to believe.

The pose is kept relative to an anchor: the place that was last recognised or added. So it follows
every correction of the pose graph, and a way that is known needs no new places.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, length
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.descriptor_index import Hits
from gyroless_ros.core.mapping.global_map import GlobalMap
from gyroless_ros.core.mapping.pose_graph import Relative, exactly
from gyroless_ros.core.mapping.recognition import Fix, View, count_distinctive, locate
from gyroless_ros.core.mapping.similarity import POSITION, SCALE, YAW
from gyroless_ros.core.matching import MAX_HAMMING

_CANDIDATES, _CANDIDATES_WHILE_LOST, _FEWEST_HITS = 2, 4, 4
_GATE, _WORTH_A_SOLVE = 30.0, 8.0  # χ² of five degrees of freedom
_SMALL_SHIFT, _SMALL_TURN = 0.08, math.radians(3)  # the first in scene depths
_FEWEST_DISTINCTIVE, _DISTINCTIVE_SHARE = 15, 0.4  # of a fix's inliers
_FACING_APART = math.radians(45)  # so that two views show different walls
NEAR_THE_HINT = 0.6, math.radians(30)  # metres along the floor, and yaw


class _Unconfirmed(NamedTuple):
    place: int
    relative: Relative
    axes: list[Array]
    """The ways that the camera looked, at this fix and at the earlier ones that agree with it."""


class Localiser:
    def __init__(self, global_map: GlobalMap) -> None:
        self._map, self._graph = global_map, global_map.graph
        self.anchor: int | None = None
        self.relative = exactly(np.zeros(5))
        """The present level frame in the anchor's. With no anchor, it is a guess in the map's."""
        self._unconfirmed: _Unconfirmed | None = None
        self.needs_solve = False
        self.fixes = self.loops = 0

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
        """An anchor that was added a moment ago follows the window, while that finds the scale."""
        if self.anchor is None:
            self.relative.pose[SCALE] = 0
        else:
            share = 1 / (1 + (scale_sigma / self._graph.scale_sigmas[self.anchor]) ** 2)
            self._graph.poses[self.anchor, SCALE] -= share * self.pose[SCALE]

    def add_place(self, axis: Array, scale_sigma: float) -> int:
        """Here, as the new anchor. Its scale is between the anchor's and the window's."""
        pose, place, variance = self.pose.copy(), len(self._graph), math.inf
        if self.anchor is not None:
            variance = self._graph.scale_sigmas[self.anchor] ** 2
            variance += self.relative.covariance[SCALE, SCALE]
        change = pose[SCALE] / (1 + scale_sigma**2 / variance)
        pose[SCALE] -= change
        self._map.add(pose[None], np.array([scale_sigma]), axis[None])
        if self.anchor is not None:
            self._graph.connect(self.anchor, place, self.relative)
            self.needs_solve |= abs(change) > 0.05
        self.anchor, self.relative = place, exactly(np.zeros(5))
        return place

    def search(self, view: View, depth: float, recent: Collection[int], is_hinted: bool) -> bool:
        """Says whether a place was recognised. The `recent` ones would only repeat the odometry."""
        hits, owners = self._map.places.search(view.features.descriptors)
        is_old = ~np.isin(owners, list(recent))
        hits, owners = Hits(*(one[is_old] for one in hits)), owners[is_old]
        waiting, self._unconfirmed = self._unconfirmed, None
        for place in self._candidates(view, depth, hits, owners, recent, is_hinted):
            fix = locate(view, place, self._map.places.features_of(place))
            if fix is None:
                continue
            predicted = self._carried(self.anchor, self.relative, fix.place)
            is_plausible = predicted is None or _chi_square(fix, predicted) < _GATE
            if predicted and is_plausible and _is_small(fix, predicted):
                self._accept(fix, predicted)
                return True
            is_expected = is_hinted and self._is_near_the_guess(fix)
            if not (is_expected or self._is_distinctive(fix, view, hits, owners)):
                continue
            axes = [view.level_from_camera[:, 2]]
            before = waiting and self._carried(waiting.place, waiting.relative, fix.place)
            if waiting and before and _chi_square(fix, before) < _GATE:
                axes += waiting.axes
                # One wall may look like another, but seldom the walls beside it too.
                if is_plausible or min(axes[0] @ axis for axis in axes) < math.cos(_FACING_APART):
                    self.loops += predicted is not None
                    self._accept(fix, predicted if is_plausible else None)
                    return True
            self._unconfirmed = _Unconfirmed(fix.place, fix.relative, axes[-32:])
            break
        return False

    def _candidates(
        self,
        view: View,
        depth: float,
        hits: Hits,
        owners: Array,
        recent: Collection[int],
        is_hinted: bool,
    ) -> list[int]:
        """Those that look most like this view, and then the nearest, where the pose is known."""
        places, which, counts = np.unique(owners, return_inverse=True, return_counts=True)
        # A feature that looks like many others, as those along an edge do, counts for little.
        rivals = _counts_of(hits.asked) * _counts_of(hits.stored)
        votes = np.bincount(which, (MAX_HAMMING - hits.distances) / rivals, len(places))
        if not self.is_localised:  # a place that was added while lost does not end that
            votes = votes * (1 + 3 * (self._graph.parts[places] < max(self._graph.held, 1)))
        ranked = places[counts >= _FEWEST_HITS][np.argsort(-votes[counts >= _FEWEST_HITS])]
        chosen = ranked[: _CANDIDATES if self.is_localised else _CANDIDATES_WHILE_LOST].tolist()
        if len(self._graph) and (self.is_localised or is_hinted):
            apart = self._map.apart(self.pose, view.level_from_camera[:, 2], depth)
            apart[[*recent, *chosen]] = np.inf
            chosen += [int(apart.argmin())] * bool(apart.min() < (3 if is_hinted else 1))
        return chosen

    def _carried(self, source: int | None, relative: Relative, place: int) -> Relative | None:
        """A pose in the frame of one place as another has it, if the two are connected."""
        if source is None or self._graph.parts[source] != self._graph.parts[place]:
            return None
        return self._graph.relative(place, source).then(relative)

    def _is_near_the_guess(self, fix: Fix) -> bool:
        pose = similarity.compose(self._graph.poses[fix.place], fix.relative.pose)
        apart = similarity.difference(pose, self.pose)
        return length(apart[:2]) < NEAR_THE_HINT[0] and abs(apart[YAW]) < NEAR_THE_HINT[1]

    def _is_distinctive(self, fix: Fix, view: View, hits: Hits, owners: Array) -> bool:
        """Whether enough of what it rests on is found nowhere else in its part of the map."""
        poses, parts = self._graph.poses, self._graph.parts
        is_in_part = parts[owners] == parts[fix.place]
        hits, pose = (
            Hits(*(one[is_in_part] for one in hits)),
            similarity.compose(poses[fix.place], fix.relative.pose),
        )
        cameras = similarity.between(poses[owners[is_in_part]], pose)
        count = count_distinctive(
            fix, view, hits, self._map.places.features_at(hits.stored), cameras
        )
        return count >= max(_FEWEST_DISTINCTIVE, _DISTINCTIVE_SHARE * len(fix.inliers))

    def _accept(self, fix: Fix, predicted: Relative | None) -> None:
        """Connect its place to the anchor, and make it the anchor."""
        graph, anchor, measured = self._graph, self.anchor, fix.relative
        self.fixes += 1
        if predicted is None:
            measured = self._with_known_scale(fix)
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
        """Where depths do not give the scale, a metre here is roughly a metre there."""
        pose, covariance = (one.copy() for one in fix.relative)
        share = covariance[SCALE, SCALE] / (covariance[SCALE, SCALE] + 1.0)
        pose[SCALE] += share * (-self._graph.poses[fix.place, SCALE] - pose[SCALE])
        covariance[SCALE, SCALE] = share
        return Relative(pose, covariance)


def _counts_of(values: Array) -> Array:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[which]


def _chi_square(fix: Fix, predicted: Relative) -> float:
    innovation = similarity.difference(fix.relative.pose, predicted.pose)
    covariance = predicted.covariance + fix.relative.covariance
    return float(innovation @ np.linalg.solve(covariance, innovation))


def _is_small(fix: Fix, predicted: Relative) -> bool:
    """Whether the correction is less than any two look-alikes can be apart."""
    innovation = similarity.difference(fix.relative.pose, predicted.pose)
    is_near = length(innovation[POSITION]) < _SMALL_SHIFT * fix.depth
    return is_near and abs(innovation[YAW]) < _SMALL_TURN


def _fused(predicted: Relative, measured: Relative) -> Relative:
    """The update of a Kalman filter."""
    gain = np.linalg.solve(predicted.covariance + measured.covariance, predicted.covariance).T
    covariance = gain @ measured.covariance
    pose = predicted.pose + gain @ similarity.difference(measured.pose, predicted.pose)
    return Relative(pose, (covariance + covariance.T) / 2)
