"""Looks for each landmark in the keyframes that the tracker did not follow it to.

The tracker loses a feature at the edge of the image and in a blur, and never gets it back. Once the
path is smoothed, a landmark's patch can be projected to where it should appear, and aligned there.
This makes tracks longer, and closes each loop with hundreds of precise rays.
"""

import math

import numpy as np

from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import LENS, POSITION, READOUT, ROTATION
from gyroless_ros.core.geometry.lens import reported_rays
from gyroless_ros.core.geometry.reprojection import dots
from gyroless_ros.core.geometry.rotations import Array, cross, norms, unit
from gyroless_ros.core.smoother.structure import Sightings
from gyroless_ros.core.stages.feature_tracker import patches
from gyroless_ros.refine.images import KeyframeImages
from gyroless_ros.refine.landmarks import Landmarks
from gyroless_ros.refine.rays import Rays
from gyroless_ros.refine.reconstruction import recorded_pixels

# Lengths are in pixels of the working image, which is the tracker's.
_CROP = patches.SIDE + 4
# The margin at the image's edge, and the size of a grid cell in which one landmark is tried.
_MARGIN, _CELL = 5, 12
_FARTHEST = 2.0  # the largest distance of a match from its predicted position
_MOST_DOUBT = 1.5  # the largest σ of the predicted position that the depth's error may cause
# The geometry predicts a patch's shape, so the shape is strongly damped.
_DAMPING = np.array([30, 30, 1e-4] * 2)
_LEAST_CORRELATION, _SETTLED, _MOST_VARIANCE = 0.9, 0.1, 1.5
# Beyond this angle and these ratios of distance from its host, a patch looks too different.
_LEAST_COSINE, _ZOOMS = math.cos(math.radians(25)), (0.6, 1.7)
# A keyframe revisits a place if it finds this many landmarks that are this many keyframes old.
_REVISIT_RAYS, _VISIT = 20, 128


class Search:
    def __init__(
        self, landmarks: Landmarks, rays: Rays, flows: Array, images: KeyframeImages
    ) -> None:
        self._landmarks, self._rays, self._flows, self._images = landmarks, rays, flows, images
        camera, (width, height, zoom) = rays.calibration.camera, images.working
        self._enlarge, self._zoom = np.array([camera.width / width, camera.height / height]), zoom
        self._pixel_angle = zoom * self._enlarge[0] / camera.focal
        self._host_pixels = landmarks.pixels[landmarks.host_rows].astype(float)
        self._crops = np.zeros((len(landmarks), _CROP, _CROP), np.uint8)
        self._centres = np.zeros((len(landmarks), 2))
        self._remember()

    def _remember(self) -> None:
        """Keep the pixels around each landmark in its host."""
        points, hosts = self._to_working(self._host_pixels), self._landmarks.hosts
        corners = np.floor(points).astype(int) - (_CROP // 2 - 1)
        self._centres = points - corners
        for keyframe, small in enumerate(self._images):
            rows = np.flatnonzero(hosts == keyframe)
            x, y = corners[rows].T[..., None] + np.arange(_CROP)
            x, y = x.clip(0, small.shape[1] - 1), y.clip(0, small.shape[0] - 1)
            self._crops[rows] = small[y[:, :, None], x[:, None]]

    def run(self, state: State) -> None:
        """Searches every keyframe, and adds the matches to the landmarks' rays.

        The landmarks must have been triangulated at `state`.
        """
        landmarks, rotations, positions = self._landmarks, state[ROTATION], state[POSITION]
        own, tracked = (
            landmarks.structure,
            landmarks.sightings.where(np.arange(landmarks.tracked_count)),
        )
        uses = np.bincount(tracked.landmarks, tracked.precisions > 0, len(landmarks))
        (usable,) = np.nonzero(uses > 1)
        ends = tracked.keyframes.searchsorted(np.arange(len(state) + 1))
        across, results = self._pixel_steps(rotations), []
        hosts, is_first_visit = landmarks.hosts[usable], np.zeros(len(state), bool)
        for keyframe, small in enumerate(self._images):
            place, pose = positions[keyframe], (state, keyframe, rotations[keyframe])
            # Tie a later visit only to the first visit. Ties between all visits would make the
            # Hessian dense.
            rows = usable[is_first_visit[hosts] | (np.abs(keyframe - hosts) < _VISIT)]
            is_first_visit[keyframe] = True
            rows = self._in_sight(rows, rotations[keyframe], place)
            rows = np.setdiff1d(rows, tracked.landmarks[ends[keyframe] : ends[keyframe + 1]])
            # Try the most often seen landmarks first, so that a few landmarks tie all visits
            # together.
            rows = rows[np.argsort(-uses[rows], kind="stable")]
            sights = own.sights(rows, place)
            expected = self._project(sights, *pose)
            chosen = _one_in_each_cell(expected, small.shape)
            if len(chosen) == 0:
                continue
            rows, sights, expected = rows[chosen], sights[chosen], expected[chosen]
            shape = [self._project(sights + steps[rows], *pose) - expected for steps in across]
            points, variances = self._align(small, rows, np.stack([*shape, expected], axis=2))
            is_found = (variances < _MOST_VARIANCE) & (norms(points - expected) < _FARTHEST)
            rows, pixels = rows[is_found], self._from_working(points[is_found])
            uses[rows] += 1
            is_old = keyframe - landmarks.hosts[rows] >= _VISIT
            is_first_visit[keyframe] = np.count_nonzero(is_old) < _REVISIT_RAYS
            rays = self._rays.of_pixels(pixels, self._flows[keyframe])
            precisions = patches.precisions_of(variances[is_found])
            results.append((np.full(len(rows), keyframe), rows, *rays, precisions, pixels))
        if results:
            *found, pixels = map(np.concatenate, zip(*results, strict=True))
            landmarks.replace_found(Sightings(*found), pixels.astype(np.float32))

    def _in_sight(self, rows: Array, rotation: Array, position: Array) -> Array:
        """Selects the landmarks that may be in view, and that look about as they did from their
        hosts.
        """
        own = self._landmarks.structure
        rows = rows[own.directions[rows] @ rotation[:, 2] > 0]
        sights, directions = own.sights(rows, position), own.directions[rows]
        zooms, parallax = norms(sights), norms(cross(directions, own.origins[rows] - position))
        information = own.depth_information[rows] + own.prior_information[rows]
        is_alike = (zooms > _ZOOMS[0]) & (zooms < _ZOOMS[1])
        is_alike &= dots(sights, directions) > _LEAST_COSINE * zooms
        is_placed = parallax < _MOST_DOUBT * self._pixel_angle * np.sqrt(information)
        return rows[is_alike & is_placed & self._is_in_view(unit(sights @ rotation))]

    def _is_in_view(self, rays: Array) -> Array:
        """Tests the rays' angles, because a lens polynomial can project a ray from far outside the
        field of view back into the image.
        """
        camera = self._rays.calibration.camera
        widest = camera.rays(np.array([[0.0, 0.0], [camera.width, camera.height]]))[:, 2].min()
        return np.asarray(rays[:, 2] > widest)

    def _pixel_steps(self, rotations: Array) -> list[Array]:
        """The change of each landmark's direction for a pixel to the right, and one down."""
        camera, pixels = self._rays.calibration.camera, self._host_pixels
        steps = np.diag(self._zoom * self._enlarge)
        changes = [camera.rays(pixels + step) - camera.rays(pixels) for step in steps]
        return [np.einsum("lij,lj->li", rotations[self._landmarks.hosts], one) for one in changes]

    def _project(self, sights: Array, state: State, keyframe: int, rotation: Array) -> Array:
        calibration = self._rays.calibration
        rays = reported_rays(unit(sights @ rotation), state[LENS])
        readout_time = calibration.readout_time + state[READOUT].item()
        pixels = recorded_pixels(rays, self._flows[keyframe], calibration.camera, readout_time)
        return self._to_working(pixels)

    def _align(self, image: Array, rows: Array, warps: Array) -> tuple[Array, Array]:
        """Aligns the patches, and returns their positions and variances.

        The variance is infinite for a patch that does not converge.
        """
        slots, warps = np.arange(len(rows)), warps.astype(np.float32)
        centres = (self._centres[rows] + np.outer(slots, [0, _CROP])).astype(np.float32)
        crops = self._crops[rows].reshape(-1, _CROP)
        solvers, unit_variances, _ = patches.cut_patches(crops, centres, _DAMPING)
        for _ in range(5):
            warps, correlations, shifts, _ = patches.align_patches(image, solvers, slots, warps)
        is_settled = (correlations > _LEAST_CORRELATION) & (shifts < _SETTLED)
        variances = patches.variances_of(correlations, unit_variances)
        return warps[:, :, 2].astype(float), np.where(is_settled, variances, np.inf)

    def _to_working(self, pixels: Array) -> Array:
        return ((pixels + 0.5) / self._enlarge - 0.5) / self._zoom

    def _from_working(self, points: Array) -> Array:
        return (self._zoom * points + 0.5) * self._enlarge - 0.5


def _one_in_each_cell(points: Array, shape: tuple[int, ...]) -> Array:
    """Returns the index of the first point in each cell of the image."""
    far = np.array(shape[::-1]) - 1 - _MARGIN
    (inside,) = np.nonzero(((points > _MARGIN) & (points < far)).all(axis=1))
    return inside[np.unique((points[inside] // _CELL) @ [1, shape[1]], return_index=True)[1]]
