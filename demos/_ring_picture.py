"""The picture of part_with_hole.py: the average, and four times on the same colour scale."""

import numpy as np
from _ring import RADII
from matplotlib.figure import Figure


def draw(u, path):
    (hole, joint), (_, rim) = RADII.values()
    r, angle = np.meshgrid(np.linspace(hole, rim, 81), np.linspace(0, 2 * np.pi, 241))
    x = r * np.cos(angle)
    y = r * np.sin(angle)
    panels = {f"Given: {u.T:g} s average": u.mean(), "Recovered: t = 0": u(0)}
    panels |= {f"t = {t:g} s": u(t) for t in [1, 3, u.T]}
    levels = np.linspace(0, u(0).values.max(), 33)

    figure = Figure(figsize=(12, 2.6), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, 5), panels.items(), strict=True):
        colours = axes.contourf(x, y, field(x, y).clip(0, levels[-1]), levels, cmap="turbo")
        axes.plot(joint / rim * x[:, -1], joint / rim * y[:, -1], "w--", linewidth=0.6)
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    ticks = np.arange(0, levels[-1], 20)
    figure.colorbar(colours, ax=figure.axes, ticks=ticks, label="K above the coolant", pad=0.01)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
