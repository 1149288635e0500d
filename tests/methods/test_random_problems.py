"""Every draw ends within 10 tol, or says that it did not. survey.py runs thousands."""

import pytest
from draws import PROBLEMS, attempt, badly_scaled, convective, growing, singular
from hypothesis import HealthCheck, Phase, given, seed, settings


@seed(0)
@settings(
    max_examples=20,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(PROBLEMS)
def test_never_silently_wrong(problem):
    outcome = attempt(*problem)
    assert not outcome.silently_wrong, outcome


@pytest.mark.parametrize(
    "problem",
    [
        (singular, "average", 30, 1e8, 1e-5, 1390),
        (singular, "average", 90, 1e4, 1e-8, 260362),
        (badly_scaled, "weighted", 90, 1e3, 1e-5, 460),
        (badly_scaled, "weighted", 60, 1e11, 1e-10, 107683),
    ],
)
def test_several_loads_whose_solves_are_all_but_dependent(problem):
    assert attempt(*problem).error < 10 * problem[4]


def test_a_nonsymmetric_state_that_decays_below_rounding_before_it_is_seen():
    assert attempt(convective, "points", 2, 1e9, 1e-10, 3346).refused
    assert "Rounding limits" in attempt(convective, "points", 30, 1e7, 1e-8, 601687).said


@pytest.mark.parametrize(
    "problem",
    [
        (growing, "initial", 30, 1e-8, 1e-10, 11361),
        (growing, "initial", 90, 10.0, 1e-5, 2122558641),
        (growing, "points", 90, 1e3, 1e-7, 482023),
    ],
)
def test_growth_does_not_drown_the_early_loads(problem):
    assert attempt(*problem).error < 10 * problem[4]


def test_a_singular_operator_that_only_the_second_solve_exposes():
    assert "eigenvalue 0" in attempt(singular, "periodic", 90, 1.0, 1e-10, 3876881).said


def test_the_default_leaves_powers_that_rounding_would_ruin_to_krylov():
    assert attempt(badly_scaled, "average", 2, 1e-11, 1e-9, 8641326).error < 1e-8
