"""The small numerical tools, against dense linear algebra."""

import itertools

import numpy as np
import pytest

from femnbvp._numerics.conjugate_gradients import conjugate_gradients
from femnbvp._numerics.low_rank import extend_span, leading_directions, pivoted_qr
from femnbvp._numerics.sequences import convergence_ratio, fixed_noise, geometric_tail


def _draw(random, shape, kind):
    real = random.standard_normal(shape)
    return real + 1j * random.standard_normal(shape) if kind is complex else real


@pytest.mark.parametrize("kind", [float, complex])
def test_low_rank_factors_find_the_rank_and_span_the_matrix(kind):
    random = np.random.default_rng(1)
    matrix = _draw(random, (9, 3), kind) @ _draw(random, (3, 12), kind)
    directions = leading_directions(matrix, relative=1e-10)
    assert len(directions) == 3
    np.testing.assert_allclose(matrix @ directions.conj().T @ directions, matrix, atol=1e-12)
    factors = pivoted_qr(matrix)
    assert factors.rank(1e-10) == 3
    rebuilt = matrix[:, factors.order[:3]] @ factors.interpolation(3)
    np.testing.assert_allclose(rebuilt, matrix, atol=1e-12)


@pytest.mark.parametrize("kind", [float, complex])
def test_an_extended_span_is_orthonormal_and_takes_only_what_is_new(kind):
    random = np.random.default_rng(2)
    weights = np.geomspace(1e-3, 1e3, 20)
    old = _draw(random, (3, 20), kind)
    basis = extend_span(old[:0], old, lambda rows: rows * weights)
    rows = np.vstack([1e-30 * _draw(random, (2, 20), kind), old.sum(axis=0), np.zeros(20)])
    basis = np.vstack([basis, extend_span(basis, rows, lambda rows: rows * weights)])
    np.testing.assert_allclose(basis * weights @ basis.conj().T, np.eye(5), atol=1e-13)
    np.testing.assert_allclose(rows[:2] * weights @ basis.conj().T @ basis, rows[:2], rtol=1e-9)


def test_conjugate_gradients_solve_within_as_many_steps_as_there_are_unknowns():
    random = np.random.default_rng(3)
    root = random.standard_normal((6, 6))
    matrix = root @ root.T + 6 * np.eye(6)
    load = random.standard_normal(6)
    steps = conjugate_gradients(matrix.dot, load, precondition=lambda r: r / matrix.diagonal())
    last = next(itertools.islice(steps, 5, None))
    np.testing.assert_allclose(last.solution, np.linalg.solve(matrix, load), rtol=1e-10)


def test_the_tail_of_a_geometric_series():
    ratio = convergence_ratio(1 / 9, 1 / 3)
    assert geometric_tail(1 / 9, ratio) == pytest.approx(sum(3.0**-k for k in range(3, 60)))


def test_noise_does_not_depend_on_how_it_is_divided():
    parts = np.concatenate([fixed_noise(4), fixed_noise(6, offset=4)])
    np.testing.assert_array_equal(parts, fixed_noise(10))
