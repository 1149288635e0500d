"""Bands that hold: estimated and correlated noise, covariances, cuts and driven boundaries."""

import band_problems as problems
import numpy as np
import pytest
from band_problems import correlated_errors, warming

import femnbvp as fn
from femnbvp import DiffusionEquation, DirichletBC, Samples, Unknown, infer


def line(cells=8):
    return fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", 2)


def coverage(problem, seeds):
    """The share of the errors within two deviations, and that band over the error."""
    errors, stds = np.swapaxes([problem(seed) for seed in seeds], 0, 1)
    return np.mean(np.abs(errors) <= 2 * stds), 2 * np.linalg.norm(stds) / np.linalg.norm(errors)


def test_a_covariance_matrix_gives_generalised_least_squares():
    errors, correlation = correlated_errors(np.random.default_rng(0), 40, 0.8)
    sizes = np.linspace(0.05, 0.2, 40)
    covariance = np.outer(sizes, sizes) * correlation
    columns = np.column_stack([np.ones(40), np.linspace(0, 1, 40)])
    weighted = np.linalg.solve(covariance, columns)
    expected = np.linalg.inv(columns.T @ weighted)

    found, start, heating = warming(sizes * errors, covariance)
    shifts = expected @ weighted.T @ (sizes * errors)
    assert [found[start] - 5, found[heating] - 3] == pytest.approx(shifts)
    assert found.covariance(start, heating) == pytest.approx(expected)
    assert found.covariance(heating) == pytest.approx(expected[1:, 1:])
    assert found.noise == pytest.approx(covariance)


def test_a_shared_offset_as_a_covariance_is_that_of_an_unknown_level():
    V, x = line(20), np.linspace(0.1, 0.9, 9)
    place, power, level = Unknown(), Unknown(), Unknown()
    tent = 2 * np.minimum(0.75 * x, 0.25 * (1 - x))
    samples = Samples(x, np.random.default_rng(0).normal(tent + 0.1, 0.002))

    def rod(ends):
        return DiffusionEquation(V, source=fn.PointSource(place, power), bcs=[DirichletBC(V, ends)])

    by_level = infer(rod(level), None, samples, noise=0.002)
    by_matrix = infer(rod(0), None, samples, noise=0.002**2 * np.eye(9) + 1)
    for unknown in place, power:
        assert by_matrix[unknown] == pytest.approx(by_level[unknown], rel=1e-3)
        assert by_matrix.std(unknown) == pytest.approx(by_level.std(unknown), rel=0.02)

    # These are the derivatives of the tent by the power, the level and the place.
    columns = np.column_stack([tent / 2, np.ones(9), 2 * np.where(x < 0.25, -x, 1 - x)])
    expected = 0.002**2 * np.linalg.inv(columns.T @ columns)[:2, :2]
    assert by_level.covariance(power, level) == pytest.approx(expected, rel=0.15)
    with pytest.raises(fn.InputError, match="takes unknown numbers, but the point"):
        by_level.covariance(place)


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ([[1, 0, 0], [0.5, 1, 0], [0, 0, 1]], r"symmetric; got noise\[0, 1\] = 0 and"),
        (np.ones((3, 3)), "positive definite"),
        (-np.eye(3), "positive definite"),
        (np.eye(2), r"covariance matrix has the shape \(3, 3\)"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(noise, words):
    with pytest.raises(fn.InputError, match=words):
        warming(np.zeros(3), noise)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "draws"),
    [
        (problems.drifting_sensor, 8),
        (problems.drifting_history, 2),
        (problems.beside_a_cut, 3),
        (problems.soil, 2),
    ],
)
def test_the_band_holds_the_truth(problem, draws):
    held, width = coverage(problem, range(draws))
    assert held >= 0.85
    assert width < 5


def test_correlated_errors_that_are_stated_as_independent_are_named():
    errors, covariance = correlated_errors(np.random.default_rng(0), 200, 0.9)
    with pytest.warns(fn.AccuracyWarning, match="residuals are correlated over a time of about"):
        warming(errors, noise=1)
    # A warning would fail the test in each of these.
    warming(errors, noise=covariance)
    warming(np.random.default_rng(0).standard_normal(200), noise=1)
    warming(errors / 100, noise=1)
