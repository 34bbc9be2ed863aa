"""Choosing among Gaussian priors, by how probable the data are under each.

One solve is enough for all of them. Dividing its posterior by its prior gives the likelihood.
"""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, inverse
from gyroless_ros.kernels import kernel


class Solved(NamedTuple):
    """The posterior of some states, and the prior under which it was found."""

    mean: Array
    covariance: Array
    prior_mean: Array
    prior_information: Array


@kernel
def under_priors(
    solved: Solved, floor: Array, means: Array, informations: Array
) -> tuple[Array, Array, Array]:
    """For each of H other priors: the log of the evidence, the posterior mean, and its covariance.

    `floor` has the σs of the data's systematic errors. They limit the evidence of a long run.
    """
    # The likelihood, in information form, is the posterior less the prior.
    posterior = inverse(solved.covariance)
    information = posterior - solved.prior_information
    vector = posterior @ solved.mean - solved.prior_information @ solved.prior_mean
    limit = inverse(np.eye(len(floor)) + information * floor**2)
    information, vector = limit @ information, limit @ vector

    covariances = np.linalg.inv(information + informations)
    pulls = vector - means @ information
    shifts = (covariances @ pulls[..., None])[..., 0]
    fits = np.sum(shifts * pulls + means * (pulls + vector), axis=-1)
    narrowing = np.linalg.slogdet(covariances @ informations)[1]
    return (fits + narrowing) / 2, means + shifts, covariances
