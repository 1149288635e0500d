"""The warnings that a mesh cannot hold the solution: given early, and only where it is so."""

import re
import warnings

import numpy as np
import pytest
import skfem

from femnbvp import (
    AccuracyWarning,
    BoxMesh,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    IntervalMesh,
    NeumannBC,
    PeriodicBC,
    RadiationBC,
    RectangleMesh,
    RobinBC,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    UnitIntervalMesh,
    UnitSquareMesh,
    errornorm,
    interpolate,
    solve,
)
from femnbvp._solve import run, shooting

DAY = 86400.0
DEPTH = np.sqrt(0.5e-6 * DAY / np.pi)
HOURS = 3600.0 * np.arange(24 * 365 + 1)


def air(t):
    return 283.15 + 7 * np.cos(2 * np.pi * t / DAY)


def soil(mesh, degree=2, surface=lambda V: DirichletBC(V, air, "left"), diffusion=1.0):
    V = FunctionSpace(mesh, "P", degree)
    return DiffusionEquation(V, diffusion=diffusion, capacity=2e6, bcs=[surface(V)])


def channel(mesh, degree=1, diffusion=1e-3, outlet=True, **more):
    V = FunctionSpace(mesh, "P", degree)
    bcs = [DirichletBC(V, 1, "left"), *[DirichletBC(V, 0, "right")] * outlet]
    velocity = np.eye(mesh.dim())[0]
    return DiffusionEquation(V, diffusion=diffusion, velocity=velocity, bcs=bcs, **more)


@pytest.fixture
def no_method(monkeypatch):
    """Whatever is said must be said before a method runs. Warnings are errors here."""
    for module, name in [(run, "run"), (shooting, "solve_in_time"), (shooting, "solve_rest")]:
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("The method ran."))


def advised_size(*arguments, wording):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(*arguments)
    (message,) = (str(warning.message) for warning in caught)
    assert re.search(wording, message) and "adapt(run, mesh)" in message
    return float(re.search(r"Cells of (\S+) ", message)[1])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_cell_that_is_advised_for_a_swing_holds_it(degree):
    coarse = soil(IntervalMesh(20, 0, 20), degree)
    size = advised_size(
        coarse, TimePeriodic(), DAY, wording="on 'left'.* depth of 0.12, .* 1 thick"
    )
    u = solve(soil(IntervalMesh(int(2 / size), 0, 2), degree), TimePeriodic(), DAY)
    x = np.linspace(0, 0.5, 101)
    exact = 283.15 + 7 * np.exp(-x / DEPTH) * np.cos(x / DEPTH)
    assert np.abs(u(0)(x) - exact).max() < 0.03 * 7


ROD = IntervalMesh(4, 0, 20)
SWINGS = {
    "ambient": (soil(ROD, 2, lambda V: RobinBC(V, 15, air, "left")), TimePeriodic(), DAY),
    "flux": (soil(ROD, 1, lambda V: NeumannBC(V, air, "left")), InitialValue(280), 9 * DAY),
    "record": (
        soil(IntervalMesh(20, 0, 20), 2, lambda V: DirichletBC(V, TimeSeries(HOURS, air(HOURS)))),
        InitialValue(lambda x: 283 + x[0]),
        365 * DAY,
    ),
    "narrow cells": (soil(RectangleMesh((0, 0), (20, 0.1), 4, 10)), TimePeriodic(), DAY),
    "box": (soil(BoxMesh((0, 0, 0), (3, 1, 1), 3, 1, 1), 1), TimePeriodic(), DAY),
    "radiation": (soil(ROD, 2, lambda V: RadiationBC(V, 0.9, air, "left")), TimePeriodic(), DAY),
    "wind": (soil(ROD, 2, lambda V: RobinBC(V, air, air, "left")), TimePeriodic(), DAY),
    "nonlinear": (soil(ROD, 2, diffusion=lambda u: u / 283), TimePeriodic(), DAY),
}


@pytest.mark.parametrize("name", SWINGS)
def test_a_swing_that_dies_in_one_cell_is_named_before_the_solve(name, no_method):
    with pytest.raises(AccuracyWarning, match=r"period of about 8\.64e\+04 .* depth of 0\.12"):
        solve(*SWINGS[name])


def test_a_swing_beside_a_source_of_time_is_found_in_the_solution():
    V = FunctionSpace(ROD, "P", 2)
    ground = DiffusionEquation(V, capacity=2e6, source=air, bcs=[DirichletBC(V, air, "left")])
    assert advised_size(ground, InitialValue(290), DAY, wording="dies within one cell") == 0.12


@pytest.mark.parametrize("degree", [1, 2])
def test_the_cell_that_is_advised_for_convection_ends_the_oscillation(degree):
    size = advised_size(channel(UnitIntervalMesh(20), degree), wording="Péclet number.* is 25\\.")
    w = solve(channel(UnitIntervalMesh(round(1 / size)), degree))
    assert w.values.max() < 1.01


SQUARE = UnitSquareMesh(12, 12)
FLOWS = {
    "outflow": (channel(SQUARE), InitialValue(lambda x: 1 - x[0]), 1),
    "front": (channel(SQUARE, 2, outlet=False), InitialValue(0), 0.5),
    "periodic": (channel(SQUARE, source=lambda t: np.sin(t)), TimePeriodic(), 2 * np.pi),
    "average": (channel(SQUARE), TimeAverage(lambda x: np.cos(np.pi * x[0] / 2) ** 2), 1),
    "quadrilaterals": (channel(skfem.MeshQuad().refined(3).with_defaults()), TimePeriodic(), 1),
    "no diffusion": (channel(SQUARE, 1, 0, outlet=False), InitialValue(0), 1),
    "nonlinear": (channel(SQUARE, 1, lambda u: 1e-3 * (1 + u**2)),),
}


@pytest.mark.parametrize("name", FLOWS)
def test_a_large_peclet_number_is_named_before_the_solve(name, no_method):
    with pytest.raises(AccuracyWarning, match="The cell Péclet number"):
        solve(*FLOWS[name])


def test_a_layer_that_forms_late_is_found_in_the_solution():
    V = FunctionSpace(UnitIntervalMesh(60), "P", 1)
    inlet = DirichletBC(V, TimeSeries([0, 8, 8.5, 12], [0, 0, 1, 1]), "left")
    bcs = [inlet, DirichletBC(V, 0, "right")]
    pipe = DiffusionEquation(V, diffusion=1e-3, velocity=[1], bcs=bcs)
    assert advised_size(pipe, InitialValue(0), 12, wording="Péclet") == 0.002


def wave(x, t):
    return np.exp(-4e-4 * np.pi**2 * t) * np.sin(2 * np.pi * (x[0] - t))


@pytest.mark.parametrize("ring", [False, True])
def test_a_smooth_wave_is_carried_in_silence_at_any_peclet_number(ring):
    V = FunctionSpace(UnitIntervalMesh(30), "P", 2)
    bc = PeriodicBC(V, "left", "right") if ring else DirichletBC(V, wave)
    pipe = DiffusionEquation(V, diffusion=1e-4, velocity=[1], bcs=[bc])
    u = solve(pipe, InitialValue(lambda x: wave(x, 0)), 1, tol=1e-5)
    assert errornorm(lambda x: wave(x, 1), u(1)) < 5e-3


def test_a_body_that_swings_with_its_boundary_gets_no_warning():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    bcs = [DirichletBC(V, lambda t: np.sin(t))]
    body = DiffusionEquation(V, diffusion=1e-6, source=lambda t: np.cos(t), bcs=bcs)
    assert solve(body, InitialValue(0), 20)(2)(0.4) == pytest.approx(np.sin(2))


def test_a_boundary_that_follows_the_initial_value_gets_no_warning():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
    rod = DiffusionEquation(V, bcs=[DirichletBC(V, lambda x, t: x[0] ** 2 + 2 * t)])
    u = solve(rod, InitialValue(lambda x: x[0] ** 2), 1e-3)
    assert u(1e-3).values == pytest.approx(interpolate(lambda x: x[0] ** 2 + 2e-3, V).values)


def test_cells_that_are_long_only_along_the_boundary_get_no_warning():
    u = solve(soil(RectangleMesh((0, 0), (1, 50), 12, 1)), TimePeriodic(), DAY, tol=1e-5)
    assert abs(u.harmonic()(0.1, 25)) == pytest.approx(7 * np.exp(-0.1 / DEPTH), rel=0.01)


@pytest.mark.parametrize("T", [1e-4, 1e-2, 10])
@pytest.mark.parametrize("kind", [NeumannBC, DirichletBC])
def test_a_short_pulse_is_named_whatever_the_end_time(no_method, kind, T):
    V = FunctionSpace(IntervalMesh(8, 0, 2e-3), "P", 2)
    pulse = TimeSeries([0, 3e-5, 3.2e-5, T], [300, 900, 300, 300], kind="step")
    if kind is NeumannBC:
        pulse = TimeSeries([0, 3e-5, 3.2e-5, T], [0, 1e8, 0, 0], kind="step")
    foil = DiffusionEquation(V, diffusion=1e-5, bcs=[kind(V, pulse, "left")])
    with pytest.raises(AccuracyWarning, match=r"too coarse .* period of about [4-8][.\d]*e-06"):
        solve(foil, InitialValue(300), T=T)


def test_a_short_pulse_is_found_in_the_solution():
    V = FunctionSpace(IntervalMesh(8, 0, 2e-3), "P", 2)
    pulse = TimeSeries([0, 3e-5, 3.2e-5, 10], [0, 1e8, 0, 0], kind="step")
    foil = DiffusionEquation(V, diffusion=1e-5, reaction=-1, bcs=[NeumannBC(V, pulse, "left")])
    with pytest.warns(AccuracyWarning, match="too coarse"):
        solve(foil, InitialValue(0), T=10)
