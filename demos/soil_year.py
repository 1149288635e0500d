"""Soil temperature under a year of hourly weather, in the state that repeats from year to year.

The weather is synthetic: two sinusoids and seeded random spells. Put your own 8,760 values in its
place. The exact answer for a half-space, by Fourier series, checks the result. The picture needs
matplotlib.
"""

from pathlib import Path

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from femnbvp import DiffusionEquation, FunctionSpace, RobinBC, TimePeriodic, TimeSeries, solve

HOUR = 3600.0  # s
DAY = 86400.0  # s
YEAR = 365 * 86400.0  # s
CONDUCTIVITY = 1.2  # W/(m K)
CAPACITY = 2.4e6  # J/(m³ K)
H_SURFACE = 15.0  # W/(m² K)

seconds = HOUR * np.arange(8760)
random = np.random.default_rng(0)
air = (
    7
    - 11 * np.cos(2 * np.pi * (seconds - 20 * DAY) / YEAR)
    - 4 * np.cos(2 * np.pi * (seconds - 3 * HOUR) / DAY)
    + gaussian_filter1d(random.normal(0, 35, 8760), 36, mode="wrap")
    + random.normal(0, 0.5, 8760)
)

# x is the depth. The cells grow from 1 cm at the surface down to 20 m, which no season reaches.
V = FunctionSpace(skfem.MeshLine(np.geomspace(0.1, 20.1, 51) - 0.1), "P", 2)
surface = RobinBC(V, H_SURFACE, TimeSeries(seconds, air), lambda x: np.isclose(x[0], 0))
soil = DiffusionEquation(V, diffusion=CONDUCTIVITY, capacity=CAPACITY, bcs=[surface])
u = solve(soil, TimePeriodic(), YEAR)

depths = np.array([0.1, 0.5, 1, 2, 5])
histories = u.probe(depths, times=seconds)
for depth, history in zip(depths, histories.T, strict=True):
    print(
        f"{depth:3.1f} m: from {history.min():5.2f} to {history.max():5.2f} °C, "
        f"coldest on day {history.argmin() // 24 + 1}"
    )
column = np.linspace(0, 5, 501)
profiles = u.probe(column, times=seconds)
print(f"0 °C reaches a depth of {column[profiles.min(axis=0) < 0].max(initial=0):.2f} m.")

# Straight lines between the hours repeat the spectrum of the values, weakened by sinc².
# Each harmonic then decays with depth as exp(−s x).
per_hour = np.fft.rfftfreq(len(air))[:, None] + np.arange(-3, 4)[:, None, None]
s = np.sqrt(2j * np.pi * per_hour / HOUR * CAPACITY / CONDUCTIVITY)
response = np.sinc(per_hour) ** 2 * np.exp(-s * depths) / (1 + CONDUCTIVITY * s / H_SURFACE)
exact = np.fft.irfft(np.fft.rfft(air)[:, None] * response.sum(axis=0), axis=0)
error = np.abs(histories - exact).max()
print(f"At these depths, every hour is within {error:.1e} K of the exact answer.")
assert error < 1e-3

Path("out").mkdir(exist_ok=True)
table = np.column_stack([seconds / HOUR, air, histories])
header = ",".join(["hour", "air", *(f"{depth:g} m" for depth in depths)])
np.savetxt("out/soil_year.csv", table, fmt="%.3f", delimiter=",", header=header, comments="")

figure = Figure(figsize=(9, 6), layout="constrained")
above, below = figure.subplots(2, sharex=True)
above.plot(seconds / DAY, air, color="0.8", linewidth=0.5, label="air (synthetic)")
above.plot(seconds / DAY, histories, linewidth=1, label=[f"{depth:g} m" for depth in depths])
above.set(ylabel="°C")
above.legend(ncols=2, fontsize="small")
colours = below.imshow(profiles.T, extent=(0, 365, 5, 0), aspect="auto", cmap="coolwarm")
below.set(xlabel="day", ylabel="depth (m)")
figure.colorbar(colours, label="°C")
figure.savefig("out/soil_year.png")
