"""Matrices of large norm, σ tridiag(1, −2, 1) − γ I, on which the paper finds n = 3 and 4 to fail.

Errors are taken over the peak of u: with γ = 100 it decays by a factor of 1e273, so an error
relative to each time says nothing. That also keeps the increment test from stopping, so the lengths
here are the paper's or come from the bound.
"""

from _figures import panels, plot_errors, save
from _known_spectra import fine_grid, laplacian

from femnbvp import Expansion, Krylov

TOL = 1e-10
times = fine_grid(10)
ours = {"n = 4": Expansion(4), "default": None, "Krylov": Krylov()}
published = {"n = 1": Expansion(1, 8896), "n = 2": Expansion(2, 457), "n = 3": Expansion(3)}
cases = {
    "σ = 1, γ = 100": (laplacian(1024, gamma=100), published | ours),
    "σ = 100, γ = 0": (laplacian(1024, sigma=100), ours),
}

figure, all_axes = panels(2)
for axes, (name, (problem, methods)) in zip(all_axes, cases.items(), strict=True):
    print(f"{name}, tol = {TOL:g}\n  method   terms    error  estimate")
    curves = {}
    for label, method in methods.items():
        u, _ = problem.solve(method, TOL)
        errors = curves[label] = problem.errors_over_peak(u, times)
        print(f"  {label:7} {u.info.terms:6}  {errors.max():.1e}   {u.info.error_estimate:.1e}")
        assert errors.max() < max(TOL, u.info.error_estimate)
    plot_errors(axes, name, times, curves, "error over the peak")
save(figure, "stiff_laplacians")
