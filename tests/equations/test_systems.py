"""Conditions on the fields of a product, and results read field by field."""

import pickle

import numpy as np
import pytest
import skfem
from skfem.helpers import ddot, dot

from femnbvp import (
    AccuracyWarning,
    ContactBC,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    NeumannBC,
    PeriodicBC,
    RadiationBC,
    RobinBC,
    TimeAverage,
    TimePeriodic,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    WeakEquation,
    adapt,
    errornorm,
    read_solution,
    solve,
)

APART = skfem.BilinearForm(lambda a, b, p, q, w: dot(a.grad, p.grad) + 2 * dot(b.grad, q.grad))
ALONE = [skfem.BilinearForm(lambda u, v, w, k=k: k * dot(u.grad, v.grad)) for k in (1, 2)]


def middle(x):
    return np.isclose(x[0], 0.5)


def swing(t):
    return np.sin(2 * np.pi * t)


def test_each_field_has_its_own_conditions():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1, cut=middle)
    W = V * V
    bcs = [
        DirichletBC(W.sub(0), 30, "left"),
        ContactBC(W.sub(0), 0.5),
        RobinBC(W.sub(0), 1, 2, "right"),
        NeumannBC(W.sub(1), 4, "left"),
        ContactBC(W.sub(1), 2),
        DirichletBC(W.sub(1), 1, "right"),
    ]
    w = solve(WeakEquation(W, APART, bcs=bcs))
    # Resistances of 1, 2 and 1 in series pass 28 / 4. The second field has ½ and ½.
    assert w.sub(0)([0, 1]) == pytest.approx([30, 9])
    assert w.sub(1)([0, 1]) == pytest.approx([5, 1])
    assert w.sub(0).space is V
    assert errornorm(lambda x: 5 - 2 * x[0] - 2 * (x[0] > 0.5), w.sub(1)) < 1e-12
    assert w.flux("left") == pytest.approx([7, 4])
    assert w.sub(0).flux(middle) == pytest.approx(7)
    assert w.sub(1).flux("right") == pytest.approx(-4)


CONDITIONS = {
    "linear": (
        lambda V: [DirichletBC(V, swing, "left"), NeumannBC(V, 1), RobinBC(V, 3, 1, "top")],
        lambda V: [PeriodicBC(V, "left", "right"), RobinBC(V, 2, lambda x, t: x[0] * t, "top")],
    ),
    "nonlinear": (
        lambda V: [RobinBC(V, lambda u: 1 + u**2, swing, "left"), DirichletBC(V, 0, "top")],
        lambda V: [RadiationBC(V, 0.9, 400, "left"), RobinBC(V, lambda t: 2 + swing(t), 300)],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "condition"),
    [
        ("linear", "periodic"),
        ("linear", "average"),
        ("linear", "initial"),
        ("nonlinear", "initial"),
    ],
)
def test_fields_that_do_not_meet_are_the_scalar_solutions(kind, condition, tmp_path):
    mesh = UnitSquareMesh(3, 2)
    spaces = FunctionSpace(mesh, "P", 2), FunctionSpace(mesh, "P", 1)
    W = spaces[0] * spaces[1]
    make = {"periodic": lambda _: TimePeriodic(), "average": TimeAverage, "initial": InitialValue}
    data = [lambda x: np.sin(x[0]) * (2 - x[1]), lambda x: 300 + np.cos(2 * np.pi * x[0])]
    if condition == "initial":
        data[1] = lambda x: 300 + 20 * (x[1] > 0.3)
    bcs = [bc for i in (0, 1) for bc in CONDITIONS[kind][i](W.sub(i))]
    u = solve(WeakEquation(W, APART, bcs=bcs), make[condition](data), T=1, tol=1e-7)
    read = read_solution(u.save(tmp_path / "both"))
    times = [0, 0.3, 0.9]
    for i, V in enumerate(spaces):
        equation = WeakEquation(V, ALONE[i], bcs=CONDITIONS[kind][i](V))
        alone = solve(equation, make[condition](data[i]), T=1, tol=1e-7)
        copies = (
            read_solution(read.sub(i).save(tmp_path / "one")),
            pickle.loads(pickle.dumps(u.sub(i))),
        )
        for part in (u.sub(i), read.sub(i), *copies):
            assert part.values(times) == pytest.approx(alone.values(times), abs=1e-4)
            for side in ("left", "top"):
                assert part.flux(side, times[1:]) == pytest.approx(
                    alone.flux(side, times[1:]), abs=1e-3
                )
        assert u.sub(i).history.max()(0.3) == pytest.approx(alone(0.3).max(), abs=1e-4)


def test_a_component_of_a_vector_within_a_product():
    mesh = UnitSquareMesh(2, 2)
    W = FunctionSpace(mesh, "R", 0) * VectorFunctionSpace(mesh, "P", 2)
    # The number r is the mean of the second component.
    a = skfem.BilinearForm(lambda r, u, s, v, w: (r - u[1]) * s + ddot(u.grad, v.grad))
    bcs = [
        DirichletBC(W.sub(1), [1, 2], "left"),
        DirichletBC(W.sub(1).sub(0), 4, "right"),
        NeumannBC(W.sub(1), [100, 6], "right"),
    ]
    w = solve(WeakEquation(W, a, bcs=bcs))
    assert w(1, 0.3) == pytest.approx([5, 4, 8])
    assert w.sub(0).values == pytest.approx([5])
    assert w.sub(1).flux("right") == pytest.approx([3, 6])
    assert w.sub(1).sub(1).flux("left") == pytest.approx(-6)


def test_a_hidden_condition_is_found_within_its_field():
    V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    W = V * V
    with pytest.warns(AccuracyWarning, match="NeumannBC on 'left'> has no effect"):
        WeakEquation(W, APART, bcs=[DirichletBC(W, 0, "left"), NeumannBC(W.sub(1), 1, "left")])
    with pytest.raises(InputError, match=r"a part of it, V.sub\(i\)"):
        WeakEquation(W, APART, bcs=[DirichletBC(V, 0)])
    alone = DiffusionEquation(W.sub(1), bcs=[DirichletBC(W.sub(1), 3)])
    assert solve(alone)(0.5) == pytest.approx(3)


def test_initial_values_keep_the_heat_of_each_field():
    mesh = UnitIntervalMesh(10).with_subdomains(
        {"a": lambda x: x[0] < 0.3, "b": lambda x: x[0] > 0.3}
    )
    W = FunctionSpace(mesh, "P", 1) * FunctionSpace(mesh, "P", 2)
    start = InitialValue([{"a": 1, "b": 0}, lambda x: 1.0 * (x[0] < 0.437)])
    assert solve(WeakEquation(W, APART), start, T=1)(0).integral() == pytest.approx(
        [0.3, 0.437], 1e-4
    )


def test_adapt_meets_the_tolerance_in_a_small_field():
    def run(mesh):
        V = FunctionSpace(mesh, "P", 2)
        W = V * V
        a = skfem.BilinearForm(lambda a, b, p, q, w: APART.form(a, b, p, q, w) + 2e4 * b * q)
        bcs = [DirichletBC(W.sub(0), lambda x: 1e3 * x[0]), DirichletBC(W.sub(1), 1e-4, "left")]
        return solve(WeakEquation(W, a, bcs=bcs))

    layer = adapt(run, UnitIntervalMesh(2), tol=1e-3).sub(1)
    assert errornorm(lambda x: 1e-4 * np.exp(-100 * x[0]), layer) < 1e-3 * errornorm(0, layer)


def test_a_file_keeps_a_field_that_is_tiny_beside_another(tmp_path):
    V = FunctionSpace(UnitIntervalMesh(6), "P", 2)
    W = V * V
    bcs = [DirichletBC(W.sub(0), 1e5), NeumannBC(W.sub(1), 1e-7, "left")]
    u = solve(WeakEquation(W, APART, bcs=bcs), InitialValue([1e5, 0]), T=1)
    times = np.geomspace(1e-5, 1, 30)
    read = read_solution(u.save(tmp_path / "u"))
    assert read.sub(1).values(times) == pytest.approx(u.sub(1).values(times), abs=1e-16)


def test_the_history_of_a_component_that_drowns_in_rounding_comes_to_an_end():
    W = VectorFunctionSpace(UnitIntervalMesh(6), "P", 2, dim=2)
    bcs = [RobinBC(W.sub(0), 1, 1e5), NeumannBC(W.sub(1), 1e-8, "left")]
    equation = WeakEquation(W, lambda u, v, w: ddot(u.grad, v.grad), bcs=bcs)
    u = solve(equation, InitialValue([1e5, 0]), T=1)
    assert u.sub(1).history.integral().max() == pytest.approx(u.sub(1)(1).integral(), abs=1e-9)


def test_a_body_of_one_temperature():
    V = FunctionSpace(UnitSquareMesh(2, 2), "R", 0)
    body = DiffusionEquation(V, capacity=8, bcs=[RobinBC(V, 2, 0)])
    u = solve(body, InitialValue(1), T=1)
    assert u(1).values == pytest.approx([1 / np.e])
    assert u.flux("left", [1]) == pytest.approx([-2 / np.e])


def test_files_and_plots_show_each_field(tmp_path):
    meshio = pytest.importorskip("meshio")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    mesh = UnitSquareMesh(2, 2)
    W = (
        VectorFunctionSpace(mesh, "P", 2)
        * FunctionSpace(mesh, "DG", 0)
        * FunctionSpace(mesh, "R", 0)
    )
    decay = skfem.BilinearForm(lambda u, p, r, v, q, s, w: r * s)
    u = solve(WeakEquation(W, decay), InitialValue([1, lambda x: x[0] ** 2, 3, 4]), T=1)
    u = read_solution(u.save(tmp_path / "u"))
    file = meshio.read(u(1).write(tmp_path / "u.vtu"))
    assert file.point_data["u_0"][:, 1] == pytest.approx(file.points[:, 0] ** 2)
    assert file.point_data["u_1"] == pytest.approx(3)
    assert file.point_data["u_2"] == pytest.approx(4 / np.e)
    number = u.sub(2)
    assert meshio.read(number(0).write(tmp_path / "r.vtu")).point_data["u"] == pytest.approx(4)
    assert number.history.max().min() == pytest.approx(4 / np.e)
    assert abs(1 - number(0)).values == pytest.approx([3])
    for part in (u, number, u.sub(1)):
        assert part.plot(times=[1]).axes
    pyplot.close("all")
