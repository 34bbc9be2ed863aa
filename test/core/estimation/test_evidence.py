import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros.core.estimation.evidence import Solved, under_priors


def log_density(value, covariance):
    return -(value @ np.linalg.solve(covariance, value) + np.linalg.slogdet(covariance)[1]) / 2


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_a_solve_under_one_prior_gives_the_evidence_and_the_posterior_under_another(seed):
    random, size = np.random.default_rng(seed), 4
    noise, *priors = (one @ one.T + np.eye(size) for one in random.normal(size=(4, size, size)))
    measured, *means = random.normal(size=(4, size))
    floor = random.uniform(0, 1, size)

    def posterior(mean, prior, noise):
        gain = prior @ np.linalg.inv(prior + noise)
        return mean + gain @ (measured - mean), prior - gain @ prior

    solved = Solved(*posterior(means[0], priors[0], noise), means[0], np.linalg.inv(priors[0]))
    evidence, found, covariances = under_priors(
        solved, floor, np.array(means[1:]), np.linalg.inv(priors[1:])
    )
    noise = noise + np.diag(floor**2)
    first, second = (log_density(measured - means[k], priors[k] + noise) for k in (1, 2))
    assert evidence[0] - evidence[1] == pytest.approx(first - second)
    mean, covariance = posterior(means[2], priors[2], noise)
    assert found[1] == pytest.approx(mean)
    assert covariances[1] == pytest.approx(covariance)
