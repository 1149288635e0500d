"""A design loop: SciPy's optimiser shares out the copper of a heat spreader, by `u.derivative`.

A strip is heated all along and cooled at one end. Each of its six sections has a thickness, and
their mean is fixed. The loop finds the thicknesses that keep the far end coolest. They should go
as the root of the heat that passes through each section.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import LinearConstraint, minimize

from femnbvp import Constant, DiffusionEquation, DirichletBC, FunctionSpace, IntervalMesh, solve

LENGTH = 0.06  # m
COPPER = 400  # W/(m K)
HEATING = 1e4  # W/m²
SECTIONS = 6
MM = 1e-3

edges = np.linspace(0, LENGTH, SECTIONS + 1)
sections = {
    f"section {i}": lambda x, i=i: (edges[i] < x[0]) & (x[0] < edges[i + 1])
    for i in range(SECTIONS)
}
V = FunctionSpace(IntervalMesh(2 * SECTIONS, 0, LENGTH).with_subdomains(sections), "P", 2)
thicknesses = [Constant(1.0) for _ in sections]  # mm
conductances = {name: COPPER * MM * d for name, d in zip(sections, thicknesses, strict=True)}
strip = DiffusionEquation(
    V, diffusion=conductances, source=HEATING, bcs=[DirichletBC(V, 25, "left")]
)


def far_end(design):
    """The temperature at the far end, and its gradient."""
    for thickness, value in zip(thicknesses, design, strict=True):
        thickness.assign(value)
    u = solve(strip)
    return u(LENGTH), [u.derivative(thickness)(LENGTH) for thickness in thicknesses]


even = solve(strip)
best = minimize(
    far_end,
    np.ones(SECTIONS),
    jac=True,
    method="SLSQP",
    bounds=[(0.1, 3)] * SECTIONS,
    constraints=LinearConstraint(np.ones(SECTIONS) / SECTIONS, 1, 1),
)
far_end(best.x)
tapered = solve(strip)

exact = np.sqrt(LENGTH - (edges[:-1] + edges[1:]) / 2)
exact /= exact.mean()
error = np.abs(best.x - exact).max()
print(f"The far end falls from {even(LENGTH):.1f} to {best.fun:.1f} °C in {best.nfev} solves.")
print(f"The thicknesses are {best.x.round(3)} mm, within {error:.0e} mm of the exact optimum.")
assert error < 2e-3

x = np.linspace(0, LENGTH, 121)
figure = Figure(figsize=(11, 3.3), layout="constrained")
slopes, design, temperature = figure.subplots(1, 3)
for name, thickness in zip(sections, thicknesses, strict=True):
    slope = even.derivative(thickness)(x)
    slopes.plot(x / MM, slope)
    slopes.text(LENGTH / MM, slope[-1] - 0.2, name, ha="right", va="top", fontsize="small")
slopes.set(
    title="Derivatives of the even strip", ylabel="K for each mm of thickness", ylim=(-15, 1)
)
design.stairs(best.x, edges / MM, fill=True, color="peru", label="found")
design.plot((edges[:-1] + edges[1:]) / 2 / MM, exact, "k.", label="exact optimum")
design.set(title="Design", ylabel="thickness, mm")
temperature.plot(x / MM, even(x), "k--", label="even")
temperature.plot(x / MM, tapered(x), color="peru", label="tapered")
temperature.set(title="Temperature", ylabel="°C")
for axes in slopes, design, temperature:
    axes.set(xlabel="x, mm")
design.legend()
temperature.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/tapered_spreader.png", dpi=80)
