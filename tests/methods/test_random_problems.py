"""Every draw ends within tol, or says that it did not. The linear survey runs thousands."""

import element_draws
import long_double
import pytest
from draws import attempt, badly_scaled, convective, growing, problem_of, singular


def assert_right_or_told(outcomes):
    assert not [outcome for outcome in outcomes if outcome.silently_wrong]
    # The README reports this share, of all draws.
    assert sum(not outcome.said for outcome in outcomes) >= 0.96 * len(outcomes)


@pytest.mark.slow
def test_matrices_are_mostly_solved_and_never_silently_wrong():
    assert_right_or_told([attempt(*problem_of(seed)) for seed in range(15)])


@pytest.mark.slow
@pytest.mark.skipif(not long_double.AVAILABLE, reason="long double is double here")
def test_finite_elements_are_mostly_solved_and_never_silently_wrong():
    assert_right_or_told([element_draws.attempt(seed) for seed in range(15)])


@pytest.mark.slow
@pytest.mark.skipif(not long_double.AVAILABLE, reason="long double is double here")
@pytest.mark.parametrize(
    ("seed", "tol", "share"), [((48611, 314), None, 0.1), ((5, 290), 1e-10, 1)]
)
def test_an_integral_does_not_amplify_the_rounding_of_stiff_convection(seed, tol, share):
    """The second draw asks for nearly all that rounding allows, so it has no margin to spare."""
    outcome = element_draws.attempt(seed, operator="convection", tol=tol)
    assert outcome.error < share * outcome.tol
    assert outcome.error < outcome.estimate
    assert not outcome.said


@pytest.mark.skipif(not long_double.AVAILABLE, reason="long double is double here")
def test_the_bound_sees_the_first_instants_where_rounding_has_raised_the_residuals_rank():
    outcome = element_draws.attempt((57731, 497))
    assert outcome.error < outcome.estimate < outcome.tol


@pytest.mark.slow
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
    assert attempt(*problem).error < problem[4]


def test_a_nonsymmetric_state_that_decays_below_rounding_before_it_is_seen():
    assert attempt(convective, "points", 2, 1e9, 1e-10, 3346).refused
    assert "Rounding limits" in attempt(convective, "points", 30, 1e7, 1e-8, 601687).said


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        (growing, "initial", 30, 1e-8, 1e-10, 11361),
        (growing, "initial", 90, 10.0, 1e-5, 2122558641),
        (growing, "points", 90, 1e3, 1e-7, 482023),
    ],
)
def test_growth_does_not_drown_the_early_loads(problem):
    assert attempt(*problem).error < problem[4]


def test_rounding_is_seen_in_a_slow_mode_that_is_mixed_evenly_with_a_fast_one():
    assert not attempt(badly_scaled, "initial", 3, 1e-6, 1e-4, (26407, 568)).silently_wrong


def test_a_singular_operator_that_only_the_second_solve_exposes():
    assert "eigenvalue 0" in attempt(singular, "periodic", 90, 1.0, 1e-10, 3876881).said


def test_the_default_leaves_powers_that_rounding_would_ruin_to_krylov():
    assert attempt(badly_scaled, "average", 2, 1e-11, 1e-9, 8641326).error < 1e-8
