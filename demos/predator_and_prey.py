"""Predators and their prey along a shore, recovered from the season's average of each.

    a_t = 0.02 a_xx + a (1 − b),    b_t = 0.05 b_xx + b (a − 1)

The averages come from an independent solution, by cosine collocation and SciPy's integrator.
femnbvp sees only those two profiles, and finds the whole season, with the populations at its start.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from femnbvp import FunctionSpace, TimeAverage, UnitIntervalMesh, WeakEquation, solve
from femnbvp.forms import Dt, TestFunctions, TrialFunctions, dot, dx, grad

T = 1.0
DIFFUSION = np.array([0.02, 0.05])

points = np.linspace(0, 1, 17)
waves = np.pi * np.arange(17)
cosines = np.cos(np.outer(waves, points))
to_series = np.linalg.inv(cosines)
second_derivative = to_series * -(waves**2) @ cosines


def rates(t, state):
    """The state holds both populations, and then their running averages."""
    prey, predators = populations = state.reshape(4, -1)[:2]
    spread = DIFFUSION[:, None] * populations @ second_derivative
    growth = [prey * (1 - predators), predators * (prey - 1)]
    return np.concatenate([spread + growth, populations / T]).ravel()


def profile(values):
    return lambda x: np.cos(x[0][..., None] * waves) @ (values @ to_series)


start = np.array([1.5 + np.cos(np.pi * points), 0.6 + 0.4 * np.cos(2 * np.pi * points)])
season = solve_ivp(rates, (0, T), np.append(start, 0 * start), rtol=1e-10, atol=1e-12)
end, averages = season.y[:, -1].reshape(2, 2, -1)

V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
W = V * V
a, b = TrialFunctions(W)
v, q = TestFunctions(W)
F = (Dt(a) * v + DIFFUSION[0] * dot(grad(a), grad(v)) - a * (1 - b) * v) * dx
F += (Dt(b) * q + DIFFUSION[1] * dot(grad(b), grad(q)) - b * (a - 1) * q) * dx
u = solve(WeakEquation(W, F), TimeAverage([profile(mean) for mean in averages]), T, tol=1e-3)

for t, expected in ((0, start), (T, end)):
    error = np.abs(u(t)(points) - expected).max()
    print(f"t = {t:.0f}: both populations are within {error:.1e}")
    assert error < 1e-3

figure = Figure(figsize=(8, 3.2), layout="constrained")
x = np.linspace(0, 1, 101)
for i, axes in enumerate(figure.subplots(1, 2)):
    axes.plot(x, profile(averages[i])([x]), "--", color="0.5", label="given average")
    axes.plot(x, u.sub(i)(0)(x), label="found at t = 0")
    axes.plot(x, u.sub(i)(T)(x), label="found at t = T")
    axes.plot(points, np.transpose([start[i], end[i]]), "k.", label=["true", "_nolegend_"])
    axes.set(xlabel="x", title=("Prey", "Predators")[i])
figure.axes[0].legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/predator_and_prey.png")
