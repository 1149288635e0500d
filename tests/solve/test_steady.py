"""The steady state, and declarations that cannot do what they say."""

import pytest
import sympy as sp
from discrete import sided_mesh
from skfem.models import laplace, unit_load

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    Function,
    FunctionSpace,
    IllPosedError,
    InitialValue,
    InputError,
    Krylov,
    MatrixEquation,
    NeumannBC,
    RectangleMesh,
    RobinBC,
    TimeAverage,
    TimeSeries,
    UnitIntervalMesh,
    UnitSquareMesh,
    WeakEquation,
    errornorm,
    interpolate,
    solve,
)

x, y = sp.symbols("x y")


@pytest.fixture
def V():
    return FunctionSpace(UnitIntervalMesh(10), "P", 2)


def test_nafems_t4():
    V = FunctionSpace(RectangleMesh((0, 0), (0.6, 1), 24, 40), "P", 2)
    bcs = [DirichletBC(V, 100, "bottom"), RobinBC(V, 750, 0, ["right", "top"])]
    w = solve(DiffusionEquation(V, diffusion=52, bcs=bcs))
    assert isinstance(w, Function)
    assert w(0.6, 0.2) == pytest.approx(18.253757, rel=2e-4)
    assert abs(w.flux()) < 1e-10 * w.flux("bottom")
    assert w.info.factorizations == 1


def test_a_steady_state_stays_as_an_initial_value(V):
    rod = DiffusionEquation(V, velocity=[2], source=x, bcs=[RobinBC(V, 3, 293.15)])
    w = solve(rod)
    assert solve(rod, InitialValue(w), T=5)(5).values == pytest.approx(w.values, abs=1e-9)


def test_forms_matrices_and_a_mesh_with_no_unknown(V):
    w = solve(WeakEquation(V, laplace, L=unit_load, bcs=[DirichletBC(V, 0)]))
    assert errornorm(x * (1 - x) / 2, w) < 1e-13
    with pytest.warns(AccuracyWarning, match=r"unstable.*exp\(1 t"):  # The rates are ±(1 − i).
        assert solve(MatrixEquation([[0, 1j], [-2, 0]], source=[1, 4])) == pytest.approx([2, 1j])
    V = FunctionSpace(UnitIntervalMesh(1), "P", 1)
    assert solve(DiffusionEquation(V, bcs=[DirichletBC(V, 3 * x)])).flux("right") == 3


@pytest.mark.parametrize("options", [{}, {"source": 1}, {"velocity": [1], "source": x - 0.5}])
def test_an_insulated_body_has_no_steady_state_of_its_own(V, options):
    with pytest.raises(IllPosedError, match="no unique solution"):
        solve(DiffusionEquation(V, **options))


def test_a_body_that_is_hardly_cooled(V):
    with pytest.warns(AccuracyWarning, match="nearly singular"):
        w = solve(DiffusionEquation(V, source=1, bcs=[RobinBC(V, 1e-9, 0)]))
    assert abs(w(0) / 5e8 - 1) < 3 * w.info.error_estimate


def test_values_of_time_are_refused(V):
    late = TimeSeries([0, 50], [1, 2], kind="step")
    for equation in (
        DiffusionEquation(V, source=late, bcs=[DirichletBC(V, 0)]),
        DiffusionEquation(V, bcs=[RobinBC(V, 1, late)]),
    ):
        with pytest.raises(InputError, match="depends on time"):
            solve(equation)
    with pytest.raises(InputError, match="no method"):
        solve(equation, method=Krylov())
    with pytest.raises(InputError, match="T must"):
        solve(equation, InitialValue(0))


@pytest.mark.parametrize(
    "conditions",
    [
        lambda V: [DirichletBC(V, 0), NeumannBC(V, 0, "right")],
        lambda V: [RobinBC(V, 1, 0, "left"), DirichletBC(V, 0, "left")],
        lambda V: [DirichletBC(V, 1, "left"), DirichletBC(V, 0)],
    ],
)
def test_a_hidden_condition(V, conditions):
    with pytest.warns(AccuracyWarning, match="has no effect"):
        DiffusionEquation(V, bcs=conditions(V))


def test_a_default_that_others_override_is_meant(V):
    bcs = [DirichletBC(V, 0), DirichletBC(V, 1, "left"), DirichletBC(V, 2, "right")]
    assert solve(DiffusionEquation(V, bcs=bcs))(0.5) == pytest.approx(1.5)


def test_a_condition_on_the_axis():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1, axisymmetric=True)
    DiffusionEquation(V, bcs=[NeumannBC(V, 0, "left")])
    with pytest.warns(AccuracyWarning, match="on the axis"):
        DiffusionEquation(V, bcs=[NeumannBC(V, 1, "left")])
    with pytest.warns(AccuracyWarning, match="on the axis"):
        DiffusionEquation(V, bcs=[DirichletBC(V, 1, "left")])
    # The unknown of a form may be a radial velocity, which has to vanish on the axis.
    WeakEquation(V, laplace, bcs=[DirichletBC(V, 0, "left")])


@pytest.mark.parametrize("changed", ["function", "list", "dict", "source", "ambient", "attribute"])
def test_a_value_that_changes_after_its_declaration(changed):
    V = FunctionSpace(sided_mesh("line"), "P", 1)
    k, capacity, now = interpolate(1, V), {"west": 1, "east": 2}, {"source": 1, "ambient": 0}
    bcs = [RobinBC(V, 1, lambda x: now["ambient"] + 0 * x[0])]
    rod = DiffusionEquation(
        V, diffusion=k, capacity=capacity, source=lambda x: now["source"] * x[0], bcs=bcs
    )
    solve(rod)
    with pytest.warns(AccuracyWarning, match="[Dd]eclare"):
        if changed == "function":
            k.values[:] = 2
        elif changed == "list":
            bcs.append(NeumannBC(V, 1))
        elif changed == "dict":
            capacity["west"] = 3
        elif changed == "attribute":
            rod.source = 2
        else:
            now[changed] += 1
        solve(rod)


def test_a_sweep_may_reuse_its_values(V):
    k, rods = interpolate(1, V), []
    for value in 1, 2, 4:
        k.values[:] = value
        rods.append(DiffusionEquation(V, diffusion=k, source=8, bcs=[DirichletBC(V, 0)]))
    assert [solve(rod)(0.5) for rod in rods] == pytest.approx([1, 0.5, 0.25])


@pytest.mark.parametrize("cell", ["line", "tri", "quad"])
@pytest.mark.parametrize("degree", [1, 2])
def test_an_average_whose_slope_contradicts_the_boundary(cell, degree):
    V = FunctionSpace(sided_mesh(cell, 16), "P", degree)
    for bcs, wrong, right in [
        ([], sp.sin(sp.pi * x), sp.cos(sp.pi * x)),
        ([NeumannBC(V, 2, "right")], 293 - x**2, 293 + x**2),
        ([RobinBC(V, 2, 3, "right")], lambda p: 0 * p[0], lambda p: 1 + p[0] ** 2),
    ]:
        body = DiffusionEquation(V, bcs=bcs)
        solve(body, TimeAverage(right), T=0.1, tol=1e-3)
        with pytest.warns(AccuracyWarning, match="contradicts the boundary condition"):
            solve(body, TimeAverage(wrong), T=0.1, tol=1e-3)


def test_a_singular_form_without_a_load_has_no_unique_state():
    V = FunctionSpace(UnitSquareMesh(6, 6), "P", 2)
    with pytest.raises(IllPosedError, match="no unique solution"):
        solve(WeakEquation(V, laplace))
    assert not solve(WeakEquation(V, laplace, bcs=[DirichletBC(V, 0)])).values.any()
