"""Where a gas leaks into a hall, from thirty passive samplers that hung there for a week.

Each sampler gives one number, its mean concentration, to 10%. The leak is found twice: as a field,
which assumes only that it is not negative, and as one point source. The readings come from the
hall's exact series of cosines.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import exprel

from femnbvp import (
    DiffusionEquation,
    FunctionSpace,
    InitialValue,
    PointSource,
    RectangleMesh,
    Samples,
    Unknown,
    infer,
)

SIDES = np.array([40.0, 30.0])  # m
MIXING = 0.01  # m²/s
VENTILATION = 1e-4  # 1/s
WEEK = 7 * 86400.0  # s
PLACE = np.array([27.0, 11.0])  # m
WIDTH = 0.5  # m
RATE = 2.0  # mg/s for each metre of height


def mean_concentration(points):
    waves = np.pi * np.arange(120) / SIDES[:, None]
    shares = (
        np.cos(waves * PLACE[:, None]) * np.exp(-((waves * WIDTH) ** 2) / 2) * (1 + (waves > 0))
    )
    rates = VENTILATION + MIXING * np.add.outer(*waves**2)
    means = RATE / SIDES.prod() * np.outer(*shares) * (1 - exprel(-rates * WEEK)) / rates
    along, across = np.cos(points[:, :, None] * waves[:, None])
    return (along @ means * across).sum(axis=1)


random = np.random.default_rng(0)
points = SIDES[:, None] * random.uniform(0.03, 0.97, (2, 30))
doses = mean_concentration(points) * random.normal(1, 0.1, 30)  # mg/m³

V = FunctionSpace(RectangleMesh((0, 0), SIDES, 32, 24), "P", 1)
leak = Unknown("x", positive=True)
room = DiffusionEquation(V, diffusion=MIXING, reaction=-VENTILATION, source=leak)
found = infer(room, InitialValue(0), Samples(points, doses), T=WEEK, noise=0.1 * doses)
peak = V.basis.doflocs[:, found[leak].values.argmax()]
print(f"As a field: {found[leak].integral():.2f} mg/s in all, with its peak at {peak} m.")
assert abs(found[leak].integral() / RATE - 1) < 0.1
assert np.linalg.norm(peak - PLACE) < 2

place = Unknown()
rate = Unknown(positive=True)
room = DiffusionEquation(
    V, diffusion=MIXING, reaction=-VENTILATION, source=PointSource(place, rate)
)
point = infer(room, InitialValue(0), Samples(points, doses), T=WEEK, noise=0.1 * doses)
print(f"As a point: {point[rate]:.2f} +- {point.std(rate):.2f} mg/s", end=" ")
print(f"at {point[place].round(1)} +- {point.std(place).round(1)} m.")
assert abs(point[rate] - RATE) < 3 * point.std(rate)
assert (abs(point[place] - PLACE) < 3 * point.std(place)).all()

figure = Figure(figsize=(13, 3.2), layout="constrained")
panels = {
    "The leak as a field (mg/m³/s)": found[leak],
    "Its standard deviation": found.std(leak),
    "The density of a point's place (1/m²)": point.density(place),
}
for axes, (title, field) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    field.plot(axes, cmap="magma_r", label="")
    axes.plot(*PLACE, "c+", markersize=9)
    axes.set_title(title)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/hidden_leak.png", dpi=80)
