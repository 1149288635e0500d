"""The ground under a long heated building, driven by a dated record of its surface temperature.

The record is a pandas Series of daily means. It is synthetic: put your own in its place. The check
is the exact solution for a half-space, harmonic by harmonic. This needs pandas and matplotlib.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import skfem
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from scipy.special import kv

from femnbvp import DiffusionEquation, DirichletBC, FunctionSpace, TimePeriodic, TimeSeries, solve

DAY = 86400.0  # s
YEAR = 365 * 86400.0  # s
CONDUCTIVITY = 1.8  # W/(m K)
CAPACITY = 2.6e6  # J/(m³ K)
HALF_WIDTH = 5.0  # m
FLOOR = 18.0  # °C

stamps = pd.date_range("2025-01-01", periods=365, freq="D", tz="UTC").tz_convert("Europe/Oslo")
spells = gaussian_filter1d(np.random.default_rng(1).normal(0, 9, 365), 3, mode="wrap")
record = pd.Series(5 - 11 * np.cos(2 * np.pi * (np.arange(365) - 20) / 365) + spells, stamps)

# Half of the building, from its middle at x = 0. The cells shrink toward the edge of the floor, and
# grow to 500 m away, since the mean temperature feels the building that far.
inward = np.geomspace(0.002, HALF_WIDTH, 13)
outward = np.geomspace(0.002, 500, 25)
across = np.concatenate([HALF_WIDTH - inward[::-1], [HALF_WIDTH], HALF_WIDTH + outward])
mesh = skfem.MeshTri.init_tensor(across, np.append(-outward[::-1], 0)).with_boundaries(
    {
        "floor": lambda x: (x[1] == 0) & (x[0] < HALF_WIDTH),
        "lawn": lambda x: (x[1] == 0) & (x[0] > HALF_WIDTH),
    }
)
V = FunctionSpace(mesh, "P", 2)
bcs = [DirichletBC(V, FLOOR, "floor"), DirichletBC(V, TimeSeries(record), "lawn")]
ground = DiffusionEquation(V, diffusion=CONDUCTIVITY, capacity=CAPACITY, bcs=bcs)
u = solve(ground, TimePeriodic(), YEAR, tol=1e-6)

x = HALF_WIDTH + 0.5
depth = 0.8
footing = u.history.at(x, -depth)
coldest = stamps[0] + pd.Timedelta(seconds=footing.argmin())
print(f"The footing is coldest on {coldest:%d %B}, at {footing.min():.2f} °C.")
print(f"Its yearly swing is ±{abs(footing.harmonic()):.2f} K about {footing.mean():.2f} °C.")

# Each harmonic of the lawn spreads by the kernel q · depth · K₁(q r) / (π r), taken over the angle
# under which the point sees the surface. For the mean, q = 0, that is the angle alone.
edges = np.arctan((np.array([-HALF_WIDTH, HALF_WIDTH]) - x) / depth)
nodes, weights = np.polynomial.legendre.leggauss(60)
angles = edges.mean() + np.ptp(edges) / 2 * nodes
spread = np.ptp(edges) / 2 * weights / np.pi
per_day = np.fft.rfftfreq(365)[1:]
q = np.sqrt(2j * np.pi * per_day / DAY * CAPACITY / CONDUCTIVITY)
qr = np.outer(q, depth / np.cos(angles))
response = np.sinc(per_day) ** 2 * (np.exp(-q * depth) - (qr * kv(1, qr)) @ spread)
spectrum = np.fft.rfft(record.to_numpy()) * np.append(1 - spread.sum(), response)
exact = np.fft.irfft(spectrum, 365) + FLOOR * spread.sum()
days = np.arange(365)
error = np.abs(footing(days * DAY) - exact).max()
print(f"Every day is within {error:.3f} K of the exact answer.")
assert error < 0.01

figure = Figure(figsize=(10, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
u(footing.argmin()).plot(ax=left, cmap="coolwarm", title=f"{coldest:%d %B}", label="°C")
left.plot(x, -depth, "ko")
left.set(xlim=(0, 12), ylim=(-8, 0), xlabel="from the middle (m)", ylabel="height (m)")
right.plot(days, record.to_numpy(), color="0.7", label="lawn (synthetic)")
right.plot(days, footing(days * DAY), label="footing")
right.plot(days[::10], exact[::10], "k.", label="exact")
right.set(xlabel="day", ylabel="°C")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/ground_under_building.png", dpi=80)
