"""The block-sparse normal equations, against NumPy's dense ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.estimation.sparse import SparseQuadratic


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(0, 10))
def test_steps_and_covariances_are_those_of_the_dense_system(seed, group_count, factor_count):
    random, size = np.random.default_rng(seed), 20
    system = SparseQuadratic(3 * random.integers(0, group_count, size))
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    for _ in range(factor_count):
        indices = random.permutation(size)[: random.integers(1, 6)]
        jacobian = random.normal(size=(4, len(indices)))
        own = jacobian.T @ jacobian, jacobian.T @ random.normal(size=4)
        system.add_at(indices, *own)
        hessian[np.ix_(indices, indices)] += own[0]
        gradient[indices] += own[1]
    damping, jacobian = random.uniform(0.1, 1, size), random.normal(size=(3, size))
    root, covariance = system.factorised(damping), np.linalg.inv(hessian + np.diag(damping))
    assert system.diagonal() == pytest.approx(hessian.diagonal())
    assert root.solve(system.gradient) == pytest.approx(covariance @ gradient)
    assert root.covariance_of(jacobian) == pytest.approx(jacobian @ covariance @ jacobian.T)


def test_a_chain_with_shared_states_takes_memory_in_proportion_to_its_length():
    def stored(count):
        system = SparseQuadratic(np.arange(count + 1))
        for link in range(1, count):
            system.add_at(np.array([0, link, link + 1]), np.eye(3) + 1, np.zeros(3))
        return sum(row.coupling.size for row in system.factorised(np.ones(count + 1)).rows)

    assert stored(200) < 2.1 * stored(100)


@pytest.mark.parametrize("entry", [-2.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(entry):
    system = SparseQuadratic(np.arange(2))
    system.add_at(np.arange(2), np.array([[1, entry], [entry, 1]]), np.zeros(2))
    with pytest.raises(ValueError, match="positive definite"):
        system.factorised(np.zeros(2))
