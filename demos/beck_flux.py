"""The heat flux into a slab, from a thermocouple on its far side: Beck's triangular flux.

This is the usual test of inverse heat conduction. The flux rises as t until 0.6 and falls to 0 at
1.2, and the insulated side of the unit slab is read every 0.06 with a noise of 0.0017. The readings
come from the exact series. The band widens at the end, as that heat has not reached the sensor.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    NeumannBC,
    Samples,
    UnitIntervalMesh,
    Unknown,
    infer,
)

NOISE = 0.0017


def under_a_ramp(t):
    """The far side, for the flux t from t = 0 on."""
    n = np.arange(1, 500)[:, None]
    t = np.maximum(t, 0)
    series = (-1.0) ** n * np.exp(-((n * np.pi) ** 2) * t) / (n * np.pi) ** 4
    return t**2 / 2 - t / 6 + 7 / 360 + 2 * series.sum(axis=0)


times = 0.06 * np.arange(1, 27)
exact = under_a_ramp(times) - 2 * under_a_ramp(times - 0.6) + under_a_ramp(times - 1.2)
readings = np.random.default_rng(0).normal(exact, NOISE)

V = FunctionSpace(UnitIntervalMesh(16), "P", 2)
flux = Unknown("t")
slab = DiffusionEquation(V, bcs=[NeumannBC(V, flux, "left")])
found = infer(slab, InitialValue(0), Samples([1.0], readings, times=times), T=1.56, noise=NOISE)

t = np.linspace(0, 1.56, 157)
triangle = np.interp(t, [0, 0.6, 1.2], [0, 0.6, 0])
errors = found[flux](t) - triangle
error = np.linalg.norm(errors) / np.linalg.norm(triangle)
held = np.mean(abs(errors) < 2 * found.std(flux)(t))
print(f"The flux is right to {error:.1%}, and within its band for {held:.0%} of the time.")
print(f"The heat that went in is {found[flux].integral():.3f}, of 0.36.")
assert error < 0.06
assert held > 0.85

figure = Figure(figsize=(10, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(times, readings, "k.", label="readings")
left.plot(t, found.solution.history.at(1.0)(t), label="fit")
left.set(xlabel="t", ylabel="u on the far side")
found[flux].plot(right, label="inferred")
right.plot(t, triangle, "k--", label="true")
right.set(ylabel="flux")
for axes in left, right:
    axes.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/beck_flux.png", dpi=80)
