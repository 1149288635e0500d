"""Eddy currents in a copper bar that lies in air, across a magnetic field of 50 Hz.

    σ A_t = ΔA / μ

A is the vector potential along the bar. Air has σ = 0, so the form has a time derivative only in
the copper. The exact solution is a Bessel function in the bar, and a dipole's field outside it.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.special import jv

from femnbvp import DirichletBC, FunctionSpace, TimePeriodic, WeakEquation, solve
from femnbvp.forms import Dt, TestFunction, TrialFunction, dot, dx, grad

RADIUS = 0.03  # m, which is 3.2 skin depths
OUTER = 2 * RADIUS
SIGMA = 5.8e7  # S/m
MU = 4e-7 * np.pi  # H/m
OMEGA = 2 * np.pi * 50
FIELD = 0.1  # T

# Each concentric square of a mesh is bent into a circle, so that curved cells follow the bar.
ticks = np.linspace(-OUTER, OUTER, 25)
square = skfem.MeshQuad2.from_mesh(skfem.MeshQuad.init_tensor(ticks, ticks))
nodes = square.doflocs
shrinkage = np.abs(nodes).max(axis=0) / np.maximum(np.hypot(*nodes), 1e-12)
mesh = replace(square, doflocs=nodes * shrinkage)
mesh = mesh.with_subdomains({"copper": lambda x: np.hypot(*x) < RADIUS})

V = FunctionSpace(mesh, "P", 2)
A = TrialFunction(V)
v = TestFunction(V)
F = SIGMA * Dt(A) * v * dx("copper") + dot(grad(A), grad(v)) / MU * dx
applied = DirichletBC(V, lambda x, t: FIELD * x[1] * np.cos(OMEGA * t))
potential = solve(WeakEquation(V, F, bcs=[applied]), TimePeriodic(), T=2 * np.pi / OMEGA)

# The exact amplitude on the y axis is continuous, with its slope, at the surface of the bar.
k = np.sqrt(-1j * OMEGA * MU * SIGMA)
dipole = RADIUS**2 * jv(2, k * RADIUS) / jv(0, k * RADIUS)
uniform = FIELD / (1 + dipole / OUTER**2)
y = np.linspace(0, OUTER, 61)[1:]
inside = 2 * jv(1, k * y) / (k * jv(0, k * RADIUS))
exact = uniform * np.where(y < RADIUS, inside, y + dipole / y)

amplitude = potential.harmonic(1)(0, y)
error = np.abs(amplitude - exact).max() / np.abs(exact).max()
print(f"The complex amplitude of A is within {error:.1e} of the exact one.")
assert error < 1e-3

figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
potential(0).plot(left, cmap="RdBu_r", levels=24, label="A, Wb/m", title="Field lines at t = 0")
angles = np.linspace(0, 2 * np.pi, 100)
left.plot(RADIUS * np.cos(angles), RADIUS * np.sin(angles), "k", linewidth=1)
left.set_xticks([-OUTER, 0, OUTER])
right.axvspan(0, 1e3 * RADIUS, color="0.92", label="copper")
for part, name in ((np.real, "in phase"), (np.imag, "in quadrature")):
    right.plot(1e3 * y, 1e3 * part(amplitude), label=name)
    right.plot(1e3 * y[::5], 1e3 * part(exact[::5]), "k.")
right.set(xlabel="y, mm", ylabel="A, mWb/m", title="Dots are exact")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/eddy_currents.png")
