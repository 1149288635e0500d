"""Drift, streamline stabilisation and sources on paths, against exact solutions."""

import numpy as np
import pytest
import sympy as sp
from sample_meshes import unit_mesh

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    IntervalMesh,
    PointSource,
    RectangleMesh,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    Total,
    UnitIntervalMesh,
    UnitSquareMesh,
    solve,
)

x, y, t, state = sp.symbols("x y t u")
TIMES = np.array([0, 1e-4, 0.3, 0.8, 1])


@pytest.mark.parametrize(("supg", "factor"), [(False, 1), (True, 1), (False, 1 + sp.exp(-40 * t))])
def test_drift_in_a_closed_box_keeps_its_amount_and_settles(supg, factor):
    V = FunctionSpace(unit_mesh("tri", 5, 0.15), "P", 3)
    box = DiffusionEquation(V, diffusion=2, drift=[-3 * factor, 1], supg=supg)
    u = solve(box, InitialValue(1), 2, tol=1e-5)
    assert u.history.integral()(2 * TIMES) == pytest.approx(1, abs=1e-9)
    level = 1.5 / -np.expm1(-1.5) * 0.5 / np.expm1(0.5)
    assert u(2)(0.2, 0.7) == pytest.approx(level * np.exp(-0.3 + 0.35), rel=1e-4)


def test_the_flux_through_held_sides_includes_the_drift():
    V = FunctionSpace(UnitSquareMesh(3, 3), "P", 1)
    u = solve(DiffusionEquation(V, diffusion=4, drift=[0, 1], bcs=[DirichletBC(V, 2 + x)]))
    sides = [u.flux(side) for side in ("left", "right", "bottom", "top")]
    assert sides == pytest.approx([-4, 4, 2.5, -2.5])


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["velocity", "drift"])
@pytest.mark.parametrize("kind", ["initial", "periodic"])
def test_a_layer_at_a_peclet_number_of_250_leaves_the_rest_alone(flow, kind):
    V = FunctionSpace(UnitIntervalMesh(40), "P", 1)
    k = 1 / 40 / 500
    rate = (1 - np.sqrt(1 + 8j * np.pi * k)) / (2 * k)
    wave = sp.exp(rate.real * x) * sp.sin(2 * sp.pi * t + rate.imag * x)
    bcs = [DirichletBC(V, wave, "left"), DirichletBC(V, 0, "right")]
    condition = TimePeriodic() if kind == "periodic" else InitialValue(wave.subs(t, 0))
    u = solve(DiffusionEquation(V, diffusion=k, bcs=bcs, supg=True, **{flow: [1]}), condition, 1)
    places = np.linspace(0, 0.85, 35)
    for time in 0.3, 0.8:
        exact = sp.lambdify(x, wave.subs(t, time))(places)
        assert u(time)(places) == pytest.approx(exact, abs=3e-3)
    with pytest.warns(AccuracyWarning, match="Péclet.*supg=True"):
        solve(DiffusionEquation(V, diffusion=k, bcs=bcs, **{flow: [1]}), condition, 1, tol=1e-3)


def test_linear_elements_are_exact_at_the_nodes_of_a_heated_rod():
    V = FunctionSpace(IntervalMesh(8, 0, 2), "P", 1)
    bcs = [DirichletBC(V, 0)]
    rod = DiffusionEquation(V, diffusion=0.1, velocity=[3], source=Total(6), bcs=bcs, supg=True)
    nodes = np.linspace(0, 2, 9)
    assert solve(rod)(nodes) == pytest.approx(nodes - 2 * np.exp(30 * (nodes - 2)), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("axisymmetric", [False, True])
@pytest.mark.parametrize("kind", ["initial", "average"])
def test_stabilisation_leaves_a_solution_in_the_space_exact(kind, axisymmetric):
    V = FunctionSpace(RectangleMesh((1, 0), (2, 1), 3, 2), "P", 2, axisymmetric=axisymmetric)
    exact = (1 + t) * x * y + t**2 * y**2
    k, capacity, velocity, drift, reaction = (1 + x) / 100, 2, [1, -0.5], [y / 2, y], -1

    def divergence(flux):
        return sp.diff(flux[0], x) + sp.diff(flux[1], y) + int(axisymmetric) * flux[0] / x

    gradient = [sp.diff(exact, x), sp.diff(exact, y)]
    source = capacity * (sp.diff(exact, t) + np.dot(velocity, gradient)) - reaction * exact
    source += divergence([w * exact - k * slope for w, slope in zip(drift, gradient, strict=True)])
    values = {"capacity": capacity, "velocity": velocity, "drift": drift, "reaction": reaction}
    equation = DiffusionEquation(
        V, diffusion=k, source=source, bcs=[DirichletBC(V, exact)], supg=True, **values
    )
    start = InitialValue(exact.subs(t, 0))
    condition = start if kind == "initial" else TimeAverage(sp.integrate(exact, (t, 0, 1)))
    found = solve(equation, condition, 1).history.at(1.4, 0.6)(TIMES)
    # An average is tested with a finer rule than the matrices, and the weight is no polynomial.
    limit = 1e-6 if kind == "initial" else 1e-5
    assert found == pytest.approx((1 + TIMES) * 0.84 + 0.36 * TIMES**2, abs=limit)


def test_a_stabilised_flow_that_speeds_up_carries_a_ramp():
    V = FunctionSpace(UnitIntervalMesh(6), "P", 1)
    exact = x - t - t**2
    bcs = [DirichletBC(V, exact)]
    pipe = DiffusionEquation(V, diffusion=1e-2, velocity=[1 + 2 * t], bcs=bcs, supg=True)
    u = solve(pipe, InitialValue(x), 1)
    assert u.history.at(0.5)(TIMES) == pytest.approx(0.5 - TIMES - TIMES**2, abs=3e-5)


def test_a_stabilised_drift_of_u_follows_a_rarefaction():
    V = FunctionSpace(UnitIntervalMesh(6), "P", 1)
    exact = (1 + x) / (1 + t)
    bcs = [DirichletBC(V, exact)]
    burgers = DiffusionEquation(V, diffusion=1e-4, drift=[state / 2], bcs=bcs, supg=True)
    u = solve(burgers, InitialValue(1 + x), 1)
    assert u.history.at(0.5)(TIMES) == pytest.approx(1.5 / (1 + TIMES), abs=3e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_moving_source_leaves_its_heat_along_its_path(degree):
    V = FunctionSpace(unit_mesh("tri", 4, 0.15), "P", degree)
    path = 0.1 + 0.8 * t, lambda t: 0.2 + 0.6 * t**2
    power = TimeSeries([0, 0.5, 1], [4, 0, 0], kind="step")
    plate = DiffusionEquation(V, diffusion=0, source=PointSource(path, power))
    u = solve(plate, InitialValue(0), 1, tol=1e-6)
    assert u.history.integral()([0.25, 1]) == pytest.approx([1, 2], abs=1e-8)
    mass = V.basis.dx * V.basis.interpolate(u(1).values)
    moments = (mass * V.basis.global_coordinates()).sum(axis=(1, 2))
    assert np.asarray(moments) == pytest.approx([0.6, 0.5], abs=1e-5)


def test_a_source_on_a_line_of_the_mesh_in_a_periodic_state():
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 1)
    heater = PointSource((0.5 + 0.4 * sp.sin(2 * sp.pi * t), 0.5), 3)
    u = solve(DiffusionEquation(V, source=heater, bcs=[DirichletBC(V, 0)]), TimePeriodic(), 1)
    assert u.history.flux().mean() == pytest.approx(-3, rel=1e-7)


def test_a_path_that_leaves_the_mesh_is_refused():
    rod = DiffusionEquation(FunctionSpace(UnitIntervalMesh(4), "P", 1), source=PointSource(t, 1))
    with pytest.raises(InputError, match=r"must stay in the mesh.*shorten T"):
        solve(rod, InitialValue(0), 2)
