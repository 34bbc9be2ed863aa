"""A Gaussian in information form, which may know nothing of some directions."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.kernels import kernel


@dataclass(frozen=True)
class Information:
    """The cost `gradient @ step + step @ hessian @ step / 2` of a step from the present state."""

    hessian: Array
    gradient: Array
    chi_squared: float = 0.0
    """At the present state, up to a constant."""

    @classmethod
    def none(cls, size: int) -> "Information":
        return cls(np.zeros((size, size)), np.zeros(size))

    @classmethod
    def of(cls, jacobian: Array, residuals: Array) -> "Information":
        """Both are whitened."""
        return cls(*_squares_of(jacobian, residuals))

    def __add__(self, other: "Information") -> "Information":
        """`other` may know only the first states."""
        chi_squared = self.chi_squared + other.chi_squared
        total = Information(self.hessian.copy(), self.gradient.copy(), chi_squared)
        total.add(other)
        return total

    def add(self, other: "Information") -> None:
        """As `+`, but in place and without the χ²."""
        size = len(other.gradient)
        hessian, gradient = self.hessian[:size, :size], self.gradient[:size]
        hessian += other.hessian
        gradient += other.gradient

    def mask(self, mask: Array) -> None:
        """In place, as if the Jacobian's columns had been multiplied by these zeros and ones."""
        if np.count_nonzero(mask) < len(mask):
            blind = (mask == 0).nonzero()[0]
            self.hessian[blind] = self.hessian[:, blind] = self.gradient[blind] = 0

    def after(self, step: Array) -> "Information":
        gradient = self.gradient + self.hessian @ step
        return Information(
            self.hessian, gradient, self.chi_squared + float(step @ (gradient + self.gradient))
        )

    def diffused(self, directions: Array) -> "Information":
        """After process noise: the state moves along each column by a unit normal."""
        return Information(*_diffuse(self.hessian, self.gradient, directions))

    def without(self, held: slice) -> "Information":
        """Given that these states stay as they are."""
        start, stop, _ = held.indices(len(self.gradient))
        kept = np.array([*range(start), *range(stop, len(self.gradient))], int)
        return Information(self.hessian.take(kept, 0).take(kept, 1), self.gradient[kept])

    def covariance(self, held: slice) -> Array:
        """Given these states, whose rows and columns are zero."""
        return _covariance_given(self.hessian, held.start, held.stop)


@kernel
def _squares_of(jacobian: Array, residuals: Array) -> tuple[Array, Array, float]:
    return jacobian.T @ jacobian, residuals @ jacobian, float(residuals @ residuals)


@kernel
def _diffuse(hessian: Array, gradient: Array, directions: Array) -> tuple[Array, Array]:
    coupling = hessian @ directions
    gain = np.linalg.solve(directions.T @ coupling + np.eye(directions.shape[1]), coupling.T).T
    hessian = hessian - gain @ coupling.T
    return (hessian + hessian.T) / 2, gradient - gain @ (gradient @ directions)


@kernel
def _covariance_given(hessian: Array, first_held: int, end_of_held: int) -> Array:
    free = np.r_[:first_held, end_of_held : len(hessian)]
    covariance = np.zeros_like(hessian)
    covariance[free[:, None], free] = np.linalg.inv(hessian[free][:, free])
    return covariance
