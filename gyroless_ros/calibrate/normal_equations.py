"""Solves a bundle's normal equations: landmarks eliminated, keyframes banded, constants dense."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_matrix

from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.state import CONSTANTS, POSE, rotate
from gyroless_ros.core.geometry.rotations import Array

_CHUNK = 48


def sparse_rows(blocks: Array, columns: Array, width: int) -> csr_matrix:
    """The matrix of `blocks` (N, rows, C), each placed in its `columns` (N, C)."""
    indices = np.broadcast_to(columns[:, None], blocks.shape).ravel()
    starts = np.arange(0, blocks.size + 1, blocks.shape[2])
    return csr_matrix((blocks.ravel(), indices, starts), shape=(len(starts) - 1, width))


class NormalEquations:
    """The visual rows come first in `jacobian`. The priors' information is diagonal."""

    def __init__(
        self,
        seen: Observations,
        jacobian: csr_matrix,
        by_landmark: Array,
        prior_information: Array,
        landmark_information: Array,
    ) -> None:
        self.jacobian = jacobian
        own = np.add.reduceat(by_landmark.swapaxes(1, 2) @ by_landmark, seen.firsts)
        own += np.diag(landmark_information)
        # In these coordinates, each landmark's own block is the identity.
        self._whiten = np.linalg.inv(np.linalg.cholesky(own))
        columns = 3 * seen.landmarks[:, None] + np.arange(3)
        whitened = by_landmark @ self._whiten.swapaxes(1, 2)[seen.landmarks]
        self._by_landmark = sparse_rows(whitened, columns, 3 * len(own))
        self._by_landmark.resize(jacobian.shape[0], 3 * len(own))
        self._coupling = self._by_landmark.T.tocsr() @ jacobian

        size = POSE * len(seen.times)
        begins, ends = POSE * seen.views[seen.firsts], POSE * (seen.views[seen.lasts] + 1)
        width = min(max(int((ends - begins).max()), 2 * POSE), size)
        band, border = np.zeros((width, size)), np.zeros((size + CONSTANTS, CONSTANTS))
        direct = (jacobian.T.tocsr() @ jacobian).tocoo()
        row, column, value = direct.row, direct.col, direct.data
        inside = (row >= column) & (row < size)
        band[(row - column)[inside], column[inside]] = value[inside]
        border[row[column >= size], column[column >= size] - size] = value[column >= size]
        band[0] += prior_information[:size]
        border[size:] += np.diag(prior_information[size:])

        by_constants = self._coupling[:, size:].toarray()
        border -= self._coupling.T @ by_constants
        for first in range(0, len(own), _CHUNK):
            begin, end = begins[first], ends[first : first + _CHUNK].max()
            block = self._coupling[3 * first : 3 * (first + _CHUNK), begin:end].toarray()
            band[:, begin:end] -= _lower_band(block.T @ block, width)

        self._factor = cholesky_banded(band, lower=True, check_finite=False), True
        self._border = border[:size]
        self._spread = cho_solve_banded(self._factor, self._border, check_finite=False)
        self.covariance = np.linalg.inv(border[size:] - self._border.T @ self._spread)
        """Of the constants."""

    def solve(self, right: Array) -> Array:
        """The inverse of the reduced matrix, applied to a vector or to columns."""
        poses, constants = right[:-CONSTANTS], right[-CONSTANTS:]
        constants = self.covariance @ (constants - self._spread.T @ poses)
        poses = cho_solve_banded(self._factor, poses, check_finite=False) - self._spread @ constants
        return np.concatenate([poses, constants])

    def step(
        self, residuals: Array, gradient: Array, landmark_gradient: Array
    ) -> tuple[Array, Array]:
        """The Gauss-Newton step, given the gradients of the priors."""
        own = self._by_landmark.T @ residuals + rotate(self._whiten, landmark_gradient).ravel()
        step = -self.solve(self.jacobian.T @ residuals + gradient - self._coupling.T @ own)
        whitened = -(own + self._coupling @ step).reshape(-1, 3)
        return step, rotate(self._whiten.swapaxes(1, 2), whitened)

    def influence(self) -> Array:
        """(rows, CONSTANTS) how far a unit error in each row moves the constants."""
        columns = np.vstack([-self._spread @ self.covariance, self.covariance])
        return self.jacobian @ columns - self._by_landmark @ (self._coupling @ columns)


def _lower_band(matrix: Array, width: int) -> Array:
    """LAPACK's band storage of a symmetric matrix: entry (k, j) is `matrix[j, j + k]`."""
    size = len(matrix)
    padded = np.zeros((size + 1, size + width))
    padded[:size, :size] = matrix
    # Reading rows one element too long shifts each a step further left than the last.
    return padded.ravel()[: size * (size + width + 1)].reshape(size, -1)[:, :width].T
