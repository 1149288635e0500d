"""The conductivity of a brick wall and its outer h, from one day of three thermocouples.

The wall is 0.3 m thick. Its inner face is held at 20 °C, and the air outside has a daily and a
half-daily wave. The readings come from the exact solution, with a noise that `infer` is not told.
Both guesses are ten times off. Residuals without a pattern show that the equation fits.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    IntervalMesh,
    RobinBC,
    Samples,
    TimePeriodic,
    Unknown,
    infer,
)

DAY = 86_400
THICKNESS = 0.3
CAPACITY = 1.5e6
CONDUCTIVITY = 0.8
TRANSFER = 18
WAVES = {1: -7 + 3j, 2: 1.5}  # the amplitude of the air for each number of periods in a day
DEPTHS = [0.0, 0.06, 0.15]


def air(t):
    return 6 + sum(size * np.exp(2j * np.pi * n * t / DAY) for n, size in WAVES.items()).real


def exact(x, t):
    resistance = 1 / TRANSFER + THICKNESS / CONDUCTIVITY
    u = 20 - (20 - 6) * (THICKNESS - x) / CONDUCTIVITY / resistance
    for n, size in WAVES.items():
        rate = 2j * np.pi * n / DAY
        root = np.sqrt(rate * CAPACITY / CONDUCTIVITY)
        face = np.sinh(root * THICKNESS) + CONDUCTIVITY / TRANSFER * root * np.cosh(
            root * THICKNESS
        )
        u = u + (size * np.sinh(root * (THICKNESS - x)) / face * np.exp(rate * t)).real
    return u


hours = np.arange(0, 24, 0.5)
x = np.repeat(DEPTHS, len(hours))
t = np.tile(3600 * hours, len(DEPTHS))
readings = np.random.default_rng(0).normal(exact(x, t), 0.15)

V = FunctionSpace(IntervalMesh(10, 0, THICKNESS), "P", 2)
k = Unknown(guess=8, positive=True)
h = Unknown(guess=1.8, positive=True)
bcs = [RobinBC(V, h, air, "left"), DirichletBC(V, 20, "right")]
wall = DiffusionEquation(V, diffusion=k, capacity=CAPACITY, bcs=bcs)
found = infer(wall, TimePeriodic(), Samples(x, readings, times=t), T=DAY)

correlation = found.covariance(k, h)[0, 1] / (found.std(k) * found.std(h))
print(f"k = {found[k]:.3f} ± {found.std(k):.3f} W/(m K), and is truly {CONDUCTIVITY}.")
print(f"h = {found[h]:.1f} ± {found.std(h):.1f} W/(m² K), and is truly {TRANSFER}.")
print(f"Their errors have the correlation {correlation:.2f}. The noise is {found.noise:.2f} K.")
assert abs(found[k] - CONDUCTIVITY) < 3 * found.std(k) < 0.1
assert abs(found[h] - TRANSFER) < 3 * found.std(h) < 3

figure = Figure(figsize=(10, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
fine = np.linspace(0, DAY, 97)
left.plot(fine / 3600, air(fine), "k:", label="air")
for depth in DEPTHS:
    (curve,) = left.plot(fine / 3600, found.solution.history.at(depth)(fine), label=f"{depth:g} m")
    left.plot(hours, readings[x == depth], ".", color=curve.get_color())
    right.plot(hours, found.residuals[x == depth], ".", color=curve.get_color())
right.axhspan(-2 * found.noise, 2 * found.noise, color="0.9", zorder=0)
left.set(xlabel="hour", ylabel="°C", title="readings and fit")
right.set(xlabel="hour", ylabel="K", title="residuals, and twice the estimated noise")
left.legend(ncols=2, loc="lower center")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/wall_calibration.png", dpi=80)
