"""The experiments of Boito, Eidelman and Gemignani, against solutions by diagonalisation."""

import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg

from femnbvp import Expansion, IllPosedError, Krylov

known = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "demos/paper/_known_spectra.py"))
)
TIMES = known.fine_grid(10)
WITH_ENDS = np.concatenate(
    [TIMES, np.geomspace(1e-8, 0.1, 8), known.T - np.geomspace(1e-8, 0.1, 8)]
)
REGULAR = {
    "Hessenberg": partial(known.unitary_hessenberg, 96),
    "circulant 1022": partial(known.circulant, 1022),
    "circulant 1023": partial(known.circulant, 1023),
}


@pytest.mark.parametrize(
    "problem", [known.unitary_hessenberg(9), known.circulant(9, 1.5), known.laplacian(9, 2, 0.5)]
)
def test_the_exact_solutions_solve_their_problems(problem):
    A = problem.A @ np.eye(9)
    start, later, end = problem.exact([0, 1, known.T])
    assert later == pytest.approx(linalg.expm(A) @ start, abs=1e-12)
    assert end - start == pytest.approx(known.T * A @ problem.f, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lowest"), [("Hessenberg", 1), ("circulant 1022", 2), ("circulant 1023", 1)]
)
def test_algorithm_1_reaches_1e_9_and_shortens_as_n_grows(name, lowest):
    problem, counts = REGULAR[name](), []
    for n in range(lowest, 5):
        u, _ = problem.solve(Expansion(n, stop="increment"), tol=1e-12)
        assert problem.errors(u, TIMES).max() < 1e-9
        assert problem.errors_over_peak(u, WITH_ENDS).max() < u.info.error_estimate
        counts.append(u.info.terms)
    assert counts == sorted(counts, reverse=True)
    assert counts[-3] > 3 * counts[-1]


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, Krylov()], ids=["default", "Krylov"])
@pytest.mark.parametrize("name", REGULAR)
def test_regular_matrices_meet_the_tolerance(name, method):
    problem, tol = REGULAR[name](), 1e-12
    u, doubts = problem.solve(method, tol)
    error = problem.errors_over_peak(u, WITH_ENDS).max()
    # These matrices amplify rounding up to 1e4 times, which Krylov may own up to only if it shows.
    assert not doubts or (method and error > tol / 10)
    assert error < min(10 * tol, 3 * u.info.error_estimate)
    assert u.info.method == ("krylov" if method else "expansion")


@pytest.mark.parametrize("method", [None, Krylov(), Expansion(1, stop="increment")])
def test_the_circulant_of_order_1024_has_an_eigenvalue_on_a_pole(method):
    with pytest.raises(IllPosedError, match=r"k = -?1\b"):
        known.circulant(1024).solve(method)


def test_perturbed_circulants_lose_the_digits_that_the_warning_names():
    errors = []
    for distance in (1e-4, 1e-6):
        problem = known.circulant(1024, a2=1 + distance)
        u, doubts = problem.solve(Expansion(4, 100))
        errors.append(problem.errors(u, TIMES).max())
        assert f"k = 1, at {distance:.1e}" in doubts[0]
        assert errors[-1] < u.info.error_estimate < 1e-14 / distance
    assert errors[1] > 10 * errors[0]


@pytest.mark.slow
def test_the_loss_shows_between_the_ends_with_the_settings_of_the_paper():
    medians = []
    for distance in (1e-4, 1e-6):
        problem = known.circulant(1024, a2=1 + distance)
        u, _ = problem.solve(Expansion(1, stop="increment"), tol=1e-12)
        medians.append(np.median(problem.errors(u, TIMES)))
    assert 10 * medians[0] < medians[1] < 1e-8


@pytest.mark.parametrize("options", [{"gamma": 100}, {"sigma": 100}], ids=str)
def test_stiff_laplacians_reach_1e_9_by_default(options):
    problem = known.laplacian(1024, **options)
    u, doubts = problem.solve(tol=1e-10)
    assert problem.errors_over_peak(u, WITH_ENDS).max() < 1e-9
    assert not doubts


@pytest.mark.parametrize("n", [3, 4])
def test_high_n_holds_on_the_shifted_laplacian(n):
    problem = known.laplacian(128, gamma=100)
    u, _ = problem.solve(Expansion(n), tol=1e-10)
    assert problem.errors_over_peak(u, WITH_ENDS).max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "n", "published"),
    [
        (1e-6, 0, 1.8e-9),
        (1e-6, 1, 1.8e-9),
        (1e-6, 2, 1.8e-9),
        (1e-2, 0, 2.2e-4),
        (1e-2, 1, 6.4e-6),
    ],
)
def test_the_errors_of_the_tables(sigma, n, published):
    lines = known.Lines(sigma)
    u, _ = lines.solve(Expansion(n, stop="increment", grid=100), tol=1e-7)
    assert lines.errors(u.values(lines.times)).max() < 10 * published


def test_the_entry_above_1_is_bettered_and_carries_a_warning():
    lines = known.Lines(1e-2)
    u, doubts = lines.solve(Expansion(2, stop="increment", grid=100), tol=1e-7)
    assert lines.errors(u.values(lines.times)).max() < 1e-2
    assert "far above tol" in doubts[-1]


@pytest.mark.parametrize("count", [2, 6])
def test_the_hybrid_has_the_error_of_the_differences(count):
    sizes, errors = np.array([250, 500, 1000]), []
    for N in sizes:
        lines = known.Lines(1e-2, N)
        powers = [lines.power(j) for j in range(1, count + 1)]
        u, _ = lines.solve(Expansion(2, stop="increment", grid=100, powers=powers), tol=1e-7)
        errors.append(lines.errors(u.values(lines.times)).max())
    assert np.polyfit(np.log(sizes + 1), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.05)
    assert errors[-1] < 5 * lines.errors(lines.differences.exact(lines.times)).max()
    assert u.info.terms < 36  # the fewest that n = 1 takes at any time


def test_stepping_with_expm_loses_digits_that_the_expansion_keeps():
    problem, times = known.circulant(255), known.fine_grid(30)
    u, _ = problem.solve(Expansion(2, stop="increment", grid=30))
    exact = problem.exact(times)
    from_exact, from_computed = (
        known.relative_errors(history, exact)
        for history in known.stepped(problem.A, np.array([exact[0], u(0)]), times)
    )
    ours = problem.errors(u, times).max()
    assert ours < 1e-10
    assert from_exact[:10].max() < 1e-13
    assert from_exact[-1] > 10 * ours
    assert from_computed[-1] > 1e4 * ours
