"""The history of a cooling plate, from sensors that record only their mean temperature.

A steel plate starts with two warm patches and loses heat through its edges. Each of 150 sensors
reports one number, its average over five minutes, with an error of 0.1 K.
"""

import numpy as np
from matplotlib.figure import Figure

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    RectangleMesh,
    RobinBC,
    Samples,
    TimeAverage,
    errornorm,
    interpolate,
    solve,
)

LENGTH = 0.6  # m
WIDTH = 0.4  # m
T = 300.0  # s
AMBIENT = 293.0  # K
NOISE = 0.1  # K

V = FunctionSpace(RectangleMesh((0, 0), (LENGTH, WIDTH), 24, 16), "P", 2)
plate = DiffusionEquation(V, diffusion=45, capacity=3.6e6, bcs=[RobinBC(V, 100, AMBIENT)])


def warm_patches(x):
    def patch(a, b, radius):
        return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2)

    return AMBIENT + 60 * patch(0.2, 0.24, 0.1) + 35 * patch(0.44, 0.14, 0.08)


# The readings are simulated here, so that the answer is known. Real ones would come from a file.
truth = solve(plate, InitialValue(interpolate(warm_patches, V)), T)
random = np.random.default_rng(0)
points = random.random((2, 150)) * [[LENGTH], [WIDTH]]
readings = truth.mean()(*points) + random.normal(0, NOISE, 150)

u = solve(plate, TimeAverage(Samples(points, readings), noise=NOISE), T)
print(f"The fit is {u.info.misfit:.3f} K from the readings, at a weight of {u.info.weight:.1e}.")

for t, limit in [(0, 0.05), (T / 10, 0.02), (T, 0.005)]:
    error = errornorm(truth(t), u(t)) / errornorm(AMBIENT, truth(t))
    print(f"t = {t:3.0f} s: the error is {error:.1%} of the rise above ambient")
    assert error < limit

std = u.std(0).values
held = np.mean(abs(u(0) - truth(0)).values < 2 * std)
print(
    f"u(0) is within two standard deviations, about {2 * std.mean():.1f} K, at {held:.0%} of nodes."
)
assert held > 0.85

u.write("out/sensor_averages.pvd", times=31, name="temperature")

figure = Figure(figsize=(12, 2.8), layout="constrained")
given, found, true = figure.subplots(1, 3, sharex=True, sharey=True)
colours = {"cmap": "inferno", "vmin": AMBIENT, "vmax": AMBIENT + 60}
figure.colorbar(given.scatter(*points, 14, readings, **colours), ax=true, label="K")
x, y = np.meshgrid(np.linspace(0, LENGTH, 121), np.linspace(0, WIDTH, 81))
found.pcolormesh(x, y, u(0)(x, y), **colours)
true.pcolormesh(x, y, warm_patches((x, y)), **colours)
for axes, title in [(given, "Given: means"), (found, "Recovered: t = 0"), (true, "True: t = 0")]:
    axes.set(title=title, aspect="equal", xlim=(0, LENGTH), ylim=(0, WIDTH))
figure.savefig("out/sensor_averages.png")
