"""Mistakes in values, places and equations are refused where they are made."""

import subprocess
import sys

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import discretised, sided_mesh
from scipy.interpolate import CubicSpline

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InputError,
    NeumannBC,
    RobinBC,
    TimeSeries,
    UnitIntervalMesh,
    UnitSquareMesh,
    WeakEquation,
    errornorm,
    interpolate,
)

x, y, z, t = sp.symbols("x y z t")
V = FunctionSpace(sided_mesh("tri"), "P", 1)
ELSEWHERE = FunctionSpace(UnitSquareMesh(3, 3), "P", 1)

PLACES = {
    "source": lambda value: DiffusionEquation(V, source=value),
    "diffusion": lambda value: DiffusionEquation(V, diffusion=value),
    "velocity": lambda value: DiffusionEquation(V, velocity=[0, value]),
    "Dirichlet": lambda value: DirichletBC(V, value),
    "Neumann": lambda value: NeumannBC(V, value),
    "h": lambda value: RobinBC(V, value, 0),
    "value": lambda value: interpolate(value, V),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("sin(x)", "strings are never evaluated"),
        (None, "must hold numbers; |must hold numbers, in"),
        (np.nan, "is NaN"),
        (sp.oo, "must be finite"),
        (sp.sqrt(x - 0.5), r"is NaN at x = \("),
        (lambda x: np.where(x[0] > 0.5, np.inf, 1), "is infinite at x = "),
        (sp.Symbol("k") * x, "unknown symbol k; .* symbols here are x, y, t"),
        (z, "unknown symbol z"),
        (sp.Function("g")(x), r"contains g\(x\)"),
        (sp.DiracDelta(x - 0.5), "contains DiracDelta"),
        (lambda x, y: x * y, r"callable of \(x, y\), but must be g\(x\), g\(t\) or g\(x, t\)"),
        (lambda time: time, "with the time named t"),
        (sp.sin, "is the class sin"),
        (lambda: 1, "without parameters"),
        (lambda x: None, "must return numbers; got None"),
        (lambda x: x[0, :-1], "one number for each point|nesting"),
        (lambda x: x, "one number for each point|nesting"),
        (np.ones(7), "Function.V, values.|nesting|one value for each dof"),
        ({"west": 1}, "leaves out .* cells. Add a value for 'east'"),
        ({"west": 1, "eats": 2}, "no subdomain 'eats'. Did you mean 'east'"),
        ({"west": 1, ("west", "east"): 2}, r"\['west'\] would have no effect"),
        (interpolate(1, ELSEWHERE), "Function on another mesh"),
    ],
)
def test_bad_values(place, value, message):
    with pytest.raises(InputError, match=message) as caught:
        PLACES[place](value)
    assert place in str(caught.value) or "eats" in message


@pytest.mark.parametrize("place", ["Dirichlet", "value"])
def test_data_cannot_depend_on_the_solution(place):
    with pytest.raises(InputError, match=f"{place}.* cannot depend on the solution"):
        PLACES[place](lambda u: u * (1 - u))


@pytest.mark.parametrize(
    "value",
    [1 + t, lambda t: 1, lambda x, t: 1, TimeSeries([0, 1], [1, 2]), {"west": 1, "east": 1 + t}],
)
def test_a_function_cannot_depend_on_time(value):
    with pytest.raises(InputError, match=r"value.* may not depend on time"):
        interpolate(value, V)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusion": -1}, "diffusion may not be negative; got -1"),
        ({"diffusion": x - 0.5}, "diffusion may not be negative"),
        ({"diffusion": [[1, 2], [2, 1]]}, "got the eigenvalue -1"),
        ({"diffusion": [1, 2]}, r"scalar value or a \(2, 2\) nesting"),
        ({"diffusion": np.eye(3)}, r"\(2, 2\) nesting"),
        ({"capacity": 0}, "capacity must be real and positive; got 0"),
        ({"capacity": {"west": 1, "east": -2}}, "capacity must be real and positive; got -2"),
        ({"capacity": 1j}, "capacity must be real"),
        ({"velocity": 1}, "velocity must be a sequence of 2 values"),
        ({"velocity": [1, 2, 3]}, "velocity must be a sequence of 2 values"),
        ({"velocity": lambda x: x[0]}, "velocity must be a sequence of 2 values"),
        ({"bcs": [0]}, "bcs must be a list of DirichletBC"),
        ({"bcs": [DirichletBC(ELSEWHERE, 0)]}, "another space or mesh"),
        ({"bcs": [DirichletBC(FunctionSpace(V.mesh, "P", 2), 0)]}, "Give both the same V"),
    ],
)
def test_bad_equations(options, message):
    with pytest.raises(InputError, match=message):
        DiffusionEquation(V, **options)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("lfet", "no boundary 'lfet'.*Its boundaries are 'left', 'right', 'rest'"),
        (["left", 7], "no boundary 7"),
        ("west", "is a subdomain, not a boundary"),
        ([], "selects no facet"),
        ("on_boundary", "For the whole boundary, leave `where` out"),
        (lambda x, on_boundary: on_boundary, "takes x alone"),
        (lambda x: x[0] > 2, "selects no facet.*np.isclose.*Its boundaries are 'left'"),
        (lambda x: x[0] - 1, "must return True or False"),
        (lambda x, t: x[0] < t, "may not depend on time"),
        (1.5, "by its name or its number"),
    ],
)
def test_bad_places(where, message):
    with pytest.raises(InputError, match=message):
        DirichletBC(V, 0, where)


def test_other_mistakes():
    with pytest.raises(InputError, match="needs a FunctionSpace as V; got MeshTri1"):
        DiffusionEquation(V.mesh)
    with pytest.raises(InputError, match="which are 'u'; got 'u_n'"):
        DirichletBC(V, 0, dofs="u_n")
    with pytest.raises(InputError, match="must return one number; got 2"):
        discretised(DiffusionEquation(V, source=lambda t: np.array([1, t])))
    broken = FunctionSpace(V.mesh, skfem.ElementTriP0())
    with pytest.raises(InputError, match="fixes no dof"):
        DirichletBC(broken, 0)
    with pytest.raises(InputError, match="couples neighbouring cells"):
        DiffusionEquation(broken)
    with pytest.raises(InputError, match="norm must be 'L2' or 'H1'; got 'Linf'"):
        errornorm(0, interpolate(0, V), "Linf")
    with pytest.raises(InputError, match="The exact value comes first"):
        errornorm(interpolate(0, V), x)


def test_a_callable_that_has_changed_since_it_was_assembled():
    k = 1
    equations = [
        DiffusionEquation(V, diffusion=lambda x: k),
        WeakEquation(V, lambda u, v, w: k * u * v),
    ]
    k = 2
    for equation in equations:
        with pytest.raises(InputError, match="returns other values now"):
            discretised(equation, sp.sin(x))


def test_a_function_is_taken_as_it_was():
    k = interpolate(1, V)
    equation = DiffusionEquation(V, diffusion=k)
    k.values[:] = 2
    expected = discretised(DiffusionEquation(V), sp.sin(x)).loads
    assert discretised(equation, sp.sin(x)).loads == pytest.approx(expected)


def test_the_users_own_exception_passes_through():
    def failing(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        DiffusionEquation(V, reaction=failing)


@pytest.mark.slow
def test_sympy_is_imported_only_for_sympy_data():
    script = """
import sys
from femnbvp import *
V = FunctionSpace(UnitIntervalMesh(9), "P", 1)
equation = DiffusionEquation(V, source=lambda t: t, bcs=[DirichletBC(V, 0)])
solve(equation, TimeAverage(lambda x: x[0] * (1 - x[0])), 1)
solve(DiffusionEquation(V), TimeAverage(2), 1)
sys.exit("sympy" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_boundary_in_the_place_of_a_value():
    with pytest.raises(InputError, match=r"The order is DirichletBC\(V, value, where\)"):
        DirichletBC(V, "left", 0)
    with pytest.raises(InputError, match=r"The order is RobinBC\(V, h, ambient, where\)"):
        RobinBC(V, 5, "left")


def test_values_that_probably_do_not_do_what_was_meant():
    mesh = UnitIntervalMesh(4).with_subdomains(
        {"film": lambda x: x[0] < 0.01, "rest": lambda x: x[0] > 0.01}
    )
    rod = FunctionSpace(mesh, "P", 1)
    with pytest.warns(AccuracyWarning, match="taken as a function of x"):
        DirichletBC(rod, CubicSpline([0, 60, 120], [20, 25, 21]))
    with pytest.warns(AccuracyWarning, match=r"\['film'\] has no effect"):
        DiffusionEquation(rod, diffusion={"film": 1e-3, "rest": 1})
