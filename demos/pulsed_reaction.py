"""The periodic state of the reaction A + B → C in a membrane, under a pulsed supply of A.

    a_t = D a_xx − k a b,    b_t = D b_xx − k a b,    c_t = D c_xx + k a b

A enters on the left and B on the right, and each face washes the other two species away. The check
is independent of femnbvp: Chebyshev collocation, marched by SciPy until the cycles repeat.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

from femnbvp import (
    DirichletBC,
    FunctionSpace,
    TimePeriodic,
    UnitIntervalMesh,
    WeakEquation,
    solve,
)
from femnbvp.forms import Dt, TestFunctions, TrialFunctions, dot, dx, grad

DIFFUSION = 0.2
RATE = 20.0
YIELDS = np.array([-1, -1, 1])  # of A, B and C in one reaction


def supply(t):
    return 1 + np.sin(2 * np.pi * t)


V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
W = V * V * V
species = TrialFunctions(W)
reaction = RATE * species[0] * species[1]
F = sum(
    (Dt(c) * v + DIFFUSION * dot(grad(c), grad(v)) - gain * reaction * v) * dx
    for c, v, gain in zip(species, TestFunctions(W), YIELDS.tolist(), strict=True)
)
bcs = [DirichletBC(W, [supply, 0, 0], "left"), DirichletBC(W, [0, 1, 0], "right")]
u = solve(WeakEquation(W, F, bcs=bcs), TimePeriodic(), T=1, tol=1e-3)

# The check holds each species at Chebyshev points, which lie in [-1, 1] with x = (1 + node) / 2.
nodes = chebyshev.chebpts2(17)
to_series = np.linalg.inv(chebyshev.chebvander(nodes, 16))
second_derivative = chebyshev.chebval(nodes, chebyshev.chebder(to_series, 2, scl=2))


def rates(t, state):
    inside = state.reshape(3, -1)
    whole = np.column_stack([[supply(t), 0, 0], inside, [0, 1, 0]])
    spread = DIFFUSION * (whole @ second_derivative)[:, 1:-1]
    return (spread + np.outer(YIELDS, RATE * inside[0] * inside[1])).ravel()


times = np.linspace(0, 1, 11)
marched = solve_ivp(rates, (0, 8), np.zeros(45), "LSODA", 7 + times, rtol=1e-6, atol=1e-8)
expected = marched.y.reshape(3, 15, -1)
points = (1 + nodes[1:-1]) / 2
error = max(np.abs(u(t)(points) - expected[..., i]).max() for i, t in enumerate(times))
print(f"The concentrations are within {error:.1e} of the marched ones.")
assert error < 1e-3

figure = Figure(figsize=(8, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
u.sub(2).plot(left, label="concentration of C")
for i, name in enumerate("ABC"):
    u.sub(i).history.at(0.5).plot(right, label=name)
right.plot(times, expected[:, 7].T, "k.", label=["marched", "_nolegend_", "_nolegend_"])
right.set(xlabel="t", ylabel="concentration at x = 0.5")
right.legend(loc="upper left", bbox_to_anchor=(1, 1))
Path("out").mkdir(exist_ok=True)
figure.savefig("out/pulsed_reaction.png")
