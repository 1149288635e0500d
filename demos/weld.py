"""A weld along a steel sheet: its cooling time from 800 to 500 °C, and its map of peaks.

The arc is a point source on a path, which heats the whole thickness of the sheet. Far from both
ends of the seam, the temperature must follow Rosenthal's solution for a line source that has
always been moving through an endless sheet. Like that solution, the model has constant
properties, no latent heat, and no loss from the faces.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import k0e
from skfem import MeshQuad

from femnbvp import DiffusionEquation, FunctionSpace, InitialValue, PointSource, solve

CONDUCTIVITY = 0.03  # W/(mm K)
CAPACITY = 4.5e-3  # J/(mm³ K)
THICKNESS = 3.0  # mm
POWER = 800.0  # W that enter the sheet
SPEED = 5.0  # mm/s
START = 5.0  # mm
ROOM = 20.0  # °C
MELTING = 1500.0  # °C
T = 18.0  # s
PROBE = 54.0  # mm

# The seam is a line of symmetry, so half of the sheet takes half of the power.
along = np.r_[0:48:4, 48:60:1.5, 60:105:4]  # finer around the probe
mesh = MeshQuad.init_tensor(along, [0, 2, 4, 7, 11, 17, 28])
V = FunctionSpace(mesh, "P", 2)
arc = PointSource((lambda t: START + SPEED * t, 0), POWER / THICKNESS / 2)
sheet = DiffusionEquation(V, diffusion=CONDUCTIVITY, capacity=CAPACITY, source=arc)
u = solve(sheet, InitialValue(ROOM), T, tol=1e-3)


def rosenthal(t, y):
    """The temperature at x = PROBE, at the distance y from the seam."""
    ahead = PROBE - START - SPEED * t
    distance = np.hypot(ahead, y)
    decay = SPEED * CAPACITY / (2 * CONDUCTIVITY)
    shape = np.exp(-decay * (ahead + distance)) * k0e(decay * distance)
    return ROOM + POWER / (2 * np.pi * CONDUCTIVITY * THICKNESS) * shape


def cooled_to(level):
    """The time at which Rosenthal's seam has cooled to a temperature."""
    passage = (PROBE - START) / SPEED
    return brentq(lambda t: rosenthal(t, 0) - level, passage + 0.01, T)


seam = u.history.at(PROBE, 0)
at_800 = seam.crossings(800)[-1]
at_500 = seam.crossings(500)[-1]
cooling = at_500 - at_800
exact = cooled_to(500) - cooled_to(800)
print(f"The seam cools from 800 to 500 °C in {cooling:.3f} s. Rosenthal gives {exact:.3f} s.")
assert abs(cooling - exact) < 0.01 * exact

peaks = u.max()
times = np.linspace(0, T, 600)
for y in 4, 7, 11:
    peak = peaks(PROBE, y)
    exact = rosenthal(times, y).max()
    print(f"At {y} mm from the seam the peak is {peak:.0f} °C. Rosenthal gives {exact:.0f} °C.")
    assert abs(peak - exact) < 0.02 * (exact - ROOM)

figure = Figure(figsize=(8, 7), layout="constrained")
top, middle, bottom = figure.subplots(3, 1, height_ratios=[1, 1, 1.6])
style = {"cmap": "inferno", "vmin": ROOM, "vmax": MELTING, "label": "°C", "ylim": (0, 17)}
u(10).plot(ax=top, title="after 10 s", xlabel="x (mm)", ylabel="y (mm)", **style)
peaks.plot(ax=middle, title="the peak at each place", xlabel="x (mm)", ylabel="y (mm)", **style)
for y in 0, 4, 11:
    bottom.plot(times, u.history.at(PROBE, y)(times), label=f"{y} mm from the seam")
    (dots,) = bottom.plot(times[::12], rosenthal(times[::12], y), "k.", markersize=3)
dots.set_label("Rosenthal")
bottom.axvspan(at_800, at_500, color="0.9", label=f"800 to 500 °C in {cooling:.1f} s")
bottom.set(xlabel="t (s)", ylabel=f"at x = {PROBE:g} mm (°C)", xlim=(0, T), ylim=(0, MELTING))
bottom.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/weld.png", dpi=80)
