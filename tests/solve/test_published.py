"""Benchmarks from standards and textbooks, against values from their closed-form solutions."""

import numpy as np
import pytest
import skfem
import sympy as sp
from scipy.special import erfc

import femnbvp as fn

t = sp.Symbol("t")
DAY = 86400.0


def line(cells, length):
    return fn.FunctionSpace(fn.IntervalMesh(cells, 0, length), "P", 2)


def harmonic(values):
    """The complex amplitude of one period of samples, without its end point."""
    return 2 * np.fft.fft(values)[1] / len(values)


@pytest.mark.parametrize(
    ("condition", "T", "expected"),
    [(fn.InitialValue(0), 32, 36.603116), (fn.TimePeriodic(), 80, 29.383864)],
)
def test_nafems_t3(condition, T, expected):
    V = line(50, 0.1)
    bcs = [fn.DirichletBC(V, 0, "left"), fn.DirichletBC(V, 100 * sp.sin(sp.pi * t / 40), "right")]
    bar = fn.DiffusionEquation(V, diffusion=35, capacity=7200 * 440.5, bcs=bcs)
    assert fn.solve(bar, condition, T)(32)(0.08) == pytest.approx(expected, rel=1e-4)


def test_nafems_t4():
    # Graded towards the corner where the fixed edge meets the cooled one.
    s = np.linspace(0, 1, 31) ** 2
    V = fn.FunctionSpace(skfem.MeshQuad.init_tensor(0.6 * (1 - s[::-1]), s), "P", 2)
    cooled = [
        fn.RobinBC(V, 750, 0, edge)
        for edge in (lambda x: x[0] > 0.6 - 1e-9, lambda x: x[1] > 1 - 1e-9)
    ]
    plate = fn.DiffusionEquation(
        V, diffusion=52, bcs=[fn.DirichletBC(V, 100, lambda x: x[1] < 1e-9), *cooled]
    )
    u = fn.solve(plate, fn.TimePeriodic(), 1)
    assert u.probe(0.6, 0.2, times=3) == pytest.approx(18.253757, rel=1e-4)


def test_iso_13786_wall():
    V, times, swing = line(40, 0.2), np.arange(24) * 3600.0, sp.cos(2 * sp.pi * t / DAY)

    def inflows(inside, outside):
        bcs = [fn.RobinBC(V, 1 / 0.13, inside, "left"), fn.RobinBC(V, 1 / 0.04, outside, "right")]
        u = fn.solve(
            fn.DiffusionEquation(V, diffusion=1.8, capacity=2.4e6, bcs=bcs), fn.TimePeriodic(), DAY
        )
        return [harmonic(u.flux(side, times=times)) for side in ("left", "right")]

    through, outer = inflows(0, swing)
    assert abs(through) == pytest.approx(1.827071, rel=1e-4)
    assert -np.angle(-through) * 24 / (2 * np.pi) == pytest.approx(5.675689, rel=1e-4)
    assert abs(outer) == pytest.approx(11.59, abs=0.005)
    assert abs(inflows(swing, 0)[0]) == pytest.approx(5.70, abs=0.005)


def test_soil_wave():
    V = line(150, 1.5)
    surface = fn.DirichletBC(V, lambda t: 7 * np.sin(2 * np.pi * t / DAY), "left")
    u = fn.solve(fn.DiffusionEquation(V, diffusion=0.5e-6, bcs=[surface]), fn.TimePeriodic(), DAY)
    amplitude = abs(harmonic(u.probe(0.1, times=25)[:-1]))
    assert amplitude == pytest.approx(2.98362, rel=1e-4)
    assert 0.1 / np.log(7 / amplitude) == pytest.approx(0.117265, rel=1e-4)


def test_ogata_banks():
    V, D, v, T = line(300, 60), 1.1e-6, 1.5e-6, 100 * DAY
    column = fn.DiffusionEquation(
        V, diffusion=D, velocity=[v], bcs=[fn.DirichletBC(V, 330, "left")]
    )
    u = fn.solve(column, fn.InitialValue(300), T)
    assert u(T)(10) == pytest.approx(324.288008, rel=1e-6)
    x, time = np.linspace(0, 20, 9), T / 3
    front = [erfc((x + sign * v * time) / np.sqrt(4 * D * time)) for sign in (-1, 1)]
    assert u(time)(x) == pytest.approx(
        300 + 15 * (front[0] + np.exp(v * x / D) * front[1]), abs=1e-3
    )
