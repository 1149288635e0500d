"""What a result gives does not depend on anything that changes after its solve."""

import dataclasses
import functools
import random
import types

import numpy as np
import pytest
from scipy.interpolate import interp1d

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    NeumannBC,
    RobinBC,
    Samples,
    TimePeriodic,
    TimeSeries,
    UnitIntervalMesh,
    UnitSquareMesh,
    Unknown,
    infer,
    read_solution,
    solve,
)

V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
ENDS = [DirichletBC(V, 0, "left"), DirichletBC(V, 1, "right")]
SCALE = 2.0


def scaled(u):
    return SCALE * (1 + u)


@dataclasses.dataclass(slots=True)
class Steel:
    scale: float = 2.0

    @property
    def k0(self):
        return self.scale

    def k(self, u):
        return self.k0 * (1 + u)


class Material:
    def __call__(self, u):
        return self.law(u)

    def law(self, u):
        return scaled(u)


def laws(patch):
    """For each way to write k = 2 (1 + u): the callable, and a change that it would see."""
    steel = Steel()
    array = np.array([2.0])
    nested = {"steel": [2.0]}
    settings = types.ModuleType("settings")
    settings.k0 = 2.0
    constants = type("Constants", (), {"k0": 2.0})
    table = interp1d([-1, 2], [0.0, 6.0])
    change_global = functools.partial(patch.setitem, globals(), "SCALE", 9.0)
    return {
        "global": (lambda u: scaled(u), change_global),
        "object": (Material(), change_global),
        "method": (steel.k, lambda: setattr(steel, "scale", 9.0)),
        "default": (lambda u, a=array: a[0] * (1 + u), lambda: array.fill(9)),
        "partial": (functools.partial(lambda a, u: a[0] * (1 + u), array), lambda: array.fill(9)),
        "dict": (lambda u: nested["steel"][0] * (1 + u), nested["steel"].clear),
        "module": (lambda u: settings.k0 * (1 + u), lambda: setattr(settings, "k0", 9.0)),
        "class": (lambda u: constants.k0 * (1 + u), lambda: setattr(constants, "k0", 9.0)),
        "table": (lambda u: table(u), lambda: table.y.fill(9)),
    }


@pytest.mark.parametrize("kind", laws(pytest.MonkeyPatch()))
def test_fluxes_are_those_of_the_law_that_was_solved(kind, monkeypatch, tmp_path):
    law, change = laws(monkeypatch)[kind]
    w = solve(DiffusionEquation(V, diffusion=law, bcs=ENDS))
    change()
    for state in w, read_solution(w.save(tmp_path / "w")):  # The flux is ∫ k du = 3 throughout.
        assert state.flux("right") == pytest.approx(3, rel=1e-4)
        assert state.flux_density().integral() == pytest.approx(-3, rel=1e-4)


def test_a_surface_law_is_kept_through_time():
    h = [2.0]
    bcs = [RobinBC(V, lambda u: h[0] * (1 + u), 1, "left")]
    u = solve(DiffusionEquation(V, bcs=bcs), InitialValue(0), T=0.2, tol=1e-3)
    h[0] = 50.0
    assert u.history.flux("left").integral() == pytest.approx(u(0.2).integral(), rel=1e-3)


def test_a_diffusion_of_x_stays_as_it_was_declared():
    square = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
    k0 = [2.0]
    bcs = [DirichletBC(square, lambda x: x[0])]
    w = solve(DiffusionEquation(square, diffusion=lambda x: k0[0] * (1 + x[1]), bcs=bcs))
    k0[0] = 9.0
    assert [w.flux("right"), w.flux("top")] == pytest.approx([3, 0], abs=1e-9)
    assert w.flux_density()(0.3, 0.6) == pytest.approx([-3.2, 0], abs=1e-9)


def test_a_change_that_no_copy_keeps_out_is_named():
    source = random.Random(1)

    def law(u):
        return source.getstate()[1][-1] * (1 + u)

    source.getstate = functools.lru_cache(source.getstate)
    w = solve(DiffusionEquation(V, diffusion=law, bcs=ENDS))
    source.random()
    source.getstate.cache_clear()
    assert w.flux("right") == pytest.approx(1.5 * 624, rel=1e-4)
    with pytest.warns(AccuracyWarning, match="other values than it did in the solve"):
        w.flux_density()


def test_a_steady_state_saves_the_values_that_it_shows(tmp_path):
    w = solve(DiffusionEquation(V, bcs=ENDS))
    w.values[:] = 32 + 1.8 * w.values
    again = read_solution(w.save(tmp_path / "w"))
    assert [again(0.5), again.flux("right")] == pytest.approx([32.9, 1])


@pytest.mark.parametrize("level", [3, 7, 18, 290.5, 1200])
def test_a_uniform_solution_with_a_law_of_u_is_read_back(level, tmp_path):
    equation = DiffusionEquation(V, diffusion=lambda u: 40 - u / 50, bcs=[RobinBC(V, 5, level)])
    again = read_solution(solve(equation, InitialValue(level), T=1).save(tmp_path / "u"))
    assert again.flux_density(1)(0.3) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("kind", ["step", "linear"])
def test_a_flux_that_drives_a_solve_delivers_its_heat_or_says_so(kind):
    wall = DirichletBC(V, TimeSeries([0, 1, 20], [0, 2, 2], kind=kind), "left")
    inflow = solve(DiffusionEquation(V, bcs=[wall]), InitialValue(0), T=20).history.flux("left")
    tank = DiffusionEquation(V, bcs=[NeumannBC(V, inflow, "left")])
    if kind == "step":
        with pytest.warns(AccuracyWarning, match="in the instant t = 1,"):
            solve(tank, InitialValue(0), T=20)
    else:
        assert solve(tank, InitialValue(0), T=20)(20).integral() == pytest.approx(2, rel=1e-6)


def test_a_periodic_history_names_another_period():
    equation = DiffusionEquation(V, reaction=-1, source=lambda t: np.cos(2 * np.pi * t))
    wave = solve(equation, TimePeriodic(), T=2).history.average()
    driven = DiffusionEquation(V, reaction=-1, source=wave)
    for T in 1, 3, 4:
        assert solve(driven, TimePeriodic(), T=T).mean()(0.5) == pytest.approx(0, abs=1e-7)
    with pytest.warns(AccuracyWarning, match="period 2, and does not have the period T = 2.5"):
        solve(driven, TimePeriodic(), T=2.5)
    with pytest.raises(ValueError, match="would repeat 500,000,000 times"):
        solve(driven, InitialValue(0), T=1e9)


@pytest.mark.parametrize(("varies", "count"), [("x", 250_001), ("t", 25_001)])
def test_too_many_readings_are_refused_at_once(varies, count):
    samples = Samples([0.5], np.ones(count), times=np.linspace(0, 1, count))
    with pytest.raises(ValueError, match=f"limit is {count - 1:,}"):
        infer(DiffusionEquation(V, source=Unknown(varies)), InitialValue(0), samples, T=1)


def test_slips_in_the_times_of_a_result_are_refused():
    square = FunctionSpace(UnitSquareMesh(1, 1), "P", 1)
    u = solve(DiffusionEquation(square), InitialValue(0), T=1)
    with pytest.raises(ValueError, match="at most 300 times"):
        u.plot(times=5000)
    with pytest.raises(ValueError, match="duration"):
        u.values(np.timedelta64(3, "s"))
