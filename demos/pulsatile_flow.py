"""Stokes flow through a pipe whose inlet pressure is switched on and off.

    w_t = ν Δw − ∇p,    div w = 0

The pressure has no time derivative, and jumps with the inlet's. The exact velocity is Womersley's,
summed here over the pipe's Bessel modes, and the exact pressure falls linearly along the pipe.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import j0, j1, jn_zeros

from femnbvp import (
    DirichletBC,
    FunctionSpace,
    RectangleMesh,
    TimePeriodic,
    TimeSeries,
    VectorFunctionSpace,
    WeakEquation,
    solve,
)
from femnbvp.forms import (
    Dt,
    Expression,
    SpatialCoordinate,
    TestFunctions,
    TrialFunctions,
    div,
    dot,
    ds,
    dx,
    grad,
    inner,
)

VISCOSITY = 0.1  # The radius and the period are 1, so the Womersley number is 7.9.
LENGTH = 0.5
GRADIENT = 4.0  # of the pressure, in the first half of each period

mesh = RectangleMesh((0, 0), (1, LENGTH), 16, 4)
V = VectorFunctionSpace(mesh, "P", 2, axisymmetric=True)
W = V * FunctionSpace(mesh, "P", 1, axisymmetric=True)
w, p = TrialFunctions(W)
v, q = TestFunctions(W)
r = SpatialCoordinate(W)[0]
inlet = Expression(TimeSeries([0, 0.5, 1], [GRADIENT * LENGTH, 0, 0], kind="step"), W)


def divergence(field):
    """UFL's operators are those of the plane, so a body of revolution adds terms in 1 / r."""
    return div(field) + field[0] / r


friction = VISCOSITY * (inner(grad(w), grad(v)) + w[0] * v[0] / r**2)
F = (dot(Dt(w), v) + friction - p * divergence(v) - q * divergence(w)) * dx
F -= inlet * v[1] * ds("bottom")
bcs = [DirichletBC(W.sub(0), 0, "right"), DirichletBC(W.sub(0).sub(0), 0, "left")]
flow = solve(WeakEquation(W, F, bcs=bcs), TimePeriodic(), T=1)
axial = flow.sub(0).sub(1)
pressure = flow.sub(1)


def exact(radii, t):
    """Each mode relaxes towards its share of Poiseuille's flow, and then towards rest."""
    zeros = jn_zeros(0, 200)
    decay = VISCOSITY * zeros**2
    steady = 2 * GRADIENT / (zeros * j1(zeros) * decay)
    remainder = np.exp(-decay * (t % 0.5)) / (1 + np.exp(-decay / 2))
    return j0(np.outer(radii, zeros)) @ (steady * (1 - remainder if t < 0.5 else remainder))


figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
radii = np.linspace(0, 1, 81)
for t in (0.05, 0.45, 0.7):
    velocity = axial(t)(radii, LENGTH / 2)
    error = np.abs(velocity - exact(radii, t)).max() / velocity.max()
    middle = pressure(t)(0.5, LENGTH / 2)
    print(f"t = {t}: the velocity is within {error:.1e}, and halfway p = {middle:.5f}")
    assert error < 1e-3
    assert abs(middle - (GRADIENT * LENGTH / 2 if t < 0.5 else 0)) < 1e-3
    left.plot(radii, velocity, label=f"t = {t}")
    left.plot(radii[::8], exact(radii[::8], t), "k.")
left.set(xlabel="r", ylabel="axial velocity", title="Dots are exact")
left.legend()
axial.history.average("top").plot(right, label="mean velocity")
pressure.history.at(0.5, LENGTH / 2).plot(right, label="pressure halfway", xlabel="t", ylabel="")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/pulsatile_flow.png")
