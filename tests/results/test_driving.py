"""A solution as a value of another equation."""

import numpy as np
import pytest
import sympy

import femnbvp as fb
from femnbvp import DiffusionEquation, InitialValue, InputError, solve

x, t = sympy.symbols("x t")
V = fb.FunctionSpace(fb.UnitIntervalMesh(4), "P", 2)
OTHER = fb.FunctionSpace(fb.IntervalMesh(3, 0.25, 1), "P", 2)


@pytest.fixture(scope="module")
def parent():
    """The solution (1 + x) exp(−t)."""
    bcs = [fb.DirichletBC(V, (1 + x) * sympy.exp(-t))]
    return solve(DiffusionEquation(V, reaction=-1, bcs=bcs), InitialValue(1 + x), T=2)


@pytest.mark.parametrize("W", [V, OTHER])
def test_as_a_source_and_a_boundary_value(parent, W):
    daughter = solve(DiffusionEquation(W, source=parent), InitialValue(0), T=(1, 2))
    expected = (1.5 if W is V else 1.625) * (np.exp(-1) - np.exp(-2))
    assert daughter(2).average() == pytest.approx(expected, rel=1e-7)
    twin = DiffusionEquation(W, reaction=-1, bcs=[fb.DirichletBC(W, parent)])
    assert solve(twin, InitialValue(1 + x), T=2)(2)(0.6) == pytest.approx(1.6 * np.exp(-2))


def test_as_a_coefficient_and_in_a_form():
    rate = solve(DiffusionEquation(V, source=1), InitialValue(0), T=1)
    u = solve(DiffusionEquation(OTHER, reaction=rate), InitialValue(1), T=1)
    assert u(1)(0.5) == pytest.approx(np.exp(0.5))
    forms = pytest.importorskip("femnbvp.forms")
    w, v = forms.TrialFunction(V), forms.TestFunction(V)
    F = (forms.Dt(w) - forms.Expression(rate, V) ** 2) * v * forms.dx
    assert solve(fb.WeakEquation(V, F), InitialValue(0), T=1)(1)(0.5) == pytest.approx(1 / 3)


def test_a_periodic_one_repeats():
    body = DiffusionEquation(V, reaction=-1, source=sympy.cos(t))
    swing = solve(body, fb.TimePeriodic(), T=2 * np.pi)
    u = solve(DiffusionEquation(V, source=swing), InitialValue(0), T=20)
    assert u(20)(0.5) == pytest.approx((np.sin(20) - np.cos(20) + 1) / 2)


def test_errors(parent):
    with pytest.raises(InputError, match=r"source must cover .* but ends at t = 2"):
        solve(DiffusionEquation(V, source=parent), InitialValue(0), T=3)
    with pytest.raises(InputError, match=r"got a Solution\. Give u\(t\)"):
        solve(DiffusionEquation(V), InitialValue(parent), T=1)
    with pytest.raises(InputError, match="does not cover this one"):
        DiffusionEquation(fb.FunctionSpace(fb.IntervalMesh(2, 0, 2), "P", 1), source=parent)


def test_a_solution_from_a_file_drives_another(tmp_path):
    space = fb.FunctionSpace(fb.UnitIntervalMesh(2), "P", 1)
    parent = fb.solve(fb.DiffusionEquation(space, reaction=-1), fb.InitialValue(1), T=30)
    saved = fb.read_solution(parent.save(tmp_path / "parent"))
    times = np.array([0.1, 1, 5, 30])
    for source in (saved, saved.history.at(0.5)):
        decay = fb.DiffusionEquation(space, reaction=-2, source=source)
        daughter = fb.solve(decay, fb.InitialValue(0), T=30).history.at(0.5)
        assert daughter(times) == pytest.approx(np.exp(-times) - np.exp(-2 * times), abs=1e-8)
