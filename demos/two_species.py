"""Two species that diffuse and react in a closed square, recovered from their time averages.

    a_t = 0.1 Δa − a − 3b,    b_t = 0.02 Δb + 2a − 0.5b

A cosine mode keeps its shape, so that its two amplitudes follow a 2 × 2 system.
"""

import numpy as np
import skfem
import sympy as sp
from matplotlib.figure import Figure
from scipy.linalg import expm
from skfem.helpers import dot, grad

from femnbvp import FunctionSpace, TimeAverage, UnitSquareMesh, WeakEquation, errornorm, solve

x, y = sp.symbols("x y")
T = 1.0
DIFFUSION = np.array([0.1, 0.02])
REACTION = np.array([[-1, -3], [2, -0.5]])


@skfem.BilinearForm
def transport_and_reaction(a, b, v, q, w):
    species = (a, b)
    tests = (v, q)
    diffusion = sum(DIFFUSION[i] * dot(grad(species[i]), grad(tests[i])) for i in (0, 1))
    return diffusion - sum(REACTION[i, j] * species[j] * tests[i] for i in (0, 1) for j in (0, 1))


def fields(amplitudes):
    return [amplitude * sp.cos(sp.pi * x) * sp.cos(sp.pi * y) for amplitude in amplitudes]


rates = REACTION - 2 * np.pi**2 * np.diag(DIFFUSION)
start = np.array([1.0, 0.3])
mean = np.linalg.solve(T * rates, expm(T * rates) @ start - start)

V = FunctionSpace(UnitSquareMesh(16, 16), skfem.ElementTriP2() * skfem.ElementTriP2())
u = solve(WeakEquation(V, transport_and_reaction), TimeAverage(fields(mean)), T)

for t in (0, T / 2, T):
    error = errornorm(fields(expm(t * rates) @ start), u(t))
    print(f"t = {t:.1f}: the L2 error of both species is {error:.1e}")
    assert error < 2e-4

u.write("out/two_species.pvd", times=21, name="concentration")

figure = Figure(figsize=(6, 3.4), layout="constrained")
axes = figure.subplots()
times = np.linspace(0, T, 101)
axes.plot(times, u.probe(0, 0, times=times), label=["a", "b"])
exact = [expm(t * rates) @ start for t in times[::10]]
axes.plot(times[::10], exact, "k.", label=["exact", "_nolegend_"])
axes.set(xlabel="t", ylabel="amplitude")
axes.legend()
figure.savefig("out/two_species.png")
