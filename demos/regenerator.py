"""A counterflow regenerator: hot gas warms a matrix, and cold gas from the other end takes it back.

The gas stores no heat, so in each blow it is a matrix acting on the solid's temperatures, and the
operator switches between two of them. The effectiveness is checked against Kays and London's table
(Compact Heat Exchangers), for a balanced flow and blows of equal length.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import toeplitz

from femnbvp import MatrixEquation, TimePeriodic, TimeSeries, solve

CELLS = 64
# By the overall number of transfer units, and the capacity of the matrix over that of one blow.
PUBLISHED = {
    (1, 1): 0.466,
    (2, 1): 0.601,
    (5, 1): 0.738,
    (5, 2): 0.809,
    (5, 5): 0.829,
    (10, 1): 0.811,
}
hot = TimeSeries([0, 1, 2], [1, 0, 0], kind="step")
cold = TimeSeries([0, 1, 2], [0, 1, 1], kind="step")


def periodic_state(ntu, ratio):
    """The gas enters at 1 on the left, and at 0 on the right."""
    passed = np.exp(-2 * ntu / CELLS)  # of the difference between gas and solid, across one cell
    inlet = (1 - passed) * passed ** np.arange(CELLS) * CELLS / ratio
    blow = toeplitz(np.append(-inlet[0], (1 - passed) * inlet[:-1]), np.zeros(CELLS))
    matrix = MatrixEquation([(blow, hot), (blow[::-1, ::-1], cold)], source=[(inlet, hot)])
    return solve(matrix, TimePeriodic(), T=2, tol=1e-5)


states = {case: periodic_state(*case) for case in PUBLISHED}
found = {case: case[1] * np.mean(u(1) - u(0)) for case, u in states.items()}
for (ntu, ratio), published in PUBLISHED.items():
    print(f"NTU {ntu:2}, capacity ratio {ratio}: {found[ntu, ratio]:.4f}, published {published}")
    assert abs(found[ntu, ratio] - published) < 2e-3

figure = Figure(figsize=(9, 4), layout="constrained")
left, right = figure.subplots(1, 2)
times = np.linspace(0, 2, 101)
places = (np.arange(CELLS) + 0.5) / CELLS
colours = left.contourf(places, times, states[5, 1].values(times), 20, cmap="inferno")
left.set(xlabel="along the matrix", ylabel="hot blow, then cold", title="NTU 5, capacity ratio 1")
figure.colorbar(colours, label="temperature of the solid")
labels = [f"{ntu}, {ratio}" for ntu, ratio in PUBLISHED]
right.bar(labels, list(found.values()), label="computed")
right.plot(labels, list(PUBLISHED.values()), "k_", markersize=30, label="Kays and London")
right.set(xlabel="NTU, capacity ratio", ylabel="effectiveness", ylim=(0, 1))
right.legend(loc="upper left", markerscale=0.5)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/regenerator.png", dpi=80)
