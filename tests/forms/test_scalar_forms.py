"""Forms of one field, against exact solutions and against the same `DiffusionEquation`."""

import numpy as np
import pytest
import skfem
import sympy as sp
from model_problems import T, first_model, second_model
from twin_draws import KINDS, TOL, Problem, flux_gap, irregular_mesh, value_gap, value_of_kind

import femnbvp as fn
from femnbvp.forms import (
    CellDiameter,
    Dt,
    Expression,
    FacetNormal,
    SpatialCoordinate,
    TestFunction,
    Time,
    TrialFunction,
    as_vector,
    avg,
    conditional,
    cos,
    curl,
    derivative,
    div,
    dot,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    jump,
    lt,
    max_value,
    pi,
    sin,
    sqrt,
)

X, Y, TIME, U = sp.symbols("x y t u")


def functions(V):
    return TrialFunction(V), TestFunction(V)


def rod(cells=8, degree=2, family="P", **options):
    V = fn.FunctionSpace(fn.UnitIntervalMesh(cells), family, degree, **options)
    return V, *functions(V)


@pytest.mark.parametrize(
    ("model", "diffusion", "reaction"),
    [(lambda: first_model(0.01), 0.01, 0), (second_model, 1, 4 * np.pi**2 - 1)],
)
def test_the_model_problems_reach_the_error_of_the_mesh(model, diffusion, reaction):
    model = model()
    u, v = functions(model.V)
    F = (Dt(u) - reaction * u) * v * dx + diffusion * inner(grad(u), grad(v)) * dx
    equation = fn.WeakEquation(model.V, F, bcs=[fn.DirichletBC(model.V, 0)])
    found = fn.solve(equation, fn.TimeAverage(model.f), T)
    assert found.info.method == "krylov"
    assert model.error(found) < min(1.1 * model.error(model.solve(fn.Krylov())) + 1e-8, 1e-5)


def drawn_twins(seed):
    """A `DiffusionEquation` with random terms, the same as a form, and their condition."""
    rng = np.random.default_rng(seed)
    dim = 1 + seed % 2
    axisymmetric = seed % 5 == 3
    mesh = irregular_mesh(rng, dim, cells=8 if dim == 1 else 4)
    V = fn.FunctionSpace(mesh, "P", int(rng.integers(1, 3)), axisymmetric=axisymmetric)
    u, v = functions(V)
    steady = seed % 4 == 3
    kinds = KINDS if dim == 1 else KINDS[:-2]  # In 2D, thin layers get a warning.
    k, c, r, s = (value_of_kind(rng, rng.choice(kinds), size) for size in (0.3, 1, -0.7, 2))
    wave = 1 if steady else 1 + sp.sin(2 * sp.pi * TIME) / 2
    pulses = 1.5 if steady else fn.TimeSeries([0, 0.4, 1], [3, 0, 0], kind="step")
    h = 1.5 * wave if seed % 3 == 1 else 1.5
    speed = [0.2 * (seed % 3 == 0), 0.1 * (seed % 3 == 0)][:dim]
    radiating = 0.3 * (seed % 3 == 2)
    held = [] if axisymmetric else [fn.DirichletBC(V, 1, "left")]
    right = [fn.RobinBC(V, h, pulses, "right"), fn.NeumannBC(V, -radiating * U**3, "right")]
    twin = fn.DiffusionEquation(
        V,
        diffusion=k,
        capacity=c,
        velocity=speed,
        reaction=r,
        source=[s, X * wave],
        bcs=held + right,
    )
    k, c, r, s, h, wave, pulses = (Expression(e, V) for e in (k, c, r, s, h, wave, pulses))
    a = c * (Dt(u) + dot(as_vector(speed), grad(u))) * v * dx + k * dot(grad(u), grad(v)) * dx
    a += (h * (u - pulses) + radiating * u**3) * v * ds("right") - r * u * v * dx
    L = (s + SpatialCoordinate(V)[0] * wave) * v * dx
    conditions = (
        fn.InitialValue(sp.Piecewise((1, X < 0.43), (3, True))),
        fn.TimePeriodic(),
        fn.NonlocalCondition(1 + X**2, at={0: 1, 0.6: 0.3, 1: -0.3}),
        None,
    )
    places = ("right",) if axisymmetric else ("left", "right")
    return twin, fn.WeakEquation(V, a == L, bcs=held), conditions[seed % 4], places


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 6, 11])
def test_a_drawn_equation_agrees_with_its_twin_as_a_form(seed):
    *equations, condition, places = drawn_twins(seed)
    in_time = () if condition is None else (condition, 1.0)
    expected, found = (fn.solve(equation, *in_time, tol=TOL) for equation in equations)
    problem = Problem("", {}, None, condition, "", places=places)
    assert found.info.method == expected.info.method
    assert value_gap(problem, expected, found) <= TOL
    assert flux_gap(problem, expected, found) <= TOL


def test_subdomains_records_and_their_products_stay_with_the_exact_methods():
    mesh = irregular_mesh(np.random.default_rng(0), 1, 8)
    V = fn.FunctionSpace(mesh, "P", 1)
    u, v = functions(V)
    ramp = Expression(fn.TimeSeries([0, 1], [0, 1]), V)
    gate = Expression(fn.TimeSeries([0, 0.3, 1], [0, 2, 2], kind="step"), V)
    # The root is no number on the part that is left out.
    F = (
        Dt(u - ramp) * v * dx
        + 3 * u.dx(0) * v.dx(0) * dx("inner")
        + u.dx(0) * v.dx(0) * dx("outer")
    )
    F -= ramp * gate * exp(Time(V)) * v * dx + Expression(
        lambda x: np.sqrt(x[0] - 0.4), V
    ) ** 4 * v * dx("outer")
    found = fn.solve(fn.WeakEquation(V, F), fn.InitialValue(0), T=1)
    assert found.info.method != "shooting"
    exact = 1 + 2 * 0.7 * np.exp(0.3) + (0.6**3 - 0.1**3) / 3
    assert found(1).integral() == pytest.approx(exact, rel=1e-7)


def test_what_stands_under_dt_is_conserved_whatever_the_tolerance():
    V, u, v = rod(6, 1)
    heat = u + (1 + Time(V)) * 5 * max_value(u - 0.5, 0) ** 2
    F = Dt(heat) * v * dx(degree=3) + dot(grad(u), grad(v)) * dx - v * ds("left")
    found = fn.solve(fn.WeakEquation(V, F), fn.InitialValue(0), T=1, tol=1e-3)
    values = found(1)((np.arange(6) + 0.5 + np.array([[-1], [1]]) / np.sqrt(12)) / 6)
    assert np.mean(values + 10 * np.maximum(values - 0.5, 0) ** 2) == pytest.approx(1, 1e-5)


def test_a_predicate_keeps_its_measure_within_cells_and_facets():
    V = fn.FunctionSpace(fn.UnitSquareMesh(3, 3), "P", 2)
    u, v = functions(V)
    patch = ds(lambda x: np.isclose(x[0], 1) & (x[1] < 0.4))
    F = dot(grad(u), grad(v)) * dx + 2 * u * v * patch - 2 * 300 * v * patch
    assert fn.errornorm(300, fn.solve(fn.WeakEquation(V, F))) < 1e-9
    F = Dt(u) * v * dx + dot(grad(u), grad(v)) * dx - v * dx(X < 0.45) - 10 * v * patch
    found = fn.solve(fn.WeakEquation(V, F), fn.InitialValue(0), T=1)
    assert found(1).integral() == pytest.approx(4.45, rel=1e-6)


def test_an_average_that_contradicts_a_natural_condition_gets_a_warning():
    V, u, v = rod(20)
    with pytest.warns(fn.AccuracyWarning, match="contradicts the boundary condition"):
        fn.solve(fn.WeakEquation(V, Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx), fn.TimeAverage(X), 1)


def test_a_factor_of_dt_may_depend_on_u():
    V, u, v = rod(2, 1)
    F = (u * Dt(u**2) - 2) * v * dx
    found = fn.solve(fn.WeakEquation(V, F), fn.InitialValue(1), T=1)
    assert found(1)(0.3) == pytest.approx(4 ** (1 / 3), rel=1e-6)


def test_a_law_may_switch_in_time_and_in_space():
    V, u, v = rod(4, 0, "DG")
    early = lt(Time(V), 0.5)
    left = lt(SpatialCoordinate(V)[0], 0.5)
    F = (Dt(u) + conditional(early, u**2, conditional(left, u, 0))) * v * dx
    found = fn.solve(fn.WeakEquation(V, F), fn.InitialValue(1), T=1)
    assert found(1)([0.1, 0.9]) == pytest.approx([np.exp(-0.5) / 1.5, 1 / 1.5], rel=1e-6)


def test_a_law_of_the_gradient_from_its_energy():
    """The arc u = √(4 − x²) has a constant curvature, and so is a minimal surface under a load."""
    V, u, v = rod(16)
    energy = (sqrt(1 + dot(grad(u), grad(u))) - u / 2) * dx
    arc = sp.sqrt(4 - X**2)
    found = fn.solve(fn.WeakEquation(V, derivative(energy, u, v), bcs=[fn.DirichletBC(V, arc)]))
    assert fn.errornorm(arc, found) < 1e-6
    assert found.flux("right") == pytest.approx(-0.5, rel=1e-6)


def interior_penalty(V, k, held):
    """The symmetric method for −div(k ∇u), with the values `held` on the boundary."""
    u, v = functions(V)
    n = FacetNormal(V)
    penalty = 40 * k / CellDiameter(V)
    return (
        k * dot(grad(u), grad(v)) * dx
        - (dot(avg(k * grad(u)), jump(v, n)) + dot(avg(k * grad(v)), jump(u, n))) * dS
        + avg(penalty) * jump(u) * jump(v) * dS
        - k * (dot(grad(u), n) * v + dot(grad(v), n) * (u - held)) * ds
        + penalty * (u - held) * v * ds
    )


MESHES = {
    "intervals": lambda: fn.UnitIntervalMesh(4),
    "triangles": lambda: irregular_mesh(np.random.default_rng(1), 2, 4),
    "quadrilaterals": lambda: skfem.MeshQuad().refined(1),
    "tetrahedra": lambda: fn.UnitCubeMesh(2, 1, 1),
    "hexahedra": lambda: skfem.MeshHex().refined(1),
}


@pytest.mark.slow
@pytest.mark.parametrize("cells", MESHES)
def test_interior_penalty_holds_a_kink_between_two_materials(cells):
    mesh = MESHES[cells]().with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
    V = fn.FunctionSpace(mesh, "DG", 1)

    def exact(x):
        return np.minimum(x[0], 0.5) + np.maximum(x[0] - 0.5, 0) / 4 + x[1:].sum(axis=0)

    F = interior_penalty(V, Expression({"a": 1, "b": 4}, V), Expression(exact, V))
    assert fn.errornorm(exact, fn.solve(fn.WeakEquation(V, F))) < 1e-11


def test_interior_penalty_converges_from_a_formula_for_the_average():
    mode = sp.sin(sp.pi * X) * sp.sin(sp.pi * Y)
    errors = []
    for cells in 4, 8:
        V = fn.FunctionSpace(fn.UnitSquareMesh(cells, cells), "DG", 2)
        u, v = functions(V)
        F = Dt(u) * v * dx + interior_penalty(V, 1 / (2 * pi**2), 0)
        found = fn.solve(fn.WeakEquation(V, F), fn.TimeAverage(mode), T=1, tol=1e-6)
        errors.append(fn.errornorm(mode / (1 - np.exp(-1)), found(0)))
    assert errors[1] < errors[0] / 6 < 2e-3


def test_an_upwind_flux_that_is_nonlinear_moves_a_shock_at_its_speed():
    V, u, v = rod(20, 0, "DG")
    n = FacetNormal(V)[0]
    outflow = max_value(n, 0) * u**2 / 2
    F = Dt(u) * v * dx + jump(outflow) * jump(v) * dS + outflow * v * ds - v / 2 * ds("left")
    found = fn.solve(fn.WeakEquation(V, F), fn.InitialValue(0), T=1, tol=1e-4)
    assert found(1).integral() == pytest.approx(0.5, rel=1e-6)
    assert found(1)([0.22, 0.72]) == pytest.approx([1, 0], abs=2e-3)


def test_second_derivatives_and_those_of_data_on_a_curved_mesh():
    V = fn.FunctionSpace(skfem.MeshTri2.init_circle(2), "P", 2)
    u, v = functions(V)
    exact = Expression(lambda x: 1 + 2 * x[0] - x[1], V)
    n = FacetNormal(V)
    # A linear function lies in the space, and has no Laplacian even where the cells are curved.
    F = (u - exact) * v * dx + 1e-3 * div(grad(u)) * div(grad(v)) * dx
    F += dot(grad(u - exact), n) * dot(grad(v), n) * ds
    assert fn.errornorm(1 + 2 * X - Y, fn.solve(fn.WeakEquation(V, F))) < 1e-9


def test_a_moving_load_along_the_normal():
    V = fn.FunctionSpace(fn.UnitSquareMesh(2, 2), "P", 1)
    u, v = functions(V)
    stream = Expression(lambda x, t: [np.exp(x[0] * t), 0 * x[1]], V)
    F = Dt(u) * v * dx + dot(grad(u), grad(v)) * dx - dot(stream, FacetNormal(V)) * v * ds
    found = fn.solve(fn.WeakEquation(V, F), fn.InitialValue(0), T=1)
    assert found(1).integral() == pytest.approx(np.e - 2, rel=1e-7)
    assert found.flux("right", [0.5]) == pytest.approx(np.exp(0.5), rel=1e-7)


def test_the_curl_of_an_edge_element():
    V = fn.FunctionSpace(fn.UnitSquareMesh(3, 3), skfem.ElementTriN1())
    u, v = functions(V)
    x, y = SpatialCoordinate(V)
    swirl = as_vector([-y, x])
    F = (dot(u - swirl, v) + (curl(u) - 2) * curl(v)) * dx
    assert fn.solve(fn.WeakEquation(V, F))(0.3, 0.6) == pytest.approx([-0.6, 0.3])


def test_a_complex_amplitude():
    V, u, v = rod(16)
    F = (1j * inner(u, v) + inner(grad(u), grad(v))) * dx - inner(Expression(2j, V), v) * ds("left")
    root = np.sqrt(1j)
    assert fn.solve(fn.WeakEquation(V, F))(0) == pytest.approx(2j / root / np.tanh(root), rel=1e-6)


def test_a_contact_as_an_integral_over_a_cut():
    V, u, v = rod(4, 1, cut=lambda x: np.isclose(x[0], 0.5))
    F = dot(grad(u), grad(v)) * dx + 0.5 * jump(u) * jump(v) * dS
    bcs = [fn.DirichletBC(V, 30, "left"), fn.DirichletBC(V, 0, "right")]
    found = fn.solve(fn.WeakEquation(V, F, bcs=bcs))
    assert found.flux("left") == pytest.approx(10)
    assert found.flux(lambda x: np.isclose(x[0], 0.5)) == pytest.approx(10)


def test_a_flux_is_inferred_in_a_form_without_dt():
    V, u, v = rod()
    flux = fn.Unknown()
    bcs = [fn.DirichletBC(V, 0, "left"), fn.NeumannBC(V, flux, "right")]
    equation = fn.WeakEquation(V, dot(grad(u), grad(v)) * dx, bcs=bcs)
    assert fn.infer(equation, None, fn.Samples([0.5], [1.0]), noise=0.01)[flux] == pytest.approx(2)


def test_a_bond_refuses_a_flux_that_it_cannot_read():
    V, u, v = rod(4, 1, cut=lambda x: np.isclose(x[0], 0.5))
    F = dot(grad(u), grad(v)) * dx + u**2 * v.dx(0) * dx
    with pytest.raises(fn.InputError, match="finite conductance"):
        fn.WeakEquation(V, F, bcs=[fn.ContactBC(V, np.inf)])


def test_a_face_that_stores_heat():
    """u = exp(−k²t) sin(kx) suits a stirred bath at x = 1, whose capacity is 1 / (k tan k)."""
    V, u, v = rod(16)
    k = 1.1
    F = (
        Dt(u) * v * dx
        + dot(grad(u), grad(v)) * dx
        + cos(k) / (k * sin(k)) * Dt(u) * v * ds("right")
    )
    equation = fn.WeakEquation(V, F, bcs=[fn.DirichletBC(V, 0, "left")])
    found = fn.solve(equation, fn.TimeAverage(sp.sin(k * X) * (1 - np.exp(-(k**2))) / k**2), T=1)
    assert found(0.5)(1) == pytest.approx(np.exp(-(k**2) / 2) * np.sin(k), rel=1e-6)
    assert found.flux("right", [0.5]) == pytest.approx(
        k * np.cos(k) * np.exp(-(k**2) / 2), rel=1e-5
    )
