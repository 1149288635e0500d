"""Reading a solution, and mistakes in calling `solve`."""

import numpy as np
import pytest
import sympy as sp

import femnbvp as fn

x = sp.Symbol("x")
V = fn.FunctionSpace(fn.UnitIntervalMesh(40), "P", 3)
ROD = fn.DiffusionEquation(V, bcs=[fn.DirichletBC(V, 0)])
START = fn.InitialValue(sp.sin(sp.pi * x))
T = 0.2


@pytest.fixture(scope="module")
def u():
    return fn.solve(ROD, START, T)


def test_every_reading_matches_the_exact_solution(u):
    times, points = np.linspace(0, T, 5), np.array([[0.1, 0.5], [0.7, 1.0]])
    decay = np.exp(-(np.pi**2) * times)
    assert u.values(5) == pytest.approx(
        np.outer(decay, np.sin(np.pi * V.basis.doflocs[0])), abs=1e-7
    )
    assert u.probe(points, times=times) == pytest.approx(
        decay[:, None, None] * np.sin(np.pi * points), abs=1e-7
    )
    assert u.flux("left", times=times[1:]) == pytest.approx(-np.pi * decay[1:], rel=1e-6)
    assert u.mean()(0.5) == pytest.approx((1 - decay[-1]) / (np.pi**2 * T))
    assert u.values([]).shape == (0, V.basis.N)
    assert u.probe(0.5, times=20_000)[-1] == pytest.approx(decay[-1])
    assert str(u.info).startswith("Info(method=krylov, error_estimate=")


def test_nothing_prints_unless_progress_is_on(capsys):
    fn.solve(ROD, START, T)
    assert capsys.readouterr() == ("", "")
    fn.solve(ROD, START, T, progress=True)
    assert "Solving" in capsys.readouterr().err


def test_a_warning_points_at_the_users_line():
    with pytest.warns(fn.AccuracyWarning, match="Rounding limits.*tol=") as caught:
        fn.solve(fn.DiffusionEquation(V), fn.InitialValue(x), 1e7)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda u: u(0.3), r"0\.3 is outside \[0, T\] = \[0, 0\.2\]"),
        (lambda u: u(-1e-3), "outside"),
        (lambda u: u([0, 0.1]), "u.values"),
        (lambda u: u(np.nan), "t is NaN"),
        (lambda u: u.values(0.1), r"pass \[t\]"),
        (lambda u: u.values(0), "count"),
        (lambda u: u.values(10**9), "10,000,000"),
        (lambda u: u.probe(2.0, times=3), "outside"),
        (lambda u: u.flux("lft"), "left"),
        (lambda u: fn.solve(ROD, START, 0), "T must be a positive number"),
        (lambda u: fn.solve(ROD, START, np.inf), "T is inf"),
        (lambda u: fn.solve(ROD, START, "1"), "T must hold numbers"),
        (lambda u: fn.solve(ROD, START, 1, tol=1e-20), "tol is a relative error"),
        (lambda u: fn.solve(ROD, x, 1), "condition must be TimeAverage"),
        (lambda u: fn.solve(ROD, fn.TimePeriodic, 1), r"TimePeriodic\(\)"),
        (lambda u: fn.solve(START, ROD, 1), "equation must be"),
        (lambda u: fn.solve(ROD, START, 1, method="krylov"), r"Krylov\(\)"),
        (lambda u: fn.solve(ROD, START, 1, executor=4), "concurrent.futures"),
        (lambda u: fn.solve(ROD, fn.TimeAverage(None), 1), "the time average"),
        (lambda u: fn.solve(ROD, fn.NonlocalCondition(0, at={2: 1}), 1), "time 2, outside"),
        (lambda u: fn.solve(ROD, fn.NonlocalCondition(0, weight=x), 1), "weight"),
        (lambda u: fn.NonlocalCondition(0), "needs at="),
        (lambda u: fn.NonlocalCondition(0, at=[0, 1]), "must be a dict"),
        (lambda u: fn.TimeAverage(0, noise=-1), "noise must be a positive"),
        (lambda u: fn.TimeAverage(fn.Samples([0.5], [1])), "noise="),
        (lambda u: fn.Samples(np.zeros((5, 2)), np.zeros(5)), r"shape \(dim, n\)"),
        (lambda u: fn.Expansion(n=1.5), "n must be a whole number from 0 to"),
        (lambda u: fn.Expansion(terms=10**9), "terms must be"),
        (lambda u: fn.Expansion(stop="never"), '"bound" or "increment"'),
        (lambda u: fn.Krylov(max_size=0), "max_size"),
        (
            lambda u: fn.solve(fn.MatrixEquation([[-1]]), fn.InitialValue([1]), 1).write("u.pvd"),
            "needs a mesh",
        ),
    ],
)
def test_mistakes(u, mistake, words):
    with pytest.raises(fn.InputError, match=words):
        mistake(u)


def test_a_time_that_was_printed_with_ten_digits_counts_as_the_end():
    u = fn.solve(fn.MatrixEquation([[-1.0]]), fn.InitialValue([1.0]), T=2 / 3)
    assert u(0.6666666667) == pytest.approx(np.exp(-2 / 3), rel=1e-7)
