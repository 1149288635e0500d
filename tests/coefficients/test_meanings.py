"""Values that could be read in two ways. An insulated body keeps what its source puts in."""

import sys

import numpy as np
import pandas as pd
import pint
import pytest
import skfem
import sympy as sp
from scipy.interpolate import CubicSpline

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    NeumannBC,
    RobinBC,
    TimeSeries,
    UnitIntervalMesh,
    UnitSquareMesh,
    interpolate,
    solve,
)
from femnbvp._coefficients.callables import parse_callable

ROD = FunctionSpace(UnitIntervalMesh(8), "P", 1)
PLATE = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
WEST = PLATE.mesh.p[0, PLATE.mesh.t].mean(axis=0) < 0.5


@pytest.fixture(scope="module")
def units():
    return pint.UnitRegistry()


def heat(V, T=1, **values):
    return solve(DiffusionEquation(V, **values), InitialValue(0), T, tol=1e-6)(T).integral()


def test_a_callable_for_one_point_is_called_for_each():
    assert heat(PLATE, source=lambda x: np.linalg.norm(x) ** 2) == pytest.approx(2 / 3)
    corner = NeumannBC(PLATE, 1, lambda x: np.sum(x) <= 0.5)
    assert heat(PLATE, bcs=[corner]) == pytest.approx(1)


@pytest.mark.parametrize(
    "value",
    [lambda x: x[0] * np.linalg.norm(x), lambda x: x[0] - x[0].mean(), lambda x: np.cumsum(x[1])],
)
def test_a_callable_that_mixes_points_is_pointed_out(value):
    with pytest.warns(AccuracyWarning, match="many points at once.*axis=0"):
        DiffusionEquation(PLATE, reaction=value)


def test_a_constant_that_unpacks_its_points_is_not_called_for_each():
    calls = []

    def constant(point):
        _, _ = point
        calls.append(1)
        return 3.0

    assert (interpolate(constant, FunctionSpace(UnitSquareMesh(9, 9), "P", 1)).values == 3).all()
    assert len(calls) < 10


def test_a_reduction_over_u_is_refused():
    with pytest.raises(InputError, match="one number for them all"):
        rod = DiffusionEquation(ROD, diffusion=lambda u: 1 + np.mean(u))
        solve(rod, InitialValue(lambda x: x[0]), 1)


def test_random_values_are_not_taken_for_a_mistake():
    random = np.random.default_rng(0)
    assert interpolate(lambda x: random.uniform(1, 2, x.shape[1]), PLATE).values.min() >= 1


@pytest.mark.parametrize(
    "declare",
    [
        lambda: RobinBC(ROD, 1, np.poly1d([5, 20]), "left"),
        lambda: DirichletBC(ROD, np.sin, "left"),
        lambda: DirichletBC(ROD, lambda s: 20 + s, "right"),
        lambda: NeumannBC(ROD, CubicSpline([0, 0.5, 1], [1, 2, 0]), "left"),
        lambda: DiffusionEquation(ROD, source=CubicSpline([0, 1800, 3600], [1, 2, 0])),
        lambda: DiffusionEquation(ROD, source=lambda hours: hours),
        lambda: DiffusionEquation(ROD, diffusion=lambda temp: 1 + temp),
        lambda: DiffusionEquation(ROD, source=lambda n: n * (1 - n)),
        lambda: DiffusionEquation(ROD, velocity=lambda h, t: h * t),
        lambda: DiffusionEquation(ROD, capacity=np.poly1d([0.01, 2])),
        lambda: DiffusionEquation(ROD, diffusion=lambda w: np.interp(w, [300, 400], [1, 2])),
        lambda: RobinBC(ROD, 1, lambda s: 20 if s < 5 else 30, "left"),
    ],
)
def test_on_a_line_a_function_of_something_else_is_pointed_out(declare):
    with pytest.warns(AccuracyWarning, match="taken as a function of x"):
        declare()


def test_profiles_along_a_line_are_functions_of_x():
    profile = CubicSpline([0, 0.5, 1], [1, 1.5, 2])
    bcs = [NeumannBC(ROD, lambda s: s[0] + 1, "right"), NeumannBC(ROD, np.square)]
    assert heat(ROD, diffusion=profile, source=profile, bcs=bcs) == pytest.approx(4.5)


@pytest.mark.parametrize(
    "law", [lambda u, slope: 1 + slope[0] ** 2, lambda du: 1 + du[0] ** 2, lambda u_x: 1 + u_x[1]]
)
def test_a_parameter_that_may_be_a_gradient_is_pointed_out(law):
    with pytest.warns(AccuracyWarning, match="none gets a derivative of u"):
        DiffusionEquation(PLATE, diffusion=law)


@pytest.mark.parametrize(
    "source",
    [
        lambda z: 2 * z,
        lambda depth: 2 * depth,
        lambda q: 2 * q[0],
        lambda c: 1,
        lambda p, u: 2 * p[0] + 0 * u,
        lambda x, time=2: time * x[0],
    ],
)
def test_a_clear_function_of_the_place_gets_no_warning(source):
    assert heat(ROD, source=source) == pytest.approx(1)


def test_a_time_that_would_stay_zero_is_pointed_out():
    with pytest.warns(AccuracyWarning, match="only to a parameter named t"):
        NeumannBC(PLATE, lambda x, time=0: time * x[0])


def test_a_table_that_covers_the_solution_is_pointed_out():
    table = CubicSpline([0, 0.5, 1], [1, 1.5, 2])

    def flux(diffusion, held):
        bcs = [DirichletBC(ROD, held, "left"), DirichletBC(ROD, 0, "right")]
        return solve(DiffusionEquation(ROD, diffusion=diffusion, bcs=bcs)).flux("left")

    with pytest.warns(AccuracyWarning, match="covers the range of u"):
        flux(table, 0.8)
    assert flux(lambda u: table(u), 0.8) == pytest.approx(0.8 + 0.8**2 / 2)
    assert flux(table, 50) == pytest.approx(50 / np.log(2), rel=1e-3)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="Exceptions have no notes.")
def test_a_law_that_calls_u_is_told_what_u_is():
    with pytest.raises(TypeError, match="cannot read a sensor"):
        heat(ROD, diffusion=lambda u: 1 + u(0.5))


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Annotations are evaluated at once.")
def test_annotations_may_name_types_that_were_never_imported():
    def source(x: Missing, *, power: Missing = 3):  # noqa: F821
        return power + 0 * x[0]

    assert heat(ROD, source=source, bcs=[NeumannBC(ROD, source, "left")]) == pytest.approx(6)


@pytest.mark.parametrize(
    ("element", "reason"),
    [
        (skfem.ElementTriMorley(), "does not converge"),
        (skfem.ElementTriSkeletonP0(), "vanishes inside the cells"),
        (skfem.ElementTriN3(), "cannot evaluate"),
    ],
)
def test_unfit_elements_are_refused(element, reason):
    with pytest.raises(InputError, match=reason):
        DiffusionEquation(FunctionSpace(PLATE.mesh, element))


def test_functions_from_a_loop_keep_their_own_values():
    bcs, equations = [], []
    for power, end in (1, "left"), (10, "right"):
        bcs.append(NeumannBC(ROD, lambda t: 2 * power * t, end))  # noqa: B023
        equations.append(DiffusionEquation(ROD, source=lambda x, t: 4 * power * x[0] * t))  # noqa: B023
    assert heat(ROD, bcs=bcs) == pytest.approx(11)
    assert solve(equations[0], InitialValue(0), 1)(1).integral() == pytest.approx(1)


def test_a_sweep_may_assign_to_what_a_function_of_time_reads():
    power = 1
    rod = DiffusionEquation(ROD, source=lambda t: power)
    for power in 2, 3:
        assert solve(rod, InitialValue(0), 1)(1).integral() == pytest.approx(power)


@pytest.mark.parametrize("wrap", [np.array, list, pd.Series, lambda k: [[k, 0], [0, 5]]])
def test_a_conductivity_for_each_cell(wrap):
    bcs = [DirichletBC(PLATE, 1, "left"), DirichletBC(PLATE, 0, "right")]
    wall = DiffusionEquation(PLATE, diffusion=wrap(np.where(WEST, 1, 0.1)), bcs=bcs)
    assert solve(wall).flux("left") == pytest.approx(1 / 5.5)


def test_other_values_for_each_cell():
    assert heat(PLATE, source=4.0 * WEST, capacity=np.full(32, 2)) == pytest.approx(1)
    bcs = [DirichletBC(ROD, 0, "left")]
    rod = DiffusionEquation(
        ROD, velocity=np.full(8, 2.0), source=2, bcs=[*bcs, NeumannBC(ROD, 1, "right")]
    )
    assert solve(rod)(0.5) == pytest.approx(0.5)


def test_arrays_that_are_no_values_for_each_cell():
    with pytest.raises(InputError, match="TimeSeries"):
        DirichletBC(ROD, np.arange(8.0), "left")
    with pytest.raises(InputError, match=r"TimeSeries\(series\)"):
        DiffusionEquation(ROD, source=pd.Series(1.0, pd.date_range("2024-01-01", periods=8)))
    with pytest.raises(InputError, match="masked"):
        DiffusionEquation(ROD, velocity=[np.ma.masked_equal(np.arange(8), 3)])


@pytest.mark.parametrize(
    "value", [lambda x: 1.0 * (x[0] < 0.5), 1 - sp.Heaviside(sp.Symbol("x") - 0.5)]
)
def test_each_side_of_a_cut_takes_its_own_value(value):
    def middle(x):
        return np.isclose(x[0], 0.5)

    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 2, cut=middle)
    held = solve(DiffusionEquation(V, bcs=[DirichletBC(V, value, middle)]))
    for w in held, interpolate(value, V):
        assert w([0.1, 0.49, 0.51, 0.9], 0.3) == pytest.approx([1, 1, 0, 0], abs=1e-9)


def test_quantities_in_base_units_are_plain_numbers(units):
    assert heat(ROD, 3 * units.second, source=2 * units("W/m^3")) == pytest.approx(6)


def test_other_units_are_pointed_out(units):
    for declare in (
        lambda: heat(ROD, 1 * units.hour),
        lambda: heat(ROD, source=2 * units("kW/m^3")),
        lambda: heat(ROD, source=lambda x: x[0] * units("kW/m^3")),
        lambda: heat(ROD, velocity=np.ones(1) * units("mm/s")),
        lambda: DirichletBC(ROD, units.Quantity(20, "degC")),
        lambda: TimeSeries([0 * units.hour, 1 * units.hour], [1, 2]),
    ):
        with pytest.warns(AccuracyWarning, match="units are not converted"):
            declare()


@pytest.mark.parametrize(
    ("function", "variables"),
    [
        (lambda x, t=0: x, "x"),
        (lambda x, u=0: x, "x"),
        (lambda x, t: x, "xt"),
        (lambda t=0: t, "t"),
        (lambda u, t=0: u, "tu"),
    ],
)
def test_a_coefficient_is_steady_if_its_defaults_allow_it(function, variables):
    call = parse_callable(function, "diffusion", state=True, prefer_steady=True)
    assert [call.of_x, call.of_t, call.of_u] == [name in variables for name in "xtu"]
