"""The interface of a factor. The cost, the step and the marginalisation use nothing else.

A cost is twice a negative log-likelihood, which for Gaussian noise is a χ².
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.kernels import kernel

Measurement = TypeVar("Measurement", bound=tuple[Any, ...])


class Linearisation(Protocol):
    """A factor, evaluated at one state."""

    cost: float

    def add_to(self, system: Quadratic) -> None:
        """Add the Gauss-Newton model of the cost."""


class Factor:
    def linearise(self, state: State) -> Linearisation:
        raise NotImplementedError

    def moved(self, linearisation: Any, step: Array) -> "Factor":
        """Return the factor after a step of the solver. Only one with private variables changes."""
        return self

    def split(self, state: State) -> tuple["Factor | None", "Factor"]:
        """The part that is marginalised with the oldest keyframe, and the part that stays."""
        return None, self


class Residuals:
    """The usual linearisation: N whitened residuals of M rows, each under a Cauchy loss.

    `jacobian` is (N, M, C), and `columns` (N, C) gives the state that each column belongs to.
    A residual whose χ² equals `half_weight_at` gets a weight of one half.
    """

    def __init__(
        self, values: Array, jacobian: Array, columns: Array, half_weight_at: float = math.inf
    ) -> None:
        self.values, self.jacobian, self.columns = values, jacobian, columns[: len(values)]
        self.cost, self.weights = _cauchy_loss(values, half_weight_at)

    @property
    def term(self) -> "Term":
        return Term(self.values, self.jacobian, self.weights, self.columns)

    def add_to(self, system: Quadratic) -> None:
        system.add(*quadratic_of([self], len(system.gradient)))


def quadratic_of(residuals: Iterable[Residuals], size: int) -> Quadratic:
    """The Gauss-Newton model of the sum of their costs."""
    return _sum_of_squares([one.term for one in residuals], size)


@dataclass(frozen=True)
class LinkFactor(Factor, Generic[Measurement]):
    """A factor with one measurement, a named tuple, from each keyframe to the next."""

    links: tuple[Measurement, ...] = field(default=(), kw_only=True)

    @cached_property
    def stacked(self) -> Any:
        """The links as one measurement, whose fields are arrays with a row for each link."""
        return type(self.links[0])(*map(np.array, zip(*self.links, strict=True)))

    def with_link(self, link: Measurement) -> "LinkFactor[Measurement]":
        return replace(self, links=(*self.links, link))

    def split(self, state: State) -> tuple[Factor | None, Factor]:
        return replace(self, links=self.links[:1]), replace(self, links=self.links[1:])


@kernel
def _cauchy_loss(values: Array, half_weight_at: float) -> tuple[float, Array]:
    """The total cost, and each residual's weight, which is the derivative of its cost by its χ²."""
    squared = (values * values).sum(axis=1)
    ratios = squared / half_weight_at
    costs = squared if math.isinf(half_weight_at) else half_weight_at * np.log1p(ratios)
    return float(costs.sum()), 1 / (1 + ratios)


class Term(NamedTuple):
    """The arrays of some `Residuals`, as the kernels take them."""

    values: Array
    jacobian: Array
    weights: Array
    columns: Array


@kernel
def _sum_of_squares(terms: list[Term], size: int) -> Quadratic:
    system = Quadratic.zero(size)
    for values, jacobian, weights, columns in terms:
        weighted = jacobian.transpose(0, 2, 1) * weights[:, None, None]
        places = (columns[:, :, None] * size + columns[:, None]).ravel()
        hessian = np.bincount(places, (weighted @ jacobian).ravel(), size * size)
        gradient = np.bincount(columns.ravel(), (weighted @ values[..., None]).ravel(), size)
        system.add(hessian.reshape(size, size), gradient)
    return system
