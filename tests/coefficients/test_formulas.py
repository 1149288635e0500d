"""SymPy's formulas mean what they say. An insulated body keeps what its source puts in."""

import numpy as np
import pytest
import sympy as sp

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    InputError,
    IntervalMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    interpolate,
    solve,
)

x, y, t, u, s = sp.symbols("x y t u s")
ROD = FunctionSpace(UnitIntervalMesh(7), "P", 1)
PLATE = FunctionSpace(UnitSquareMesh(3, 3), "P", 1)
WIDTH = sp.Rational(1, 10**6)
START = 618_033 * WIDTH
END = START + WIDTH


def heat(source, V=ROD, start=0):
    equation = DiffusionEquation(V, source=source)
    return solve(equation, InitialValue(start), 1, tol=1e-6)(1).integral()


def where(condition):
    return sp.Piecewise((1, condition), (0, True))


@pytest.mark.parametrize(
    "strip",
    [
        where(sp.Eq(sp.floor(s / WIDTH), START / WIDTH)),
        1 - where(sp.Ne(sp.ceiling(s / WIDTH), END / WIDTH)),
        sp.KroneckerDelta(sp.floor(s / WIDTH), START / WIDTH),
        where(sp.Xor(s < START, s < END)),
        1 - where(sp.Implies(s > START, s > END)),
        where(sp.Heaviside(s - START) * sp.Heaviside(END - s) >= 1),
        where(sp.frac(s - START) < WIDTH),
        where(sp.Mod(END - s, -1) < WIDTH - 1),
        sp.SingularityFunction(s, START, 0) - sp.SingularityFunction(s, END, 0),
    ],
    ids=str,
)
def test_a_narrow_strip_keeps_its_heat_however_it_is_written(strip):
    assert heat(strip.subs(s, x) / WIDTH) == pytest.approx(1, rel=1e-5)


def test_a_pulse_that_an_equality_switches_on_keeps_its_heat():
    pulse = where(sp.Eq(sp.floor(t / WIDTH), START / WIDTH))
    assert heat(pulse / WIDTH) == pytest.approx(1, rel=1e-5)


def test_a_formula_without_bounds_is_searched_like_a_callable():
    strip = where(sp.Mod(x + 1, x**2 / 10**9 + sp.Rational(13, 10)) < 1e-3)
    assert heat(1000 * strip) == pytest.approx(1, rel=1e-4)


def test_a_singularity_function_may_be_a_point_source():
    load = 3 * sp.SingularityFunction(x, 0.4, -1) + 8 * sp.SingularityFunction(x, 0.5, 1)
    assert heat(load) == pytest.approx(4)
    with pytest.raises(InputError, match="for an instant, a short pulse"):
        heat(sp.SingularityFunction(t, 0.5, -1))


@pytest.mark.parametrize(
    "value", [sp.Derivative(u**2, x), sp.Derivative(u, t), sp.Integral(u, (x, 0, 1))]
)
def test_calculus_of_the_solution_is_refused(value):
    with pytest.raises(InputError, match="only the u of its own point"):
        DiffusionEquation(ROD, source=1 + value)


@pytest.mark.parametrize("value", [sp.Derivative(u**2 / 2, u), sp.Integral(1, (x, 0, u))])
def test_calculus_in_the_solution_is_carried_out(value):
    assert heat(-value, start=1) == pytest.approx(np.exp(-1), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (sp.coth(1000 * x**2 + 1), [1, 1 / np.tanh(1), 1]),
        (sp.Piecewise((sp.csch(x**2), x < 0), (2, True)), [1 / np.sinh(1), 2, 2]),
        (sp.Piecewise((10**25, x < 0), (-(10**19), True)), [1e25, -1e19, -1e19]),
        (sp.sin(2 * x) / x, [np.sin(2), 2, np.sin(2)]),
        ((1 - sp.cos(x)) / x**2, [1 - np.cos(1), 0.5, 1 - np.cos(1)]),
        ((x + 1) * sp.log(x + 1), [0, 0, 2 * np.log(2)]),
    ],
)
def test_values_that_plain_numpy_would_miss(formula, expected):
    V = FunctionSpace(IntervalMesh(2, -1, 1), "P", 1)
    assert interpolate(formula, V).values == pytest.approx(expected)


@pytest.mark.parametrize("formula", [x / sp.sqrt(x**2 + y**2), sp.sin(1 / x), x / sp.sin(x) ** 2])
def test_a_point_without_a_limit_is_refused(formula):
    with pytest.raises(InputError, match="NaN at x"):
        interpolate(formula, PLATE)


@pytest.mark.parametrize(("depth", "background"), [(1e-7, x * y), (1e-11, 1)])
def test_a_layer_too_thin_to_resolve_is_not_taken_for_zero(depth, background):
    with pytest.warns(AccuracyWarning, match="be resolved"):
        DiffusionEquation(PLATE, source=background + sp.exp(-((y / depth) ** 2)) / depth)


@pytest.mark.parametrize(
    "source",
    [lambda x: np.exp(-x[0] / 2e-6) / 2e-6, sp.exp(-x / 1e-7) / 1e-7, where(x < 1e-6) / 1e-6],
)
def test_a_thin_layer_at_the_end_of_a_line_is_no_spike(source):
    assert heat(source) == pytest.approx(1, rel=1e-5)
