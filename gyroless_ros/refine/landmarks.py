"""Every feature of a recording as one landmark, with all the rays that have been found of it."""

import numpy as np

from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import LENS, POSITION, READOUT, ROTATION
from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.reprojection import dots
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.smoother.smoother import SEGMENT
from gyroless_ros.core.smoother.structure import Sightings, Structure
from gyroless_ros.refine.first_pass import FirstPass
from gyroless_ros.refine.rays import Rays

_DEPTH_SPREAD = 2.0  # the σ of an inverse depth over the scene's typical one, as in the window
_RAY_NOISE_PX = 0.5
_WHOLE_FOR, _STRETCH = 3 * SEGMENT, 2 * SEGMENT  # keyframes


class Landmarks:
    """The landmarks and their rays.

    A landmark's host is the keyframe that first saw it, and its patch in that keyframe defines it.
    """

    def __init__(self, first: FirstPass, rays: Rays, state: State) -> None:
        columns = []
        for index, keyframe in enumerate(first.keyframes):
            _, ids, pixels, precisions = first.frames[keyframe.frame]
            seen = np.full(len(ids), index), ids, *rays.of_tracks(keyframe.frame)
            columns.append((*seen, precisions.astype(float), pixels, keyframe.weights))
        keyframes, ids, *measured, pixels, weights = map(np.concatenate, zip(*columns, strict=True))
        self.ids, self.host_rows, rows = np.unique(ids, return_index=True, return_inverse=True)
        self.sightings = Sightings(keyframes, rows, *measured)
        """The tracker's sightings come first. A rejected ray has a precision of zero."""
        self.pixels: Array = pixels
        self.tracked_count, self.hosts = len(rows), keyframes[self.host_rows]
        self._noise = _RAY_NOISE_PX * first.pixel_angle
        self._typical = 1 / np.array([one.depth for one in first.keyframes])[self.hosts]
        directions = self._directions(state)[self.host_rows]
        sigmas, origins = _DEPTH_SPREAD * self._typical, state[POSITION][self.hosts]
        self.structure = Structure.guessed(origins, directions, self._typical, sigmas)
        self.structure.robust_weights = np.bincount(rows, weights) / np.bincount(rows)

    def __len__(self) -> int:
        return len(self.ids)

    def replace_found(self, found: Sightings, pixels: Array) -> None:
        """Replaces the rays of the previous search with `found`, and keeps the tracker's rays."""
        tracked = np.arange(self.tracked_count)
        self.sightings = self.sightings.where(tracked).joined(found)
        self.pixels = np.concatenate([self.pixels[tracked], pixels])

    def triangulate(self, state: State) -> Array:
        """Fit each landmark to its rays, from its host. Gives each ray's error in radians."""
        own, seen, rays = self.structure, self.sightings, self._directions(state)
        own.origins, own.directions = state[POSITION][self.hosts], rays[self.host_rows]
        baselines = own.origins[seen.landmarks] - state[POSITION][seen.keyframes]
        own.inverse_depths = self._typical.copy()
        for iteration in range(5):
            sights = (
                own.directions[seen.landmarks]
                + own.inverse_depths[seen.landmarks, None] * baselines
            )
            lengths = norms(sights)[:, None] + 1e-9
            sights /= lengths
            errors, by_depth = sights - rays, baselines - sights * dots(sights, baselines)[:, None]
            weights = (seen.precisions / self._noise) ** 2
            weights /= 1 + (iteration > 1) * weights * dots(errors, errors) / 9
            self._step(weights, errors, by_depth / lengths, 1 / lengths)
        # The depth prior is only a guess, so move it toward the estimate in proportion to the
        # estimate's information.
        share = own.depth_information / (own.depth_information + own.prior_information)
        own.prior_inverse_depths = self._typical + share * (
            own.inverse_depths.clip(0) - self._typical
        )
        return norms(errors)

    def in_stretches(self) -> tuple[Structure, Sightings, Array]:
        """Returns the smoother's structure and sightings, and each ray's row in `sightings`.

        A landmark ties all its keyframes to each other, so one that is seen again and again would
        make the Hessian dense. Each later stretch therefore gets a copy of it. The copy has the
        host's ray too, which is exact because it defines the landmark.
        """
        rows = np.flatnonzero(self.sightings.precisions > 0)
        seen = self.sightings.where(rows)
        is_late = np.abs(seen.keyframes - self.hosts[seen.landmarks]) >= _WHOLE_FOR
        names = (seen.keyframes[is_late] // _STRETCH) * len(self) + seen.landmarks[is_late]
        names, copies = np.unique(names, return_inverse=True)
        originals = names % max(len(self), 1)
        seen.landmarks[is_late] = len(self) + copies
        of_hosts = self.sightings.where(self.host_rows[originals])
        seen = seen.joined(of_hosts._replace(landmarks=len(self) + np.arange(len(names))))
        structure = self.structure.where(np.concatenate([np.arange(len(self)), originals]))
        return structure, seen, np.concatenate([rows, self.host_rows[originals]])

    def found_again(self, count: int) -> Array:
        """For each of `count` keyframes, how many landmarks from long ago the search has found."""
        seen = self.sightings.where(np.arange(self.tracked_count, len(self.pixels)))
        is_old = (seen.keyframes - self.hosts[seen.landmarks] >= _WHOLE_FOR) & (seen.precisions > 0)
        return np.bincount(seen.keyframes[is_old], minlength=count)

    def reliability(self) -> Array:
        """Returns each landmark's weight, which is zero unless it has two or more accepted rays."""
        seen = self.sightings
        counts = np.bincount(seen.landmarks, seen.precisions > 0, len(self))
        return self.structure.robust_weights * (counts > 1)

    def reject(self, rows: Array) -> None:
        """Rejects these rays. A host's ray is never rejected, because it defines the landmark."""
        self.sightings.precisions[np.setdiff1d(rows, self.host_rows)] = 0

    def _directions(self, state: State) -> Array:
        seen = self.sightings
        rays = true_rays(seen.rays(state[READOUT].item()), state[LENS])
        return np.einsum("mij,mj->mi", state[ROTATION][seen.keyframes], rays)

    def _step(self, weights: Array, errors: Array, by_depth: Array, by_direction: Array) -> None:
        """Takes one Gauss-Newton step for every landmark.

        It assumes that a change of direction moves all of a landmark's rays about equally.
        """
        own, rows = self.structure, self.sightings.landmarks

        def summed(values: Array) -> Array:
            return np.column_stack(
                [np.bincount(rows, weights * one, len(self)) for one in values.T]
            )

        total = summed(by_direction**2) + 1e-9
        coupling, pull = summed(by_direction * by_depth), summed(by_direction * errors)
        of_depth, gradient = summed(np.c_[dots(by_depth, by_depth), dots(by_depth, errors)]).T
        own.depth_information = (of_depth - dots(coupling, coupling / total)).clip(0)
        gradient = gradient - dots(coupling, pull / total)
        gradient += own.prior_information * (own.inverse_depths - self._typical)
        step = -gradient / (own.depth_information + own.prior_information)
        directions = own.directions - (pull + coupling * step[:, None]) / total
        own.directions = directions / norms(directions)[:, None]
        own.inverse_depths = (own.inverse_depths + step) / norms(directions)
