"""The camera-IMU rotation from as few as two features: Dong-Si and Mourikis, section IV-B.

Two features and the camera span a plane that holds the line between the features. That is one
quadratic equation in the rotation's entries and that line. Lifted to Y = y yᵀ it is linear, and
Dattorro's convex iteration then drives Y to rank one.

The paper's constraints hold for Y with the signs of the lines flipped too, so a solver's first
answer is the average of the two, from which the iteration never moves. Requiring the features to
lie in front of the camera is linear in Y as well, and breaks that tie.
"""

import warnings
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.optimize import least_squares

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, cross, exp, nearest_rotation, norms, unit

_FIRST_BOUND = 1.0  # standard deviations
_GROWTH = 1.5
_MAX_GROWTHS = 10
_MAX_STARTS = 4
_MAX_ITERATIONS = 25
_RANK_ONE = 1e-3
_STALLED = 0.9
_TOLERANCES = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-5)


def convex_rotation(
    rays: Array, imu_rotations: Array, ray_noise: float, turn_noise: Array
) -> Array:
    """`camera_from_imu` from unit rays (images, features, 3) and the gyro's attitudes.

    The noises are standard deviations in radians: of a ray, and of each image's attitude.
    """
    forms, sigmas, in_front = _plane_forms(rays, imu_rotations, ray_noise, turn_noise)
    forms = forms / sigmas[:, None, None]
    relaxation, rng = _Relaxation(forms, in_front), np.random.default_rng(0)
    start, found = -in_front.mean(axis=0), []
    for _ in range(_MAX_STARTS):
        for growth in range(_MAX_GROWTHS):
            solution = relaxation.rank_one(start, _FIRST_BOUND * _GROWTH**growth)
            if solution is not None:
                found.append(_centred(solution, forms))
                break
        # Wide bounds can admit a false solution, whose χ² is then larger than the noise explains.
        if found and found[-1][1] < 2 * len(forms):
            break
        guess = rng.normal(size=len(start))
        start = -np.outer(guess, guess) / len(guess)
    if not found:
        raise GyrolessError(
            "no rotation fits these features and gyro readings; check the tracks, or add images"
        )
    return min(found, key=lambda one: one[1])[0]


class _Relaxation:
    """Eq. 37 without its constraint on the rank, and with the objective of eq. 33."""

    def __init__(self, forms: Array, in_front: Array) -> None:
        try:
            import cvxpy
        except ImportError:
            raise GyrolessError(
                "fewer than five features need an SDP solver; pip install cvxpy"
            ) from None
        self._failure, size = cvxpy.SolverError, forms.shape[1]
        self._lifted = cvxpy.Variable((size, size), PSD=True)
        self._direction, self._bound = cvxpy.Parameter((size, size)), cvxpy.Parameter(nonneg=True)
        exact, values = _exact_forms(size)
        entries = cvxpy.reshape(self._lifted, (size * size,), order="F")
        errors, depths, fixed = (f.reshape(len(f), -1) @ entries for f in (forms, in_front, exact))
        self._problem = cvxpy.Problem(
            cvxpy.Minimize(cvxpy.sum(cvxpy.multiply(self._direction, self._lifted))),
            [fixed == values, errors <= self._bound, errors >= -self._bound, depths >= 0],
        )

    def rank_one(self, direction: Array, bound: float) -> Array | None:
        """Runs the convex iteration. Returns the vector y, or None if it stalls within `bound`."""
        self._bound.value, previous = bound, np.inf
        for _ in range(_MAX_ITERATIONS):
            self._direction.value = direction
            try:
                with warnings.catch_warnings():
                    # The rank test below catches an inaccurate solution.
                    warnings.simplefilter("ignore")
                    self._problem.solve(solver="CLARABEL", **_TOLERANCES)
            except self._failure:
                return None
            if self._lifted.value is None:
                return None
            # Eq. 34 has a closed form: the projector onto all but the largest eigenvector.
            spectrum, vectors = np.linalg.eigh(np.asarray(self._lifted.value))
            direction, remainder = vectors[:, :-1] @ vectors[:, :-1].T, spectrum[:-1].sum()
            if remainder < _RANK_ONE:
                return np.asarray(vectors[:, -1])
            if remainder > _STALLED * previous:
                return None
            previous = remainder
        return None


def _centred(solution: Array, forms: Array) -> tuple[Array, float]:
    """Refines a solution by least squares, and returns the rotation and its χ²."""
    matrix = solution[:9].reshape(3, 3)
    rotation = nearest_rotation(matrix * np.sign(np.linalg.det(matrix)))

    def errors(unknowns: Array) -> Array:
        y = np.r_[(exp(unknowns[:3]) @ rotation).ravel(), unit(unknowns[3:])]
        return np.r_[forms @ y @ y, norms(unknowns[3:]) - 1]

    fit = least_squares(errors, np.r_[0, 0, 0, unit(solution[9:])])
    return exp(fit.x[:3]) @ rotation, 2 * fit.cost


def _plane_forms(
    rays: Array, imu_rotations: Array, ray_noise: float, turn_noise: Array
) -> tuple[Array, Array, Array]:
    """The matrices F of eq. 28, the standard deviation of each yᵀ F y, and forms for depth."""
    count = rays.shape[1]
    forms, sigmas, depths = [], [], []
    for m, n in combinations(range(count), 2):
        normals = cross(rays[:, m], rays[:, n])
        line = (np.eye(count)[m] - np.eye(count)[n])[1:]  # the first feature is the origin
        forms.append(_component(normals, imu_rotations, line))
        # The lines have length one together. An error of the normal or of the gyro tips the plane.
        spread = np.hypot(ray_noise * 2**0.5, norms(normals) * turn_noise)
        sigmas.append(spread / np.sqrt(count - 1))
        # Within the plane and across one feature's ray, the line measures the other's depth.
        depths += [_component(cross(rays[:, k], normals), imu_rotations, line) for k in (m, n)]
    return np.concatenate(forms), np.concatenate(sigmas), np.sum(depths, axis=1)


def _component(directions: Array, imu_rotations: Array, line: Array) -> Array:
    """For each image, the form that gives the line's component along a direction in the camera."""
    block = np.einsum("na,ncb,f->nabfc", directions, imu_rotations, line)
    forms = np.zeros((len(directions), 9 + 3 * len(line), 9 + 3 * len(line)))
    forms[:, :9, 9:] = block.reshape(len(directions), 9, -1) / 2
    return forms + forms.swapaxes(1, 2)


def _exact_forms(size: int) -> tuple[Array, Array]:
    """Unit scale, and orthonormal rows and columns. Stating both tightens the relaxation."""
    forms, values = [np.diag(np.arange(size) >= 9).astype(float)], [1.0]
    cells = np.arange(9).reshape(3, 3)
    for lines in cells, cells.T:
        for a, b in combinations_with_replacement(range(3), 2):
            form = np.zeros((size, size))
            form[lines[a], lines[b]] = 0.5
            forms.append(form + form.T)
            values.append(float(a == b))
    return np.array(forms[:-1]), np.array(values[:-1])  # the last follows from the others
