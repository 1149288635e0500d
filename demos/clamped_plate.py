"""A clamped square plate that relaxes by u_t = −Δ²u, recovered from its mean deflection.

Whatever the average, the slowest mode is all that is left in the end. Wieners has enclosed its rate
between 1294.933940 and 1294.933988.
"""

import numpy as np
import skfem
import sympy as sp
from matplotlib.figure import Figure
from skfem.helpers import dd, ddot

from femnbvp import DirichletBC, FunctionSpace, TimeAverage, WeakEquation, solve

x, y = sp.symbols("x y")
T = 0.003
SLOWEST_RATE = 1294.93396


@skfem.BilinearForm
def bending(u, v, w):
    return ddot(dd(u), dd(v))


V = FunctionSpace(skfem.MeshQuad().refined(4), skfem.ElementQuadBFS())
plate = WeakEquation(V, bending, bcs=[DirichletBC(V, 0)])  # every dof of the edge, slopes too
u = solve(plate, TimeAverage((16 * x * (1 - x) * y * (1 - y)) ** 2), T)

earlier, later = u.probe(0.5, 0.5, times=[T - 0.001, T])
rate = np.log(earlier / later) / 0.001
print(f"The centre decays at the rate {rate:.3f}, off by {rate / SLOWEST_RATE - 1:.1e} of it.")
assert abs(rate / SLOWEST_RATE - 1) < 1e-4

u.write("out/clamped_plate.pvd", times=21, name="deflection")

figure = Figure(figsize=(9, 3.4), layout="constrained")
shape, decay = figure.subplots(1, 2)
X, Y = np.meshgrid(*[np.linspace(0, 1, 81)] * 2)
figure.colorbar(shape.contourf(X, Y, u(T)(X, Y), 16))
shape.set(title="The deflection at T: the slowest mode", xlabel="x", ylabel="y", aspect="equal")
times = np.linspace(0, T, 101)
decay.semilogy(1e3 * times, u.probe(0.5, 0.5, times=times), label="computed")
marks = times[::10]
decay.semilogy(1e3 * marks, later * np.exp(SLOWEST_RATE * (T - marks)), "o", label="Wieners' rate")
decay.set(title="The centre", xlabel="1000 t")
decay.legend()
figure.savefig("out/clamped_plate.png")
