"""A cavity wall with a thermal bridge, in the state that repeats from day to day.

The outside air is given hour by hour, and the room is at 20 °C. No days are stepped through.
Far from the bridge the wall is a stack of layers, whose exact answer (the transfer matrices of
ISO 13786) checks the result. The pictures need matplotlib.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    RobinBC,
    TimePeriodic,
    TimeSeries,
    read_mesh,
    solve,
)

DAY = 86400.0  # s
CONDUCTIVITY = {"brick": 0.84, "wool": 0.04}  # W/(m K)
CAPACITY = {"brick": 1.4e6, "wool": 3e4}  # J/(m³ K)
H_OUTSIDE = 25.0  # W/(m² K)
H_INSIDE = 7.7  # W/(m² K)
ROOM = 20.0  # °C
WIDTH = 2.0  # m, as in wall.geo
LAYERS = [("brick", 0.1), ("wool", 0.12), ("brick", 0.1)]  # m

# An invented winter day, in °C. The last hour wraps round to the first.
hours = np.arange(24)
air = np.array([-2, -3, -3, -4, -4, -5, -5, -4, -2, 0, 2, 4, 6, 7, 8, 7, 6, 4, 3, 2, 1, 0, -1, -1])

V = FunctionSpace(read_mesh(Path(__file__).parent / "meshes" / "wall.msh"), "P", 2)
wall = DiffusionEquation(
    V,
    diffusion=CONDUCTIVITY,
    capacity=CAPACITY,
    bcs=[
        RobinBC(V, H_OUTSIDE, TimeSeries(3600 * hours, air), "outside"),
        RobinBC(V, H_INSIDE, ROOM, "inside"),
    ],
)
u = solve(wall, TimePeriodic(), DAY)

loss = u.flux("inside", times=3600 * hours)  # W for each metre of height
at_bridge, far_away = u.probe([0, WIDTH / 2], 0.32, times=3600 * hours).T
resistance = 1 / H_OUTSIDE + sum(d / CONDUCTIVITY[name] for name, d in LAYERS) + 1 / H_INSIDE
psi = loss.mean() / (ROOM - air.mean()) - WIDTH / resistance
print(f"The room loses {loss.mean():.2f} W/m on average, and most at {loss.argmax()}:00.")
print(f"The layers have U = {1 / resistance:.3f} W/(m² K); the bridge adds {psi:.3f} W/(m K).")
print(f"The inner face falls to {at_bridge.min():.2f} °C there, {far_away.min():.2f} °C elsewhere.")


def transmittance(harmonic):
    """The heat that enters the room through plain layers, for a wave of 1 K in the outside air."""
    matrix = np.array([[1, 1 / H_OUTSIDE], [0, 1]])
    for name, d in LAYERS:
        k = CONDUCTIVITY[name]
        s = np.sqrt(2j * np.pi * harmonic / DAY * CAPACITY[name] / k)
        cosh = np.cosh(s * d)
        sinh = np.sinh(s * d)
        matrix = matrix @ [[cosh, sinh / (k * s)], [k * s * sinh, cosh]]
    return 1 / (matrix[0, 0] / H_INSIDE + matrix[0, 1])


# Straight lines between the hours weaken each harmonic by sinc².
waves = np.fft.rfft(air - ROOM) * np.sinc(np.arange(13) / 24) ** 2
gain = np.fft.irfft(waves * [1 / resistance, *map(transmittance, range(1, 13))])
error = np.abs(far_away - (ROOM + gain / H_INSIDE)).max()
print(f"Far from the bridge, the inner face is within {error:.1e} K of the exact one for layers.")
assert error < 2e-3

print("For ParaView:", u.write("out/wall_with_bridge.pvd", times=25, name="temperature"))

figure = Figure(figsize=(9, 5), layout="constrained")
axes = figure.subplot_mosaic([["section", "section"], ["face", "loss"]])
x, y = np.meshgrid(np.linspace(-0.7, 0.7, 281), np.linspace(0, 0.32, 65))
colours = axes["section"].contourf(x, y, u(6 * 3600)(x, y), np.arange(-5, 21), cmap="coolwarm")
axes["section"].set(title="The wall at 6:00, with the room above it", aspect="equal", xlabel="m")
figure.colorbar(colours, label="°C")
axes["face"].plot(hours, far_away, label="far from the bridge")
axes["face"].plot(hours, at_bridge, label="at the bridge")
axes["face"].set(xlabel="hour", ylabel="inner face (°C)")
axes["face"].legend()
axes["loss"].plot(hours, loss)
axes["loss"].set(xlabel="hour", ylabel="loss from the room (W/m)")
figure.savefig("out/wall_with_bridge.png")
