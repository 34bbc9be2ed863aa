"""A Gaussian in information form, which may know nothing of some directions."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.rotations import Array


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
        return cls(jacobian.T @ jacobian, residuals @ jacobian, float(residuals @ residuals))

    def __add__(self, other: "Information") -> "Information":
        """`other` may know only the first states."""
        hessian, gradient, size = self.hessian.copy(), self.gradient.copy(), len(other.gradient)
        hessian[:size, :size] += other.hessian
        gradient[:size] += other.gradient
        return Information(hessian, gradient, self.chi_squared + other.chi_squared)

    def masked(self, mask: Array) -> "Information":
        """As if the Jacobian's columns had been multiplied by this."""
        return Information(
            self.hessian * mask * mask[:, None], self.gradient * mask, self.chi_squared
        )

    def after(self, step: Array) -> "Information":
        gradient = self.gradient + self.hessian @ step
        return Information(
            self.hessian, gradient, self.chi_squared + float(step @ (gradient + self.gradient))
        )

    def diffused(self, directions: Array) -> "Information":
        """After process noise: the state moves along each column by a unit normal."""
        coupling = self.hessian @ directions
        inner = directions.T @ coupling + np.eye(directions.shape[1])
        gain = np.linalg.solve(inner, coupling.T).T
        hessian = self.hessian - gain @ coupling.T
        return Information(
            (hessian + hessian.T) / 2, self.gradient - gain @ (self.gradient @ directions)
        )

    def without(self, held: slice) -> "Information":
        """Given that these states stay as they are."""
        kept = np.delete(np.arange(len(self.gradient)), held)
        return Information(self.hessian[kept][:, kept], self.gradient[kept])
