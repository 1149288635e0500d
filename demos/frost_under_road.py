"""Frost under a road, year after year: how far latent heat holds it back.

The soil conducts better when it is frozen, and the surface meets the wind and the sky. No heat
leaves at the bottom, so the yearly mean of Kirchhoff's ∫ conductivity du is exactly the same at
every depth, although that of the temperature is not.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    IntervalMesh,
    PhaseChange,
    RadiationBC,
    RobinBC,
    TimePeriodic,
    TimeSeries,
    solve,
)

DAY = 86400
ZERO = 273.15
YEAR = 365 * DAY
# An invented northern climate, month by month from July.
months = np.linspace(0, YEAR, 13)
air = TimeSeries(months, ZERO + np.array([21, 20, 15, 9, 2, -4, -7, -6, -1, 7, 14, 19, 21]))
sky = TimeSeries(months, air(months) - 6)
wind = TimeSeries(months, [10, 10, 12, 14, 16, 18, 18, 17, 15, 13, 11, 10, 10])  # W/(m² K)

mesh = IntervalMesh(20, 0, 1)
mesh = type(mesh)(-8 * mesh.p**2, mesh.t).with_boundaries({"top": lambda x: x[0] == 0})
V = FunctionSpace(mesh, "P", 1)
heights = np.linspace(-3, 0, 301)
times = np.linspace(0, YEAR, 366)


def celsius(capacity):
    ground = DiffusionEquation(
        V,
        diffusion=lambda u: np.where(u < ZERO, 2.2, 1.4),
        capacity=capacity,
        bcs=[RobinBC(V, wind, air, "top"), RadiationBC(V, 0.9, sky, "top")],
    )
    u = solve(ground, TimePeriodic(), T=YEAR, tol=5e-3)
    return np.array([u(t)(heights) for t in times]) - ZERO


moist = celsius(PhaseChange(2.5e6, latent=1e8, melting=ZERO, width=0.5))
dry = celsius(2.5e6)
for name, values in {"With": moist, "Without": dry}.items():
    print(f"{name} latent heat the frost reaches {-heights[values.min(axis=0) < 0][0]:.2f} m.")

potential = (np.where(moist < 0, 2.2, 1.4) * moist)[:-1].mean(axis=0) / 1.4
print(f"The yearly mean varies by {np.ptp(moist[:-1].mean(axis=0)):.2f} K with depth,", end=" ")
print(f"and that of Kirchhoff's potential by {np.ptp(potential):.3f} K.")
assert np.ptp(potential) < 0.03

figure = Figure(figsize=(8, 4), layout="constrained")
axes = figure.subplots()
levels = np.arange(-20, 21, 2)
colours = axes.contourf(times / DAY, heights, moist.T, levels, cmap="RdBu_r")
for values, style, name in ((moist, "solid", "with"), (dry, "dashed", "without")):
    axes.contour(times / DAY, heights, values.T, [0], colors="k", linestyles=style)
    axes.plot([], [], "k", linestyle=style, label=f"0 °C {name} latent heat")
axes.set(xlabel="days from July", ylabel="height (m)")
axes.legend(loc="lower left")
figure.colorbar(colours, label="°C")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/frost_under_road.png", dpi=80)
