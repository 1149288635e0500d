"""Periods that are not T, and pulses that are far shorter than T."""

import numpy as np
import pytest
import sympy as sp

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    TimePeriodic,
    UnitIntervalMesh,
    UnitSquareMesh,
    solve,
)

x, t = sp.symbols("x t")
ROD = FunctionSpace(UnitIntervalMesh(2), "P", 1)


def periodic_mean(source, T):
    """That of u, which is that of the source."""
    rod = DiffusionEquation(ROD, reaction=-1, source=source)
    return solve(rod, TimePeriodic(), T, tol=1e-4).mean().average()


@pytest.mark.parametrize(
    ("source", "T"),
    [
        (10 + 8 * sp.cos(2 * sp.pi * t / 86400), 24),
        (lambda t: 283 + 8 * np.sin(2 * np.pi * t / 31_536_000), 1),
        (lambda t: np.sin(t), 3 * np.pi),
        (lambda t: 1.0 * (t % 7 < 3), 12),
        (lambda x, t: np.cos(x[0] - t), 1),
    ],
)
def test_another_period_is_pointed_out(source, T):
    with pytest.warns(AccuracyWarning, match="does not have the period T"):
        periodic_mean(source, T)


@pytest.mark.parametrize(
    ("source", "mean"),
    [
        (t, 0.5),
        (sp.exp(-t), 1 - np.exp(-1)),
        (sp.log(1 + t), 2 * np.log(2) - 1),
        (sp.sin(sp.pi * t), 2 / np.pi),
        (t + sp.cos(2 * sp.pi * t), 0.5),
        (1 + sp.sin(2 * sp.pi * t * 365 / 365.25), 1),
        (lambda t: np.sin(t % 1), 1 - np.cos(1)),
        (lambda t: 1.0 * (t < 0.3), 0.3),
        (lambda t: [2, 4, 4][int(2 * t)], 3),
    ],
)
def test_any_other_course_is_one_period(source, mean):
    assert periodic_mean(source, 1) == pytest.approx(mean, rel=1e-4)


def gaussian(centre, width):
    return sp.exp(-((t - centre) ** 2) / width**2) / (np.sqrt(np.pi) * width)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "energy"),
    [
        (gaussian(0.005, 1e-7), 1),
        (gaussian(0.5, 1e-6) + gaussian(0.7, 1e-4) + sp.sin(t), 3 - np.cos(1)),
        (sp.sech((t - 0.3) / 1e-6) ** 2 / 2e-6, 1),
        (sp.Piecewise((1e6, sp.Mod(t, 0.4) > 0.4 - 1e-6), (0, True)), 2),
        (sp.exp(-x - (t - 0.3) ** 2 / 1e-12) / np.sqrt(1e-12 * np.pi), 1 - np.exp(-1)),
        (lambda t: 1e3 * (0.6123 < t < 0.6133), 1),
    ],
)
def test_a_short_pulse_keeps_its_energy(source, energy):
    u = solve(DiffusionEquation(ROD, source=source), InitialValue(0), 1, tol=1e-6)
    assert u(1).integral() == pytest.approx(energy, rel=1e-6)


def test_a_short_pulse_in_one_square_of_a_large_mesh():
    def source(x, t):
        square = (abs(x[0] - 0.3375) < 0.0125) & (abs(x[1] - 0.6125) < 0.0125)
        return 2 * t + 1.6e6 * square * (0.6123 < t < 0.6133)

    V = FunctionSpace(UnitSquareMesh(40, 40), "P", 1)
    u = solve(DiffusionEquation(V, source=source), InitialValue(0), 1, tol=1e-4)
    assert u(1).integral() == pytest.approx(2, rel=1e-4)
