"""A steel billet quenched in oil, as a body of revolution: how long its core stays hot.

The mesh is half of the cross-section, with x as the radius. The exact solution is the product of
the series for a long cylinder and for a slab.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

from femnbvp import DiffusionEquation, FunctionSpace, InitialValue, RectangleMesh, RobinBC, solve

RADIUS = 0.04  # m
HALF_LENGTH = 0.06  # m
CONDUCTIVITY = 30.0  # W/(m K)
CAPACITY = 4.7e6  # J/(m³ K)
H_OIL = 1500.0  # W/(m² K)
HOT = 850.0  # °C
OIL = 60.0  # °C
T = 300.0  # s

mesh = RectangleMesh((0, -HALF_LENGTH), (RADIUS, HALF_LENGTH), 12, 36)
V = FunctionSpace(mesh, "P", 2, axisymmetric=True)
# "The whole boundary" leaves out the axis.
billet = DiffusionEquation(
    V, diffusion=CONDUCTIVITY, capacity=CAPACITY, bcs=[RobinBC(V, H_OIL, OIL)]
)
u = solve(billet, InitialValue(HOT), T)

core = u.history.at(0, 0)
print(f"The core falls below 500 °C after {brentq(lambda t: core(t) - 500, 0, T):.1f} s.")
released = -u.history.flux().integral()
stored = CAPACITY * (HOT - u(T)).integral()
print(f"The oil takes up {released / 1e6:.4f} MJ, and the billet has lost {stored / 1e6:.4f} MJ.")
assert abs(released / stored - 1) < 1e-7


def exact_core(t):
    def decay(roots, length):
        return np.exp(-np.outer(t, (roots / length) ** 2) * CONDUCTIVITY / CAPACITY)

    biot = H_OIL * RADIUS / CONDUCTIVITY
    brackets = zip([0, *jn_zeros(1, 29)], jn_zeros(0, 30), strict=True)
    a = np.array([brentq(lambda z: z * j1(z) - biot * j0(z), *ends) for ends in brackets])
    biot = H_OIL * HALF_LENGTH / CONDUCTIVITY
    brackets = np.pi * (np.arange(30)[:, None] + [0, 0.5])
    b = np.array([brentq(lambda z: z * np.sin(z) - biot * np.cos(z), *ends) for ends in brackets])
    cylinder = decay(a, RADIUS) @ (2 * j1(a) / (a * (j0(a) ** 2 + j1(a) ** 2)))
    slab = decay(b, HALF_LENGTH) @ (4 * np.sin(b) / (2 * b + np.sin(2 * b)))
    return OIL + (HOT - OIL) * cylinder * slab


times = np.linspace(10, T, 30)
error = np.abs(core(times) - exact_core(times)).max()
print(f"The core is within {error:.1e} K of the exact series.")
assert error < 0.01

figure = Figure(figsize=(9, 4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[1, 2])
u(60).plot(ax=left, cmap="inferno", title="after 60 s", xlabel="r (m)", ylabel="z (m)", label="°C")
core.plot(ax=right, label="core")
u.history.min().plot(ax=right, label="coldest point")
right.plot(times, exact_core(times), "k.", label="core, exact")
right.set(xlabel="t (s)", ylabel="°C")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/quenched_billet.png", dpi=80)
