"""The expansion in function space: |error| over x and t for the paper's two model problems.

The powers Aʲf are taken symbolically, and each term is one boundary value problem, solved here with
quadratic elements. The pairs of n and the number of terms are those of the paper's plots.
"""

import numpy as np
import sympy as sp
from _figures import panels, save

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    Expansion,
    FunctionSpace,
    TimeAverage,
    UnitIntervalMesh,
    solve,
)

x, t = sp.symbols("x t")
T = 2 * sp.pi
V = FunctionSpace(UnitIntervalMesh(200), "P", 2)
# A prime number of steps in time keeps the error's oscillation from aliasing away.
points = np.linspace(0, 1, 201)
times = np.linspace(0, float(T), 338)


def model(amplitudes, diffusion, reaction):
    """The equation, the average and the values of u = Σ a exp(λt) sin kπx."""
    rod = DiffusionEquation(V, diffusion=diffusion, reaction=reaction, bcs=[DirichletBC(V, 0)])
    average = exact = 0
    for k, amplitude in amplitudes.items():
        rate = reaction - diffusion * (k * sp.pi) ** 2
        mode = amplitude * sp.sin(k * sp.pi * x)
        average += (sp.exp(rate * T) - 1) / (rate * T) * mode
        exact += sp.exp(rate * t) * mode
    return rod, TimeAverage(average), sp.lambdify((x, t), exact)(points, times[:, None])


models = {1: model({3: 12, 2: -7}, 0.01, 0), 2: model({2: 1}, 1, 4 * sp.pi**2 - 1)}
truncations = [(1, 0, (200, 400)), (1, 1, (10, 100)), (1, 2, (10, 20)), (2, 1, (20, 40))]

figure, all_axes = panels(4, rows=2)
print("model  n  terms  largest error  over the peak    bound")
for column, (number, n, (fewer, more)) in enumerate(truncations):
    rod, average, exact = models[number]
    shorter = solve(rod, average, T, method=Expansion(n, fewer))
    for axes, u in zip(all_axes[column::4], (shorter, shorter.extend(more)), strict=True):
        errors = np.abs(u.probe(points, times=times) - exact)
        relative = errors.max() / np.abs(exact).max()
        bound = u.info.error_estimate
        print(
            f"{number:5} {n:2} {u.info.terms:6} {errors.max():14.1e} {relative:14.1e} {bound:8.1e}"
        )
        assert relative < bound + 1e-7  # the bound leaves out the mesh
        exponents = np.log10(errors.clip(1e-10))
        picture = axes.pcolormesh(points, times, exponents, vmin=-10, vmax=-1)
        axes.set(xlabel="x", ylabel="t", title=f"model {number}, n = {n}, {u.info.terms} terms")
figure.colorbar(picture, ax=all_axes, label="log₁₀ |error|")
save(figure, "function_space_errors")

for number, (rod, average, exact) in models.items():
    u = solve(rod, average, T)
    relative = np.abs(u.probe(points, times=times) - exact).max() / np.abs(exact).max()
    print(f"model {number} by default: n = {u.info.n}, {u.info.terms} terms, {relative:.1e}")
    assert relative < 1e-7
