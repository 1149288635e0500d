"""What MatrixEquation takes and refuses."""

import numpy as np
import pytest
import sympy as sp
from discrete import components_in_use, discretised, loads_at
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import aslinearoperator

from femnbvp import AccuracyWarning, InitialValue, InputError, MatrixEquation, TimeSeries, solve

t = sp.Symbol("t")
A = np.array([[-3, 1, 0], [1, -2, 1], [0, 2, -4]])
KINDS = [
    np.array,
    np.ndarray.tolist,
    np.float32,
    np.int8,
    sp.Matrix,
    sparse.csc_array,
    sparse.coo_matrix,
    sparse.dia_matrix,
    sparse.lil_matrix,
    sparse.dok_array,
]


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_matrix(kind):
    given = kind(A)
    stiffness = discretised(MatrixEquation(given)).stiffness
    assert sparse.issparse(stiffness) == sparse.issparse(given)
    assert stiffness.dtype == float
    assert np.array_equal(stiffness @ np.eye(3), -A)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(
    "M",
    [
        [[2, 1, 0], [1, 2, 0], [0, 0, 1e-3]],
        [[2, 1, 0], [0, 2, 0], [1, 0, 1]],
        [[1, 2, 0], [2, 1, 0], [0, 0, 1]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
        [[1j, 0, 0], [0, 1j, 0], [0, 0, 1j]],
        [[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]],
    ],
)
def test_any_regular_mass_matrix(kind, M):
    rows = np.abs(M).max(axis=1, keepdims=True)
    M, operator, source = np.array(M), rows * A, rows[:, 0] * [1, 0, 2]
    u = solve(MatrixEquation(kind(operator), kind(M), source=source), InitialValue([1, 2, 3]), 0.5)
    steady = -np.linalg.solve(operator, source)
    exact = steady + expm(0.5 * np.linalg.solve(M, operator)) @ ([1, 2, 3] - steady)
    assert u(0.5) == pytest.approx(exact, rel=1e-7)


def test_an_ill_conditioned_definite_mass_is_kept():
    M = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (2000, 2000), "csr")
    assert abs(discretised(MatrixEquation(M, M)).mass - M).max() == 0


def test_an_ill_conditioned_indefinite_mass_warns():
    with pytest.warns(AccuracyWarning, match="condition number"):
        MatrixEquation(sparse.identity(2), [[1, 1], [1, 1 - 1e-5]])


def test_sources():
    pairs = [
        ([1, 0, 0], t**2),
        (np.array([0, 1, 0]), np.cos),
        ([0, 0, 1], TimeSeries([0, 1], [0, 4])),
    ]
    discrete = discretised(MatrixEquation(A, source=[*pairs, ([1, 1, 1], 2), ([1, 0, 0], sp.pi)]))
    assert components_in_use(discrete) == 4
    assert loads_at(discrete, 0.5) == pytest.approx([2.25 + np.pi, 2 + np.cos(0.5), 4])
    single = discretised(MatrixEquation(A, source=([1, 2, 3], lambda t: t)))
    assert loads_at(single, 0.5) == pytest.approx([0.5, 1, 1.5])
    assert components_in_use(discretised(MatrixEquation(A, source=[0, 0, 0]))) == 0


def test_inputs_are_copied():
    matrix = sparse.coo_matrix(([1.0, 2.0], ([0, 0], [0, 0])), (3, 3))
    equation = MatrixEquation(matrix)
    assert matrix.data.tolist() == [1, 2]
    matrix.data[:] = 0
    assert discretised(equation).stiffness[0, 0] == -3


@pytest.mark.parametrize(
    ("arguments", "source", "message"),
    [
        ([np.ones((2, 3))], None, r"A must be a square matrix, and not empty; got shape \(2, 3\)"),
        ([[1, 2]], None, "A must be a square matrix"),
        (["A"], None, "A must hold numbers"),
        ([aslinearoperator(A)], None, "Assemble the operator"),
        ([[[1, np.nan], [0, 1]]], None, r"A\[0, 1\] is NaN"),
        ([sparse.csr_matrix([[1, 0], [np.inf, 1]])], None, r"A\[1, 0\] is inf"),
        ([A, np.eye(2)], None, "M must have the shape of A"),
        ([A], [1, 2], r"source must be a vector of shape \(3,\)"),
        ([A], lambda t: t, r"list of \(vector, value of t\) pairs"),
        ([A], [(t, [1, 2, 3])], r"list of \(vector, value of t\) pairs"),
        ([A], [([1, 2, 3], "sin(t)")], "strings are never evaluated"),
        ([A], [([1, 2, 3], sp.Symbol("x"))], "unknown symbol x"),
        ([A], [([1, 2, 3], lambda x, t: t)], "must depend on t alone"),
    ],
)
def test_mistakes(arguments, source, message):
    with pytest.raises(InputError, match=message):
        MatrixEquation(*arguments, source=source)
