"""Matrices on the unknowns are Pᵀ A P, however the unknowns are numbered."""

import numpy as np
import pytest
from scipy import sparse

from femnbvp._fem.constraints import Constraints
from femnbvp._linalg.matrices import with_values


@pytest.mark.parametrize(
    "numbers",
    [
        [-1, 0, 1, -1, 2, -1],
        [0, -1, -1, 1, 2, 3],
        [2, -1, 0, 1, -1, 3],
        [0, 1, -1, 1, 2, 0],
        [-1] * 6,
    ],
)
def test_a_pair_of_matrices_is_restricted(numbers):
    one = sparse.random(6, 6, 0.6, "csr", random_state=0)
    other = with_values(one, 1j * np.arange(one.nnz))
    P = np.equal.outer(numbers, np.arange(max(numbers) + 1)) * 1.0
    constraints = Constraints(np.array(numbers))
    for found, matrix in zip(constraints.restrict_pair(one, other), (one, other), strict=True):
        assert np.allclose(found.toarray(), P.T @ matrix.toarray() @ P, rtol=1e-14, atol=0)
    assert np.allclose(constraints.restrict_loads(np.arange(6.0)), np.arange(6) @ P)
