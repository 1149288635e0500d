"""Periodic states whose level is given, since the equation leaves it free."""

import numpy as np
import pytest
import sympy

import femnbvp as fb
from femnbvp import DiffusionEquation, IllPosedError, TimePeriodic, solve

x, t, w = sympy.symbols("x t u")
V = fb.FunctionSpace(fb.UnitIntervalMesh(4), "P", 2)
TURN = 2 * np.pi


@pytest.mark.slow
@pytest.mark.parametrize("k", [1e-3, 50])
@pytest.mark.parametrize("kind", ["fixed", "of time", "of state"])
def test_an_insulated_rod(kind, k):
    exact = 300 + x**2 * (1 + sympy.sin(t))
    diffusion = k * {"fixed": sympy.S.One, "of time": 2 + sympy.cos(t), "of state": w - 299}[kind]
    flux = diffusion.subs(w, exact) * exact.diff(x)
    source = sympy.expand(exact.diff(t) - flux.diff(x))
    bcs = [fb.NeumannBC(V, flux.subs(x, 1), "right")]
    rod = DiffusionEquation(V, diffusion=diffusion, source=source, bcs=bcs)
    tol = 1e-8 if kind == "fixed" else 1e-4
    u = solve(rod, TimePeriodic(mean=300 + 1 / 3), T=TURN, tol=tol)
    times = np.array([0, 2, TURN])
    assert u.probe(1.0, times=times) == pytest.approx(301 + np.sin(times), abs=5 * tol)


def test_pulses_in_and_a_steady_draw():
    pulses = fb.TimeSeries([0, 1], [4, 0], "step", period=4)
    bcs = [fb.NeumannBC(V, pulses, "left"), fb.NeumannBC(V, -1, "right")]
    u = solve(DiffusionEquation(V, capacity=2, bcs=bcs), TimePeriodic(mean=20), T=(1, 5))
    assert u.history.average()([1, 4, 5]) == pytest.approx([20.75, 19.25, 20.75])
    assert u.mean()(0.0) == pytest.approx(20.5)


def test_a_nonlinear_capacity():
    # The stored heat u²/2 follows sin t, so that u = √(4 + 2 sin t).
    angles = np.linspace(0, TURN, 64, endpoint=False)
    mean = np.sqrt(4 + 2 * np.sin(angles)).mean()
    body = DiffusionEquation(V, capacity=w, source=sympy.cos(t))
    u = solve(body, TimePeriodic(mean=mean), T=TURN)
    assert u(np.pi / 2)(0.3) == pytest.approx(np.sqrt(6), abs=1e-5)


def test_a_drift_shapes_the_free_mode():
    W = fb.FunctionSpace(fb.UnitIntervalMesh(16), "P", 2)
    u = solve(DiffusionEquation(W, drift=[1.0]), TimePeriodic(mean=np.e - 1), T=1)
    assert u(0.3)(1.0) == pytest.approx(np.e, abs=1e-5)


@pytest.mark.parametrize("diffusion", [1, 1 + w**2])
def test_errors(diffusion):
    cooled = DiffusionEquation(V, diffusion=diffusion, bcs=[fb.RobinBC(V, 1e-3, 0)])
    with pytest.raises(IllPosedError, match="fixes it already"):
        solve(cooled, TimePeriodic(mean=1), T=1)
    heated = DiffusionEquation(V, diffusion=diffusion, source=0.25 + sympy.sin(TURN * t))
    with pytest.raises(IllPosedError, match=r"does not balance: u changes by 0\.5 in each"):
        solve(heated, TimePeriodic(mean=1), T=2)


def test_what_does_not_take_a_mean():
    size = fb.Constant(1.0)
    body = DiffusionEquation(V, source=size * sympy.cos(t))
    with pytest.raises(fb.InputError, match="derivative does not take"):
        solve(body, TimePeriodic(mean=1), T=TURN).derivative(size)
    heated = DiffusionEquation(V, source=fb.Unknown())
    with pytest.raises(fb.InputError, match="infer does not take"):
        fb.infer(heated, TimePeriodic(mean=1), fb.Samples([0.5], [1.0]), T=1, noise=0.1)


def test_levels_that_one_mean_cannot_fix():
    with pytest.raises(IllPosedError, match="several free"):
        solve(fb.MatrixEquation(np.zeros((2, 2))), TimePeriodic(mean=1), T=1)
    radiating = DiffusionEquation(V, source=1, bcs=[fb.RadiationBC(V, 0.9, 300)])
    with pytest.raises(IllPosedError, match="fixes it already"):
        solve(radiating, TimePeriodic(mean=300), T=1)
