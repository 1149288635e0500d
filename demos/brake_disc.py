"""A brake disc that stops a van once a minute: what radiation takes off its peak temperature.

The air cools it in proportion to the speed, so h depends on time. The state that repeats is found
in a few cycles, with and without radiation. Over a period the disc must give off the work of one
stop, and a disc of one temperature, marched by SciPy until it repeats, must come close.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    NeumannBC,
    RadiationBC,
    RectangleMesh,
    RobinBC,
    TimePeriodic,
    TimeSeries,
    Total,
    solve,
)

INNER = 0.08  # m
OUTER = 0.14  # m
HALF_THICKNESS = 0.006  # m
PAD = 0.095  # m
CONDUCTIVITY = 50.0  # W/(m K), of grey cast iron
CAPACITY = 3.6e6  # J/(m³ K)
EMISSIVITY = 0.6
AIR = 293.15  # K
T = 60.0  # s
STOP = 5.0  # s
WORK = 4e4  # J on each face

power = TimeSeries([0, STOP, T], [2 * WORK / STOP, 0, 0])
h = TimeSeries([0, STOP, 20, 35, T], [80, 12, 12, 80, 80])  # braking, waiting, driving off

# Half of the cross-section. The mid-plane and the rim at the hub are insulated.
mesh = RectangleMesh((INNER, 0), (OUTER, HALF_THICKNESS), 12, 3).with_boundaries(
    {"pad": lambda x: np.isclose(x[1], HALF_THICKNESS) & (x[0] > PAD)}
)
V = FunctionSpace(mesh, "P", 2, axisymmetric=True)
FACES = ["top", "right"]
by_air = [NeumannBC(V, Total(power), "pad"), RobinBC(V, h, AIR, FACES)]
glowing = RadiationBC(V, EMISSIVITY, AIR, FACES)

hottest = {}
for name, bcs in {"air alone": by_air, "air and radiation": [*by_air, glowing]}.items():
    disc = DiffusionEquation(V, diffusion=CONDUCTIVITY, capacity=CAPACITY, bcs=bcs)
    u = solve(disc, TimePeriodic(), T, tol=1e-4)
    hottest[name] = peak = u.history.at(0.12, HALF_THICKNESS)
    print(f"With {name} the track peaks at {peak.max() - 273.15:.0f} °C.")
    assert abs(u.history.flux().integral()) < 1e-4 * WORK
print(f"That took {u.info.cycles} cycles. A disturbance keeps {u.info.multiplier:.0%} each minute.")

face = np.pi * (OUTER**2 - INNER**2)
area = face + 2 * np.pi * OUTER * HALF_THICKNESS


def warming(t, v):
    lost = h(t) * (v - AIR) + EMISSIVITY * 5.670374419e-8 * (v**4 - AIR**4)
    return (power(t) - area * lost) / (CAPACITY * face * HALF_THICKNESS)


lumped = [AIR]
for _ in range(30):
    lumped = solve_ivp(warming, (0, T), lumped, rtol=1e-5).y[:, -1]
print(f"Before a stop it averages {u(0).average():.1f} K, and a lumped disc has {lumped[0]:.1f} K.")
assert abs(u(0).average() - lumped[0]) < 0.02 * (lumped[0] - AIR)

figure = Figure(figsize=(8, 5.5), layout="constrained")
top, bottom = figure.subplots(2, 1, height_ratios=[1, 2.5])
when = peak.argmax()
(u(when) - 273.15).plot(
    ax=top,
    cmap="inferno",
    title=f"{when:.1f} s into a stop",
    xlabel="r (m)",
    ylabel="z (m)",
    label="°C",
)
times = np.linspace(0, T, 600)
for name, history in hottest.items():
    bottom.plot(times, history(times) - 273.15, label=name)
bottom.set(xlabel="t (s)", ylabel="middle of the track (°C)")
bottom.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/brake_disc.png", dpi=80)
