"""A pulsed chip on a heat sink: its peak temperature, once every pulse is like the one before.

The chip takes 40 W for 2 ms in every 100 ms, and sits on a layer of paste, which is a contact. The
sink needs a minute to warm up, so stepping in time would take thousands of pulses. The balance of
heat checks the means, and transfer matrices for the layers check the chip's swing.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from femnbvp import (
    ContactBC,
    DiffusionEquation,
    FunctionSpace,
    RobinBC,
    TimePeriodic,
    TimeSeries,
    Total,
    read_mesh,
    solve,
)

k = {"chip": 130.0, "sink": 200.0}  # W/(m K): silicon and aluminium
c = {"chip": 1.63e6, "sink": 2.43e6}  # J/(m³ K)

mesh = read_mesh(Path(__file__).parent / "meshes" / "module.msh")
V = FunctionSpace(mesh, "P", 2, cut="paste")
duty = TimeSeries([0, 0.002, 0.1], [40, 0, 0], kind="step")
module = DiffusionEquation(
    V,
    diffusion=k,
    capacity=c,
    source=Total(duty, "chip"),
    bcs=[ContactBC(V, 2e4, "paste"), RobinBC(V, 50, 293.15, "fins")],
)
u = solve(module, TimePeriodic(), T=0.1)

hottest = u.history.max("chip")
print(f"The chip peaks at {hottest.max() - 273.15:.2f} °C, at {1000 * hottest.argmax():.2f} ms.")
lost = u.history.flux("fins").mean()
print(f"The fins give off {-lost:.6f} W on average, of 0.8 W.")
assert abs(lost + 0.8) < 1e-6

# Within a period the heat goes straight down, from the chip through the paste into a deep sink.
area = 1e-4
thickness = 0.5e-3
s = 2j * np.pi / 0.1 * np.arange(1, 200_000)
gamma = np.sqrt(s * c["chip"] / k["chip"])
beneath = 1 / 2e4 + 1 / np.sqrt(s * c["sink"] * k["sink"])
kept = 1 - 1 / (gamma * thickness * (1 / np.tanh(gamma * thickness) + beneath * k["chip"] * gamma))
power = 40 * -np.expm1(-0.002 * s) / (0.1 * s)
harmonics = power * kept / (s * c["chip"] * area * thickness)
layered = 2 * (harmonics * np.expm1(0.002 * s)).real.sum()
chip = u.history.average("chip")
swing = chip.max() - chip.min()
print(f"Its mean temperature swings by {swing:.4f} K; the layered model gives {layered:.4f} K.")
assert abs(swing / layered - 1) < 0.01

figure = Figure(figsize=(10, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
times = np.linspace(0, 0.1, 501)
left.plot(1000 * times, hottest(times) - 273.15, label="hottest point of the chip")
left.plot(1000 * times, u.history.at(0, 0, -1e-6)(times) - 273.15, label="sink, under the paste")
left.set(xlabel="t (ms)", ylabel="°C")
left.legend()
heights = np.linspace(-3e-3, 0.5e-3, 300)
for time in 0.002, 0.01, 0.03, 0.1:
    right.plot(1000 * heights, u(time)(0, 0, heights) - 273.15, label=f"{1000 * time:g} ms")
right.set(xlabel="height on the axis (mm), with the paste at 0", ylabel="°C")
right.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/pulsed_module.png", dpi=80)
