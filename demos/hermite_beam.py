"""A supported beam that relaxes by u_t = −u_xxxx, recovered from its mean deflection."""

import numpy as np
import skfem
import sympy as sp
from matplotlib.figure import Figure
from skfem.helpers import dd, ddot

from femnbvp import (
    DirichletBC,
    FunctionSpace,
    TimeAverage,
    UnitIntervalMesh,
    WeakEquation,
    errornorm,
    solve,
)

x = sp.Symbol("x")
T = 0.002
modes = {(k * sp.pi) ** 4: amplitude * sp.sin(k * sp.pi * x) for k, amplitude in [(1, 1), (2, 0.5)]}
initial = sum(modes.values())
average = sum((1 - sp.exp(-decay * T)) / (decay * T) * mode for decay, mode in modes.items())


@skfem.BilinearForm
def bending(u, v, w):
    return ddot(dd(u), dd(v))


sizes = [8, 16, 32]
errors = []
for cells in sizes:
    V = FunctionSpace(UnitIntervalMesh(cells), skfem.ElementLineHermite())
    supports = DirichletBC(V, 0, dofs="u")  # the slopes stay free
    u = solve(WeakEquation(V, bending, bcs=[supports]), TimeAverage(average), T)
    errors.append(errornorm(initial, u(0)))
    print(f"{cells:2} cells: the L2 error of u(0) is {errors[-1]:.1e}")

order = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
print(f"It falls at order {order:.1f}.")
assert order > 3.8
assert errors[-1] < 1e-5

u.write("out/hermite_beam.pvd", times=21, name="deflection")

figure = Figure(figsize=(9, 3.4), layout="constrained")
shapes, convergence = figure.subplots(1, 2)
along = np.linspace(0, 1, 201)
shapes.plot(along, u.mean()(along), "k--", label="given: the mean")
for t in (0, T / 4, T):
    shapes.plot(along, u(t)(along), label=f"t = {t:g}")
shapes.set(xlabel="x", ylabel="deflection")
shapes.legend()
convergence.loglog(sizes, errors, "o-")
convergence.set(title=f"Order {order:.1f}", xlabel="cells", ylabel="L2 error of u(0)")
convergence.set_xticks(sizes, map(str, sizes))
convergence.set_xticks([], minor=True)
figure.savefig("out/hermite_beam.png")
