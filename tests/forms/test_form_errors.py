"""A form that cannot be solved gets an error with the cause and the remedy."""

import math
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
import ufl

import femnbvp as fn
from femnbvp import forms
from femnbvp.forms import (
    CellDiameter,
    Dt,
    Expression,
    FacetNormal,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    avg,
    dot,
    dS,
    ds,
    dx,
    grad,
    jump,
    ln,
)

MESH = fn.UnitSquareMesh(2, 2).with_subdomains(
    {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
)
MESH = MESH.with_boundaries({"joint": lambda x: x[0] == 0.5}, boundaries_only=False)
V = fn.FunctionSpace(MESH, "P", 1)
OTHER = fn.FunctionSpace(fn.UnitSquareMesh(3, 3), "P", 1)
u = TrialFunction(V)
v = TestFunction(V)
n = FacetNormal(V)
HEAT = Dt(u) * v * dx + dot(grad(u), grad(v)) * dx
STEP = fn.TimeSeries([0, 0.5, 1], [1, 2, 2], kind="step")

FAULTS = [
    (lambda: HEAT + v**2 * dx, "linear in the test function"),
    (lambda: HEAT + u * dx, "linear in the test function"),
    (lambda: HEAT + 1 * dx, "linear in the test function"),
    (lambda: Dt(Dt(u)) * v * dx, "second time derivative.*Add a field"),
    (lambda: Dt(u * Dt(u**2)) * v * dx, "second time derivative"),
    (lambda: Dt(u * v) * dx, "test function stands under Dt"),
    (lambda: Dt(3) * v * dx, "Dt takes an expression"),
    (lambda: HEAT + v * dx("steel"), "steel.*'a'"),
    (lambda: HEAT + v * ds("inlet"), "inlet.*left"),
    (lambda: HEAT + v * ds("joint"), "inside the mesh.*Take dS"),
    (lambda: HEAT + avg(v) * dS("left"), "Take ds"),
    (lambda: HEAT + u * v * dS, "TestFunction has two values.*avg"),
    (lambda: HEAT + dot(grad(u), n("+")) * avg(v) * dS, "TrialFunction has two values"),
    (lambda: HEAT + dot(avg(grad(u)), n) * avg(v) * dS, "FacetNormal has two values"),
    (lambda: HEAT + Expression({"a": 1, "b": 2}, V) * avg(v) * dS, "Expression.*two values"),
    (lambda: HEAT + jump(u) * v * dx, "Multiply that term by dS"),
    (lambda: HEAT + n[0] * v * dx, "on facets only"),
    (lambda: HEAT + SpatialCoordinate(OTHER)[0] * v * dx, "two meshes"),
    (lambda: HEAT + Dt(TrialFunction(OTHER)) * v * dx, "two meshes"),
    (lambda: HEAT + TestFunction(OTHER) * dx, "two meshes"),
    (lambda: HEAT + Expression(fn.interpolate(1, OTHER), V) * v * dx, "another mesh"),
    (lambda: HEAT + TestFunction(fn.FunctionSpace(MESH, "P", 2)) * dx, "another space"),
    (lambda: HEAT + ufl.cell_avg(u) * v * dx, "CellAvg, which femnbvp does not take"),
    (lambda: HEAT + ufl.Circumradius(n.ufl_domains()[0]) * v * dx, "Circumradius"),
    (lambda: HEAT + v * ufl.dP, "dx, ds and dS"),
    (lambda: HEAT + v * dx(subdomain_data=[]), "groups belong to the mesh"),
    (lambda: grad(v) * dx, "Only a scalar"),
    (lambda: HEAT + math.sin(CellDiameter(V)) * v * dx, "no number.*Expression"),
    (lambda: u * v, "Multiply each term.*dx"),
    (lambda: v * dx, "lacks the trial function"),
    (lambda: HEAT + Expression(lambda u: u, V) * v * dx, r"Expression\(<lambda>\).* u"),
    (lambda: HEAT + Expression("x[0]", V) * v * dx, "strings are never evaluated"),
    (lambda: HEAT + Expression(lambda x: np.nan * x[0], V) * v * dx, r"Expression\(<l.*NaN"),
    (lambda: HEAT + Dt(Expression(STEP, V) * u) * v * dx, "jumps at t = 0.5"),
    (lambda: HEAT + Dt(Expression(STEP, V) * u**2) * v * dx, "jumps at t = 0.5"),
    (lambda: u * v * dx, "no Dt.*solve\\(equation\\)"),
]


@pytest.mark.parametrize(("form", "message"), FAULTS)
def test_a_fault_is_named(form, message):
    with pytest.raises(fn.InputError, match=message):
        fn.solve(fn.WeakEquation(V, form()), fn.InitialValue(1), T=1)


def test_a_field_without_an_equation_is_named():
    (a, b), (p, _) = TrialFunctions(V * V), TestFunctions(V * V)
    with pytest.raises(fn.InputError, match="test function of field 1"):
        fn.WeakEquation(V * V, (Dt(a) + b) * p * dx)


def test_a_state_outside_a_law_is_named():
    with pytest.raises((fn.InputError, fn.ConvergenceError), match=r"F is NaN.*u\[0\] = -1"):
        fn.solve(fn.WeakEquation(V, HEAT + ln(u) * v * dx), fn.InitialValue(-1), T=1)


def test_cells_that_nothing_couples_get_a_warning():
    D = fn.FunctionSpace(MESH, "DG", 1)
    with pytest.warns(fn.AccuracyWarning, match="no integral with dS"):
        fn.WeakEquation(D, dot(grad(TrialFunction(D)), grad(TestFunction(D))) * dx)


def test_a_sympy_formula_must_be_wrapped():
    # Older versions of SymPy swallow the error, and leave Python's own.
    with pytest.raises(
        (fn.InputError, TypeError), match=r"Expression\(formula|unsupported operand"
    ):
        sp.Symbol("x") * v


def test_a_function_that_changes_after_the_declaration_gets_a_warning():
    given = fn.interpolate(1, V)
    equation = fn.WeakEquation(V, u * v * dx == Expression(given, V) * v * dx)
    given.values[:] = 2
    with pytest.warns(fn.AccuracyWarning, match="has changed"):
        assert fn.solve(equation)(0.5, 0.5) == pytest.approx(1)


def test_m_and_l_are_for_the_forms_of_scikit_fem():
    with pytest.raises(fn.InputError, match="whole equation"):
        fn.WeakEquation(V, HEAT, L=v * dx)


def test_the_star_import_hides_no_name():
    assert not set(forms.__all__) & set(fn.__all__)


@pytest.mark.slow
def test_without_ufl_the_import_says_how_to_install_it():
    script = "import sys; sys.modules['ufl'] = None; import femnbvp.forms"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install fenics-ufl" in done.stderr
