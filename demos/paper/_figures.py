"""Figures that go straight to files under out/, and text that any code page takes."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

# On Windows, output to a file is in a local code page, which may lack Greek letters.
if hasattr(sys.stdout, "reconfigure"):
    sys.stdout.reconfigure(errors="backslashreplace")


def panels(columns, rows=1):
    figure = Figure(figsize=(3.4 * columns + 0.6, 2.3 * rows + 1), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def plot_errors(axes, title, times, curves, measure="relative error"):
    """One line for each entry of `curves`, which holds errors by their label."""
    for label, errors in curves.items():
        axes.semilogy(times, errors.clip(1e-16), label=label, linewidth=1)
    axes.set(xlabel="t", ylabel=measure)
    axes.set_title(title, fontsize="medium")
    columns = 2 if max(map(len, curves)) < 22 else 1
    axes.legend(fontsize="x-small", loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=columns)


def save(figure, name):
    path = Path("out") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"Wrote {path}")
