"""Histories under long, evenly spaced records, whose pieces are mixtures of a few."""

import numpy as np
import pytest

import femnbvp as fn
from femnbvp._methods.reduced.ode import ReducedSolution

RANDOM = np.random.default_rng(5)
DAYS = np.delete(np.arange(601), 250) / 24  # One reading is missing.
LEVELS = 293 + RANDOM.normal(size=len(DAYS))


def test_a_lagging_body_has_the_extremes_and_integrals_of_its_recurrence():
    rate = 40.0
    V = fn.FunctionSpace(fn.UnitIntervalMesh(3), "P", 1)
    source = fn.TimeSeries(DAYS, rate * LEVELS, kind="step")
    body = fn.DiffusionEquation(V, reaction=-rate, source=source)
    history = fn.solve(body, fn.InitialValue(293), DAYS[-1]).history.at(0.4)
    exact = [293.0]
    for level, width in zip(LEVELS, np.diff(DAYS), strict=False):
        exact.append(level + (exact[-1] - level) * np.exp(-rate * width))
    assert [history.min(), history.max()] == pytest.approx([min(exact), max(exact)], abs=1e-9)
    integral = LEVELS[:400] @ np.diff(DAYS[:401]) - (exact[400] - exact[0]) / rate
    assert history.integral(0, DAYS[400]) == pytest.approx(integral, abs=1e-9)


@pytest.mark.parametrize(("kind", "velocity"), [("step", None), ("linear", 0.5)])
def test_a_saved_solution_has_the_values_and_fluxes_from_few_samples(
    kind, velocity, tmp_path, monkeypatch
):
    V = fn.FunctionSpace(fn.UnitIntervalMesh(12), "P", 2)
    surface = fn.DirichletBC(V, fn.TimeSeries(DAYS, LEVELS, kind=kind), "left")
    wall = fn.DiffusionEquation(V, velocity=velocity, bcs=[surface])
    u = fn.solve(wall, fn.InitialValue(LEVELS[0]), DAYS[-1])
    times = np.sort(DAYS[:-1] + RANDOM.random(len(DAYS) - 1) ** 6 / 24)
    values = u.values(times)
    flux = u.history.flux("left")(times)

    samples = []
    plain = ReducedSolution.values
    monkeypatch.setattr(ReducedSolution, "values", lambda c, t: samples.append(t) or plain(c, t))
    u.save(tmp_path / "u.npz")
    # Sampling every piece would take some 400 values for each.
    assert sum(map(len, samples)) < 30 * len(DAYS)
    saved = fn.read_solution(tmp_path / "u.npz")
    assert np.abs(saved.values(times) - values).max() < 1e-10
    assert np.abs(saved.history.flux("left")(times) - flux).max() < 1e-10 * np.abs(flux).max()
