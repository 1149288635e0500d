"""Matrices and loads, against scikit-fem's own assembly and against exact integrals."""

import itertools
import math

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import (
    components_in_use,
    discretised,
    lifts_at,
    loads_at,
    moved,
    sided_mesh,
    steady_state,
)
from sample_meshes import CELLS_AND_DEGREES, bent_mesh, unit_mesh
from skfem.helpers import dot, grad, mul
from skfem.refdom import RefTet, RefTri

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    Function,
    FunctionSpace,
    IntervalMesh,
    NeumannBC,
    RobinBC,
    TimeSeries,
    UnitIntervalMesh,
    UnitSquareMesh,
    errornorm,
    interpolate,
)
from femnbvp._mesh import quadrature

x, y, z, t = sp.symbols("x y z t")


def assert_close(found, expected, tolerance=1e-12):
    assert abs(found - expected).max() <= tolerance * abs(expected).max()


@pytest.mark.parametrize("refdom", [RefTri, RefTet])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 6, 7, 10, 20])
def test_rules_are_exact_positive_and_interior(refdom, order):
    X, weights = quadrature.rule(refdom, order)
    assert min(weights.min(), X.min(), (1 - X.sum(axis=0)).min()) > 0
    for powers in itertools.product(range(order + 1), repeat=len(X)):
        if sum(powers) == order:
            exact = math.prod(map(math.factorial, powers)) / math.factorial(order + len(X))
            assert weights @ np.prod(X.T**powers, axis=1) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize(("cell", "degree"), [c for c in CELLS_AND_DEGREES if c[0] != "prism"])
def test_every_term_matches_scikit_fem(cell, degree, monkeypatch):
    monkeypatch.setattr(quadrature, "POINTS_PER_BATCH", 1000)
    V = FunctionSpace(
        sided_mesh(cell, 2, jitter=0 if cell in ("quad", "hex") else 0.2), "P", degree
    )
    dim = V.mesh.dim()
    tensor = np.array([[3, 1, 0.5], [-0.5, 2, 0], [0.2, 0.1, 1]])[:dim, :dim]
    velocity = np.array([1, -2, 0.5])[:dim]
    equation = DiffusionEquation(
        V,
        diffusion=[[entry * (1 + x) for entry in row] for row in tensor],
        capacity={"west": 2, "east": 5},
        velocity=velocity,
        reaction=1 + 2j,
        source=lambda x: x[0] ** 2,
        bcs=[RobinBC(V, 3 + x, 7, "right"), NeumannBC(V, 2, "left")],
    )
    capacity = np.full((V.mesh.nelements, 1), 2.0)
    capacity[V.mesh.subdomains["east"]] = 5

    @skfem.BilinearForm(dtype=complex)
    def a(u, v, w):
        conduction = (1 + w.x[0]) * dot(mul(tensor, grad(u)), grad(v))
        return conduction + (capacity * dot(velocity, grad(u)) - (1 + 2j) * u) * v

    basis = skfem.Basis(V.mesh, V.basis.elem, intorder=2 * degree + 3)
    left, right = (basis.boundary(side) for side in ("left", "right"))
    product, one = skfem.BilinearForm(lambda u, v, w: u * v), skfem.LinearForm(lambda v, w: v)
    source = skfem.LinearForm(lambda v, w: w.x[0] ** 2 * v).assemble(basis)
    discrete = discretised(equation)
    assert_close(discrete.stiffness, a.assemble(basis) + 4 * product.assemble(right))
    assert_close(discrete.mass, skfem.asm(lambda u, v, w: capacity * u * v, basis))
    assert_close(discrete.loads[0], source + 28 * one.assemble(right) + 2 * one.assemble(left))
    assert components_in_use(discrete) == 1
    assert np.shares_memory(discrete.mass.indices, discrete.stiffness.indices)


@pytest.mark.parametrize("cell", ["tri", "quad", "tet", "hex"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e6)])
def test_curved_cells_at_any_scale_and_place(cell, scale, offset):
    V = FunctionSpace(moved(bent_mesh(cell), scale, offset), "P", 2)
    dim = V.mesh.dim()
    discrete = discretised(DiffusionEquation(V, bcs=[NeumannBC(V, 1)]))
    height = interpolate(lambda x: x[1] - offset, V).values
    arc = (0.8 * np.sqrt(1.64) + np.arcsinh(0.8)) / 1.6
    assert discrete.mass.sum() == pytest.approx(scale**dim, rel=1e-8, abs=0)
    assert height @ discrete.stiffness @ height == pytest.approx(scale**dim, rel=1e-8, abs=0)
    area = (2 * arc + 2 * (dim - 1)) * scale ** (dim - 1)
    assert discrete.loads.sum() == pytest.approx(area, rel=1e-6, abs=0)


def test_prisms():
    V = FunctionSpace(unit_mesh("prism", 2), "P", 1)
    assert discretised(DiffusionEquation(V, bcs=[NeumannBC(V, 1)])).loads.sum() == pytest.approx(6)
    plane = x + 2 * y - z
    u = steady_state(DiffusionEquation(V, bcs=[DirichletBC(V, plane)]))
    assert errornorm(plane, Function(V, u), "H1") < 1e-13


@pytest.mark.parametrize("element", [skfem.ElementLineHermite(), skfem.ElementLinePp(3)])
def test_elements_whose_dofs_are_not_point_values(element):
    V = FunctionSpace(sided_mesh("line", 4), element)
    bcs = [DirichletBC(V, 1, "left", dofs="u"), RobinBC(V, 3, 3, "right")]
    u = steady_state(DiffusionEquation(V, source=-6 * x, bcs=bcs))
    assert errornorm(1 + x**3, Function(V, u)) < 1e-11


def test_layers_conduct_in_series():
    V = FunctionSpace(sided_mesh("tri", 4, jitter=0), "P", 1)
    layers = {"west": 1e-3, "east": [[1e3, 0], [0, 5]]}
    bcs = [DirichletBC(V, 0, "left"), DirichletBC(V, 1, lambda x: x[0] > 0.99)]
    u = Function(V, steady_state(DiffusionEquation(V, diffusion=layers, bcs=bcs)))
    assert u(0.5, 0.3) == pytest.approx(1e3 / (1e3 + 1e-3), abs=1e-12)


SPELLINGS = {
    "real symbols": lambda V: 1 + sp.Symbol("x", positive=True) * sp.Symbol("y", real=True),
    "callable": lambda V: lambda p: 1 + p[0] * p[1],
    "callable with a default": lambda V: lambda x, k=1: k + x[0] * x[1],
    "function": lambda V: interpolate(1 + x * y, V),
    "function of another space": lambda V: interpolate(1 + x * y, FunctionSpace(V.mesh, "P", 3)),
    "dict": lambda V: {"west": 1 + x * y, "east": lambda x: 1 + x[0] * x[1]},
    "dict of a tuple": lambda V: {("west", "east"): 1 + x * y},
    "SymPy matrix": lambda V: sp.eye(2) * (1 + x * y),
    "SymPy array": lambda V: sp.Array(sp.eye(2)) * (1 + x * y),
    "callable tensor": lambda V: lambda x: np.multiply.outer(np.eye(2), 1 + x[0] * x[1]),
    "callable nesting": lambda V: lambda x: [[1 + x[0] * x[1], 0], [0, 1 + x[0] * x[1]]],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_a_coefficient_means_the_same(spelling):
    V = FunctionSpace(sided_mesh("tri"), "P", 2)
    expected = skfem.asm(lambda u, v, w: (1 + w.x[0] * w.x[1]) * dot(grad(u), grad(v)), V.basis)
    equation = DiffusionEquation(V, diffusion=SPELLINGS[spelling](V))
    assert_close(discretised(equation).stiffness, expected)


def test_every_spelling_of_a_velocity_means_the_same():
    V = FunctionSpace(sided_mesh("tri"), "P", 1)
    vector = interpolate([-y, x], FunctionSpace(V.mesh, skfem.ElementVector(skfem.ElementTriP1())))
    expected = skfem.asm(lambda u, v, w: (w.x[0] * u.grad[1] - w.x[1] * u.grad[0]) * v, V.basis)
    for velocity in (-y, x), sp.Matrix([-y, x]), lambda x: np.array([-x[1], x[0]]), vector:
        equation = DiffusionEquation(V, diffusion=0, velocity=velocity)
        assert_close(discretised(equation).stiffness, expected)


RAMP = TimeSeries([0, 1], [0, 2])
IN_TIME = {
    "products": (x * sp.cos(3 * t) + t**2 + 1, lambda x, t: x * np.cos(3 * t) + t**2 + 1, 3),
    "wave": (sp.sin(2 * (x - t)), lambda x, t: np.sin(2 * (x - t)), 2),
    "switch": (x * sp.Heaviside(t - 0.3), lambda x, t: x * (t > 0.3), 1),
    "pulse": (
        sp.Piecewise((1, abs(t - 0.7) < 0.1), (0, True)),
        lambda x, t: 1.0 * (0.6 < t < 0.8),
        1,
    ),
    "spot": (sp.exp(-9 * (x - t) ** 2), lambda x, t: np.exp(-9 * (x - t) ** 2), None),
    "g(x, t)": (lambda x, t: np.sin(x[0] * t), lambda x, t: np.sin(x * t), None),
    "vectorized": (np.vectorize(lambda x, t: max(x * t, 0.0)), lambda x, t: x * t, 1),
    "g(t, x)": (lambda t, x: x[0] * t, lambda x, t: x * t, 1),
    "g(t)": (lambda t: math.exp(t), lambda x, t: np.exp(t), 1),
    "series": (RAMP, lambda x, t: 2 * t, 1),
    "dict": ({"west": RAMP, "east": x}, lambda x, t: np.where(x < 0.5, 2 * t, x), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", IN_TIME)
def test_values_that_depend_on_time(kind):
    value, exact, count = IN_TIME[kind]
    V = FunctionSpace(sided_mesh("line", 4, jitter=0), "P", 2)
    heated = discretised(DiffusionEquation(V, source=value))
    bcs = [DirichletBC(V, value, "left"), RobinBC(V, 3, value, "right")]
    driven = discretised(DiffusionEquation(V, bcs=bcs))
    assert count in (None, components_in_use(heated))
    for time in 0.1, 0.31, 0.75, 1.0:
        source = skfem.LinearForm(lambda v, w: exact(w.x[0], w.t) * v).assemble(V.basis, t=time)
        assert loads_at(heated, time) == pytest.approx(source, abs=1e-11)
        assert lifts_at(driven, time).sum() == pytest.approx(exact(0.0, time), abs=1e-11)
        assert loads_at(driven, time).sum() == pytest.approx(3 * exact(1.0, time), abs=1e-11)


def test_terms_that_are_zero_are_left_out():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    bcs = [DirichletBC(V, lambda x: 0 * x[0], "left"), RobinBC(V, 2, 0, "right")]
    assert components_in_use(discretised(DiffusionEquation(V, bcs=bcs), f=3)) == 0


@pytest.mark.filterwarnings("ignore:.*a DirichletBC covers all its facets")
def test_a_robin_condition_without_effect():
    V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    for bcs in [RobinBC(V, 0, 5)], [RobinBC(V, 1, 5), DirichletBC(V, 0)]:
        discrete = discretised(DiffusionEquation(V, bcs=bcs))
        assert discrete.stiffness.diagonal() == pytest.approx([2, 4, 2])
        assert components_in_use(discrete) == 0


def test_the_later_dirichlet_condition_wins():
    V = FunctionSpace(UnitSquareMesh(2, 2), "P", 2)
    bcs = [DirichletBC(V, 1), DirichletBC(V, t, ["left", "top"]), DirichletBC(V, 0, x > 0.99)]
    lift = Function(V, lifts_at(discretised(DiffusionEquation(V, bcs=bcs)), 0.25))
    assert lift([0, 0.5, 0.5, 1, 1], [0, 0, 1, 1, 0]) == pytest.approx([0.25, 1, 0.25, 0, 0])


def test_conditions_on_an_interface():
    mesh = UnitSquareMesh(4, 2).with_boundaries({"mid": lambda x: x[0] == 0.5}, False)
    V = FunctionSpace(mesh, "P", 1)
    ends = DirichletBC(V, 0, ["left", "right"])
    for bc in DirichletBC(V, 1, "mid"), NeumannBC(V, 4, "mid"), RobinBC(V, 2, 3, "mid"):
        u = Function(V, steady_state(DiffusionEquation(V, bcs=[ends, bc])))
        assert errornorm(1 - abs(2 * x - 1), u) < 1e-14


def test_one_cell_and_no_free_dof():
    V = FunctionSpace(IntervalMesh(1, 0, 2), "P", 1)
    discrete = discretised(DiffusionEquation(V, diffusion=np.float32(2), bcs=DirichletBC(V, x)))
    assert discrete.stiffness.toarray() == pytest.approx(np.array([[1, -1], [-1, 1]]))
    assert len(discrete.constraints.free) == 0
    assert lifts_at(discrete, 0.0) == pytest.approx([0, 2])


@pytest.mark.parametrize(
    ("options", "h", "dissipative"),
    [
        ({"reaction": -x, "diffusion": [[2, 1], [1, 2]]}, 1, True),
        ({}, -1, False),
        ({"reaction": x - 0.5}, 1, False),
        ({"velocity": [1, 0]}, 1, False),
        ({"diffusion": 1j}, 1, False),
        ({"diffusion": [[1, 0], [0, 0]]}, 1, False),
    ],
)
def test_dissipative_only_where_the_coefficients_show_it(options, h, dissipative):
    V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
    equation = DiffusionEquation(V, **options, bcs=[RobinBC(V, h, 0)])
    assert discretised(equation).fixed.dissipative is dissipative


def test_a_callable_that_changes_its_argument_does_no_harm():
    def shifted(x):
        x -= 1
        return x[0] ** 2

    V = FunctionSpace(UnitIntervalMesh(3), "P", 2)
    found = discretised(DiffusionEquation(V, diffusion=shifted, reaction=shifted))
    expected = discretised(DiffusionEquation(V, diffusion=(x - 1) ** 2, reaction=(x - 1) ** 2))
    assert_close(found.stiffness, expected.stiffness)
