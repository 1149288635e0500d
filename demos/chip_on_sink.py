"""A pulsed chip on a heat sink that were meshed apart: how much does the cooling matter?

The nodes of the two meshes do not match, and the chip covers a ninth of the sink's top. A contact
joins them where they touch. By symmetry, a quarter of the module is enough. The mean over a period
is a steady state, which a cosine series gives exactly.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from femnbvp import (
    BoxMesh,
    Constant,
    ContactBC,
    DiffusionEquation,
    FunctionSpace,
    RobinBC,
    TimePeriodic,
    TimeSeries,
    Total,
    solve,
)

k = {"chip": 130.0, "sink": 200.0}  # W/(m K): silicon and aluminium
c = {"chip": 1.63e6, "sink": 2.43e6}  # J/(m³ K)
a, chip_height = 5e-3, 0.5e-3
b, sink_height = 15e-3, 4e-3
paste = 2e4  # W/(m² K)
cooling = 5000  # W/(m² K), by water

chip = BoxMesh((0, 0, 0), (a, a, chip_height), 5, 5, 1)
chip = chip.with_subdomains({"chip": lambda x: x[2] > 0})
chip = chip.with_boundaries({"chip_bottom": lambda x: x[2] == 0})
sink = BoxMesh((0, 0, -1), (b, b, 0), 8, 8, 3)
sink.doflocs[2] = -sink_height * sink.doflocs[2] ** 2  # A pulse reaches only the top layer.
sink = sink.with_subdomains({"sink": lambda x: x[2] < 0})
sink = sink.with_boundaries(
    {"sink_top": lambda x: x[2] == 0, "fins": lambda x: np.isclose(x[2], -sink_height)}
)

h = Constant(cooling)
V = FunctionSpace(chip + sink, "P", 2)
duty = TimeSeries([0, 0.02], [100, 0], kind="step", period=0.1)  # W, or 20 W on average
bcs = [ContactBC(V, paste, "chip_bottom", "sink_top"), RobinBC(V, h, 20, "fins")]
module = DiffusionEquation(V, diffusion=k, capacity=c, source=Total(duty, "chip"), bcs=bcs)
u = solve(module, TimePeriodic(), T=0.1, tol=1e-5)

hottest = u.history.max("chip")
peak = hottest.argmax()
hot_spot = u(peak).argmax()
sensitivity = u.derivative(h)
print(f"The chip peaks at {hottest(peak):.1f} °C, at {1000 * peak:.1f} ms.")
print(f"That changes by {sensitivity(peak)(*hot_spot):.5f} K for each W/(m² K) of cooling.")
crossing = u.history.flux("sink_top").mean()
print(f"On average {crossing:.6f} W cross the paste, of 20 W.")
assert abs(crossing - 20) < 1e-6


def exact_mean(h, power=20, modes=20):
    """The mean temperature at the middle of the chip's top, by cosines of the flux in the paste."""

    def cosines(length, count):
        waves = np.pi * np.arange(count) / length
        return waves, np.sqrt(np.where(waves > 0, 2, 1) / length)

    (p, p_norm), (q, q_norm) = cosines(a, modes), cosines(b, 5 * modes)
    shared = np.sinc(a * (p[:, None] - q) / np.pi) + np.sinc(a * (p[:, None] + q) / np.pi)
    shared = a / 2 * p_norm[:, None] * shared * q_norm
    shared = np.kron(shared, shared)
    in_chip, in_sink = (np.hypot(w[:, None], w).ravel() + 1e-9 for w in (p, q))
    damping = np.tanh(in_sink * sink_height)
    conduction = k["sink"] * in_sink
    of_sink = (conduction + h * damping) / (conduction * (conduction * damping + h))
    beneath = np.eye(modes**2) / paste + shared * of_sink @ shared.T
    of_chip = 1 / (k["chip"] * in_chip[1:] * np.tanh(in_chip[1:] * chip_height))
    uneven = -np.linalg.solve(beneath[1:, 1:] + np.diag(of_chip), beneath[1:, 0] * power / a)
    bottom = beneath[0] @ np.append(power / a, uneven) / a
    at_middle = np.kron(p_norm, p_norm)[1:]
    ripple = (uneven * of_chip / np.cosh(in_chip[1:] * chip_height)) @ at_middle
    return 20 + bottom + power * chip_height / (2 * k["chip"] * a**2) - ripple


middle = 0, 0, chip_height
mean, exact = u.mean()(*middle), exact_mean(cooling)
slope, exact_slope = sensitivity.mean()(*middle), (exact_mean(5001) - exact_mean(4999)) / 2
print(f"The mean at the chip's middle is {mean:.3f} °C; the series gives {exact:.3f} °C.")
print(f"Its derivative is {slope:.6f}; the series gives {exact_slope:.6f}.")
assert abs(mean - exact) < 1e-3 * (exact - 20)
assert abs(slope / exact_slope - 1) < 1e-3

figure = Figure(figsize=(10, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
times = np.linspace(0, 0.1, 501)
left.plot(1000 * times, hottest(times), label="hottest point of the chip")
left.plot(1000 * times, u.history.at(0, 0, -1e-6)(times), label="sink, under the paste")
left.set(xlabel="t (ms)", ylabel="°C")
left.legend()
state = u(peak)
style = {"vmin": state.min(), "vmax": state.max(), "cmap": "inferno", "shading": "gouraud"}
for width, low, high, cells in (a, 1e-9, chip_height, 5), (b, -sink_height, -1e-9, 8):
    x, z = np.meshgrid(np.linspace(0, width, 100), np.linspace(low, high, 40))
    colours = right.pcolormesh(1000 * x, 1000 * z, state(x, 0, z), **style)
    right.vlines(np.linspace(0, 1000 * width, cells + 1), 1000 * low, 1000 * high, "0.6", lw=0.6)
right.set(xlabel="x (mm)", ylabel="z (mm)", title="At the peak, with the columns of cells")
figure.colorbar(colours, label="°C")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/chip_on_sink.png", dpi=80)
