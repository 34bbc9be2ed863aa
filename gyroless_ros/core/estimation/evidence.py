"""Choosing among Gaussian priors, by how probable the data are under each.

One solve serves all of them, because its own prior can be taken out of its result again.
"""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, inverse


class Likelihood(NamedTuple):
    """What the data alone say about some states, in information form."""

    information: Array
    vector: Array

    @classmethod
    def from_posterior(
        cls, mean: Array, covariance: Array, prior_mean: Array, prior_information: Array
    ) -> "Likelihood":
        posterior = inverse(covariance)
        return cls(posterior - prior_information, posterior @ mean - prior_information @ prior_mean)

    def blurred(self, sigmas: Array) -> "Likelihood":
        """For data that have lasting errors of this size, so that their evidence has a limit."""
        limit = inverse(np.eye(len(sigmas)) + self.information * sigmas**2)
        return Likelihood(limit @ self.information, limit @ self.vector)

    def under(self, means: Array, informations: Array) -> tuple[Array, Array, Array]:
        """For each of H priors: the log of the evidence, the posterior mean, and its covariance."""
        covariances = np.linalg.inv(self.information + informations)
        pulls = self.vector - means @ self.information
        shifts = (covariances @ pulls[..., None])[..., 0]
        fits = np.sum(shifts * pulls + means * (pulls + self.vector), axis=-1)
        narrowing = np.linalg.slogdet(covariances @ informations)[1]
        return (fits + narrowing) / 2, means + shifts, covariances
