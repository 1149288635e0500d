"""Where a plate is heated, and how strongly, from two snapshots of its temperature.

An insulated aluminium plate has a warm patch left from earlier, and two hidden heaters. In the
snapshots they are blurred together. These come from an exact cosine series, so the answer is known
and they hold no noise, which `recover_source` would amplify. The picture needs matplotlib.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.fft import dctn
from scipy.special import exprel

from femnbvp import DiffusionEquation, FunctionSpace, RectangleMesh, errornorm, recover_source

LENGTH = 0.3  # m
WIDTH = 0.2  # m
CONDUCTIVITY = 160.0  # W/(m K)
CAPACITY = 2.4e6  # J/(m³ K)
T = 60.0  # s


def patch(x, a, b, radius):
    return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2)


def heaters(x):
    return 6e6 * patch(x, 0.17, 0.12, 0.02) + 4e6 * patch(x, 0.22, 0.08, 0.02)  # W/m³


def first_snapshot(x):
    return 20 + 30 * patch(x, 0.09, 0.1, 0.03)  # °C


# Each cosine mode relaxes at its own rate, towards the level that the heaters sustain.
MODES = np.arange(40)
KX = np.pi * MODES / LENGTH
KY = np.pi * MODES / WIDTH
GRID = np.meshgrid(*np.outer([LENGTH, WIDTH], (MODES + 0.5) / len(MODES)), indexing="ij")
decay = T * CONDUCTIVITY / CAPACITY * np.add.outer(KX**2, KY**2)
heating = T / CAPACITY * exprel(-decay) * dctn(heaters(GRID), norm="forward")
amplitudes = np.exp(-decay) * dctn(first_snapshot(GRID), norm="forward") + heating
amplitudes *= np.outer(1 + (MODES > 0), 1 + (MODES > 0))


def second_snapshot(x):
    along = np.cos(np.multiply.outer(x[0], KX))
    across = np.cos(np.multiply.outer(x[1], KY))
    return (along @ amplitudes * across).sum(axis=-1)


V = FunctionSpace(RectangleMesh((0, 0), (LENGTH, WIDTH), 48, 32), "P", 2)
plate = DiffusionEquation(V, diffusion=CONDUCTIVITY, capacity=CAPACITY)
source, u = recover_source(plate, first_snapshot, second_snapshot, T)

error = errornorm(heaters, source) / errornorm(0, source)
x, y = V.basis.doflocs[:, source.values.argmax()]
print(f"The source peaks at {source.values.max() / 1e6:.2f} MW/m³, near ({x:.3f}, {y:.3f}) m.")
print(f"Its relative error is {error:.1e}.")
assert error < 5e-3

source.write("out/unknown_source.vtu", name="source")
print("For ParaView:", u.write("out/unknown_source.pvd", times=13, name="temperature"))

figure = Figure(figsize=(12, 2.8), layout="constrained")
x, y = np.meshgrid(np.linspace(0, LENGTH, 151), np.linspace(0, WIDTH, 101))
panels = {
    "Given: t = 0 (°C)": u(0)(x, y),
    f"Given: t = {T:g} s (°C)": u(T)(x, y),
    "Recovered: the source (MW/m³)": source(x, y) / 1e6,
}
for axes, (title, field) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    figure.colorbar(axes.pcolormesh(x, y, field, cmap="inferno"), shrink=0.85)
    axes.set(title=title, aspect="equal")
figure.savefig("out/unknown_source.png")
