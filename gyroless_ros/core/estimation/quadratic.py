"""The normal equations, and the linear algebra on them. No Hessian is ever inverted."""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.kernels import kernel


class Quadratic(NamedTuple):
    """A step changes the cost by `2 * gradient @ step + step @ hessian @ step`.

    This is also a Gaussian in information form. Its information may be zero in some directions.
    """

    hessian: Array
    gradient: Array

    @classmethod
    def zero(cls, size: int) -> "Quadratic":
        return cls(np.zeros((size, size)), np.zeros(size))

    def add(self, hessian: Array, gradient: Array) -> None:
        """Add another quadratic in place. A smaller one is added to the first states."""
        size = len(gradient)
        own_hessian, own_gradient = self.hessian[:size, :size], self.gradient[:size]
        own_hessian += hessian
        own_gradient += gradient

    def diagonal(self) -> Array:
        return self.hessian.diagonal()

    def factorised(self, damping: Array) -> "DenseRoot":
        return DenseRoot(cholesky(self.hessian, damping))

    def hold(self, indices: Array) -> None:
        """In place: treat these states as constants, by setting their rows and columns to zero."""
        self.hessian[indices] = self.hessian[:, indices] = self.gradient[indices] = 0

    def without(self, start: int, stop: int) -> "Quadratic":
        """Return the quadratic without this range of states, given that their step is zero."""
        kept = np.arange(len(self.gradient) - (stop - start))
        kept[start:] += stop - start
        return Quadratic(self.hessian.take(kept, 0).take(kept, 1), self.gradient[kept])

    def diffused(self, directions: Array) -> "Quadratic":
        """Return the quadratic with process noise added.

        Each column of `directions` is one direction of that noise, scaled by its σ.
        """
        return Quadratic(*_diffuse(self.hessian, self.gradient, directions))


class DenseRoot(NamedTuple):
    """The Cholesky factor of a Hessian."""

    upper: Array

    def solve(self, vector: Array) -> Array:
        return solve(self.upper, vector)

    def covariance_of(self, jacobian: Array) -> Array:
        return projected_covariance(self.upper, jacobian)


@kernel
def _diffuse(hessian: Array, gradient: Array, directions: Array) -> tuple[Array, Array]:
    coupling = hessian @ directions
    gain = np.linalg.solve(directions.T @ coupling + np.eye(directions.shape[1]), coupling.T).T
    hessian = hessian - gain @ coupling.T
    return (hessian + hessian.T) / 2, gradient - gain @ (gradient @ directions)


@kernel
def cholesky(hessian: Array, damping: Array) -> Array:
    """The upper triangle U with `U.T @ U == hessian + diag(damping)`.

    It raises `ValueError` unless that sum is positive definite.
    """
    try:
        root = np.linalg.cholesky(hessian + np.diag(damping)).T
    except np.linalg.LinAlgError as error:  # in NumPy 1.21, this is not a ValueError
        raise ValueError(str(error)) from None
    if not np.isfinite(root).all():
        raise ValueError("the matrix is not positive definite")
    return root


@kernel
def solve(root: Array, vector: Array) -> Array:
    """The x with `root.T @ root @ x == vector`."""
    return np.linalg.solve(root, np.linalg.solve(root.T, vector))


@kernel
def projected_covariance(root: Array, jacobian: Array) -> Array:
    """The covariance of `jacobian @ state`, for a state whose information is `root.T @ root`."""
    whitened = np.linalg.solve(root.T, jacobian.T)
    return whitened.T @ whitened
