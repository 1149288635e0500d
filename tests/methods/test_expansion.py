import mpmath
import numpy as np
import pytest
import sympy as sp
from discrete import rate, sided_mesh
from model_problems import TIMES, T, first_model, second_model
from scipy import sparse

import femnbvp as fn
from femnbvp._methods.expansion.series import beta
from femnbvp._methods.expansion.vectors import Resolvents

x, y, z, t = sp.symbols("x y z t")


def model(sigma, **mesh):
    return first_model(sigma, **mesh) if sigma else second_model(**mesh)


@pytest.mark.parametrize("sigma", [1e-6, 0.01, 1, None])
def test_model_problems_go_through_the_expansion_by_default(sigma):
    problem = model(sigma)
    u = problem.solve()
    assert u.info.method == "expansion"
    assert problem.error(u) < 1e-7
    assert u.info.error_estimate <= 1e-8


@pytest.mark.parametrize(
    ("sigma", "n", "terms", "expected"),
    [
        (0.01, 1, 100, 7.1e-8),
        (0.01, 2, 20, 1.5e-8),
        (1, 4, 400, 3.9e-8),
        (None, 1, 40, 1.6e-6),
        (None, 2, 40, 1.2e-8),
        (None, 4, 20, 1.3e-8),
    ],
)
def test_fixed_truncations_match_an_independent_implementation(sigma, n, terms, expected):
    problem = model(sigma)
    u = problem.solve(fn.Expansion(n, terms))
    assert (u.info.n, u.info.terms, u.info.solves) == (n, terms, terms)
    assert expected / 3 < problem.error(u) < 3 * expected


@pytest.mark.slow
@pytest.mark.parametrize("terms", [1, 30, 2000])
def test_beta_has_relative_accuracy(terms):
    angles = np.array([0.0, 1e-12, 1e-5, 0.3, np.pi, -2.0, -1e-9])
    found = beta(angles, terms, 17)
    with mpmath.workdps(90):
        for theta, row in zip(angles, found, strict=True):
            waves = [mpmath.expj(k * mpmath.mpf(theta)) for k in range(1, terms + 1)]
            for j in (1, 2, 5, 17):
                polynomial = mpmath.bernpoly(j, mpmath.frac(theta / (2 * mpmath.pi)))
                polynomial *= (2 * mpmath.pi) ** j / mpmath.factorial(j)
                series = sum(w / mpmath.mpc(0, k + 1) ** j for k, w in enumerate(waves))
                assert abs(row[j] - polynomial - 2 * series.real) < 1e-12 * terms ** (1.0 - j)


@pytest.mark.parametrize("n", range(5))
def test_truncation_error_falls_at_its_order_and_stays_below_the_bound(n):
    rates, f = np.array([-3.0, -1.0, 0.4]), np.array([1.0, -2.0, 0.5])
    exact = T * rates * np.exp(np.outer(TIMES, rates)) / np.expm1(T * rates) * f
    counts, errors = [12, 18, 27] if n > 1 else [40, 80, 160], []
    for terms in counts:
        method = fn.Expansion(n, terms)
        u = fn.solve(fn.MatrixEquation(np.diag(rates)), fn.TimeAverage(f), T, method=method)
        size = np.linalg.norm(exact, axis=1).max()
        errors.append(np.linalg.norm(u.values(TIMES) - exact, axis=1).max() / size)
        assert u.info.error_estimate / 4 < errors[-1] <= u.info.error_estimate
    # The tail of Σ k⁻ᵖ starts at ℓ + ½.
    slope = np.polyfit(np.log(np.array(counts) + 0.5), np.log(errors), 1)[0]
    assert slope == pytest.approx(-(2 * n + 1), abs=0.15)


@pytest.mark.parametrize(("cell", "sizes"), [("tri", [6, 12]), ("tet", [3, 6])])
def test_expansion_converges_to_an_exact_solution_in_2d_and_3d(cell, sizes):
    errors = []
    for n in sizes:
        V = fn.FunctionSpace(sided_mesh(cell, n), "P", 2)
        mode = sp.prod(sp.sin(sp.pi * s) for s in (x, y, z)[: V.mesh.dim()])
        decay = 0.1 * V.mesh.dim() * sp.pi**2
        equation = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])
        average = fn.TimeAverage((1 - sp.exp(-decay)) / decay * mode)
        u = fn.solve(equation, average, 0.1, method=fn.Expansion())
        errors.append(max(fn.errornorm(mode * sp.exp(-decay * s), u(0.1 * s)) for s in (0, 0.5, 1)))
    assert errors[-1] < 3e-3
    assert rate(sizes, errors) > 2.6


def rod(cells=200, **coefficients):
    V = fn.FunctionSpace(fn.UnitIntervalMesh(cells), "P", 3)
    return V, fn.DiffusionEquation(
        V, bcs=[fn.DirichletBC(V, coefficients.pop("ends", 0))], **coefficients
    )


@pytest.mark.parametrize(
    ("coefficients", "f"),
    [
        (
            {"diffusion": 0.1 * (2 + sp.cos(2 * sp.pi * x)), "reaction": sp.cos(sp.pi * x)},
            sp.sin(sp.pi * x),
        ),
        ({"velocity": [2], "capacity": 3, "diffusion": 3}, sp.exp(x) * sp.sin(sp.pi * x)),
        ({"ends": 1 + x, "source": sp.sin(2 * sp.pi * x)}, 1 + x + sp.sin(sp.pi * x)),
        ({"reaction": 3j}, sp.sin(sp.pi * x) + sp.I * sp.sin(2 * sp.pi * x)),
    ],
)
def test_the_two_methods_agree(coefficients, f):
    _, equation = rod(**coefficients)
    series, krylov = (
        fn.solve(equation, fn.TimeAverage(f), 0.2, method=method)
        for method in (fn.Expansion(), fn.Krylov())
    )
    times = TIMES / T * 0.2
    peak = np.abs(krylov.values(times)).max()
    assert np.abs(series.values(times) - krylov.values(times)).max() < 1e-7 * peak
    assert series.flux("left", times) == pytest.approx(krylov.flux("left", times), rel=1e-5)


@pytest.mark.parametrize("method", [fn.Expansion(), fn.Krylov()])
def test_quadrature_over_time_returns_the_average(method):
    problem = first_model(0.01)
    u, f = problem.solve(method), fn.interpolate(problem.f, problem.V).values
    nodes, weights = np.polynomial.legendre.leggauss(120)
    assert np.abs(weights / 2 @ u.values((nodes + 1) * T / 2) - f).max() < 1e-9
    assert np.abs(u.mean().values - f).max() < 1e-12


def test_default_keeps_its_promise_on_a_coarse_mesh():
    problem = first_model(0.01, cells=12, degree=1)
    found, exact = (
        problem.solve().values(TIMES),
        problem.solve(fn.Krylov(), tol=1e-12).values(TIMES),
    )
    assert np.abs(found - exact).max() < 1e-7 * np.abs(exact).max()


def test_extend_solves_only_the_new_terms():
    problem = second_model()
    short = problem.solve(fn.Expansion(1, 10))
    before = short.values(TIMES)
    longer = short.extend(25).extend(40)
    assert (longer.info.terms, longer.info.solves, short.extend(12).info.solves) == (40, 40, 12)
    assert longer.values(TIMES) == pytest.approx(
        problem.solve(fn.Expansion(1, 40)).values(TIMES), abs=1e-13
    )
    assert np.array_equal(short.values(TIMES), before)
    with pytest.raises(fn.InputError, match="at least 10"):
        short.extend(5)
    with pytest.raises(fn.InputError, match="Krylov"):
        problem.solve(fn.Krylov()).extend(50)


def test_increment_test_counts_as_printed():
    """Against the formula of the paper, term by term, for a diagonal matrix."""
    rates, f, grid = np.array([-2.0, -0.5, 0.3]), np.array([1.0, 2.0, -1.0]), np.linspace(0, T, 7)
    expected = []
    for time in grid:
        u = sum(
            T**j / mpmath.factorial(j) * mpmath.bernpoly(j, time / T) * rates**j * f
            for j in range(4)
        )
        for k in range(1, 999):
            term = (
                -2
                / k**2
                * rates**4
                * f
                / (rates**2 + k**2)
                * (np.cos(k * time) + rates / k * np.sin(k * time))
            )
            u = u + term
            if np.abs(term).max() <= 1e-6 * np.abs(u).max():
                expected.append(k)
                break
    method = fn.Expansion(1, stop="increment", grid=7)
    u = fn.solve(fn.MatrixEquation(np.diag(rates)), fn.TimeAverage(f), T, method=method, tol=1e-6)
    assert list(u.info.terms_per_time) == expected
    assert u.info.terms == max(expected)


def test_increment_test_warns_when_it_stops_early_and_has_a_cap():
    equation, average = fn.MatrixEquation(np.diag([-0.05, -0.1])), fn.TimeAverage([1, 1])
    with pytest.warns(fn.AccuracyWarning, match="far above tol"):
        fn.solve(equation, average, T, method=fn.Expansion(0, stop="increment"), tol=1e-7)
    with pytest.raises(fn.ConvergenceError, match="cap of 20 terms"):
        fn.solve(equation, average, T, method=fn.Expansion(0, 20, stop="increment"))


@pytest.mark.parametrize(("n", "drift"), [(0, 0), (1, 0), (0, 30)])
def test_a_hopeless_increment_test_stops_early(n, drift, monkeypatch):
    A = sparse.diags([1e5 + drift, -2e5, 1e5 - drift], [-1, 0, 1], (50, 50))
    rough, solved = fn.TimeAverage(1.0 * (np.arange(50) > 20)), []
    solve = Resolvents.solve
    monkeypatch.setattr(Resolvents, "solve", lambda *a: solved.append(a[2] - a[1] + 1) or solve(*a))
    with pytest.raises(fn.ConvergenceError, match="would not reach"):
        fn.solve(fn.MatrixEquation(A), rough, T, method=fn.Expansion(n, stop="increment"))
    assert sum(solved) < 100


def test_powers_that_rounding_would_ruin_are_refused():
    n, nodes = 1000, np.linspace(0, 1, 1002)[1:-1]
    equation = fn.MatrixEquation(sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * 1e4)
    average = fn.TimeAverage(np.sin(np.pi * nodes))
    with pytest.raises(fn.InputError, match="Rounding would ruin"):
        fn.solve(equation, average, T, method=fn.Expansion(3, 30))
    assert fn.solve(equation, average, T, method=fn.Expansion(terms=30)).info.n < 2


def test_wrong_powers_are_noticed():
    method = fn.Expansion(0, 10, powers=[[1.0, 2.0]])
    with pytest.warns(fn.AccuracyWarning, match=r"powers\[0\]"):
        fn.solve(fn.MatrixEquation(np.diag([-1, -2])), fn.TimeAverage([1, 1]), T, method=method)


@pytest.mark.parametrize(
    ("coefficients", "condition", "words"),
    [
        ({}, fn.TimeAverage(x * (1 - x)), "admit no n"),
        ({}, fn.TimeAverage(lambda x: np.sin(np.pi * x[0])), "symbolically"),
        ({}, fn.TimePeriodic(), "time average only"),
        ({"source": sp.sin(t)}, fn.TimeAverage(sp.sin(sp.pi * x)), "steady sources"),
    ],
)
def test_expansion_says_what_it_cannot_take(coefficients, condition, words):
    _, equation = rod(20, **coefficients)
    with pytest.raises(fn.InputError, match=words + ".*Krylov"):
        fn.solve(equation, condition, 1, method=fn.Expansion())
    assert fn.solve(equation, condition, 1).info.method == "krylov"


def test_expansion_names_the_n_that_the_data_admit():
    _, equation = rod(20)
    average = fn.TimeAverage(x - 2 * x**3 + x**4)
    with pytest.raises(fn.InputError, match="Use n = 0"):
        fn.solve(equation, average, 1, method=fn.Expansion(1))
    with pytest.raises(fn.ConvergenceError, match=r"terms for tol.*Krylov"):
        fn.solve(equation, average, 1, method=fn.Expansion())
