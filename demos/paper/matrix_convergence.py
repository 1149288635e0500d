"""How the Bernoulli polynomials shorten the expansion: Algorithm 1 on three matrices, n = 1 to 4.

With --full the Hessenberg matrix has the paper's order 1024, and n = 0 runs into the cap on terms.
That takes minutes.
"""

import sys

from _figures import panels, plot_errors, save
from _known_spectra import circulant, fine_grid, laplacian, unitary_hessenberg

from femnbvp import ConvergenceError, Expansion

FULL = "--full" in sys.argv
N = 1024 if FULL else 128
problems = {
    f"unitary Hessenberg, N = {N}": unitary_hessenberg(N),
    "circulant, N = 1023": circulant(1023),
    "Laplacian, N = 1024": laplacian(1024),
}
times = fine_grid(10)

figure, all_axes = panels(3)
for axes, (name, problem) in zip(all_axes, problems.items(), strict=True):
    print(f"{name}, tol = 1e-12\n  n  terms    error    bound")
    curves = {}
    for n in (1, 2, 3, 4):
        u, doubts = problem.solve(Expansion(n, stop="increment", grid=10))
        errors = curves[f"n = {n}, {u.info.terms} terms"] = problem.errors(u, times)
        note = "  (with a warning)" if doubts else ""
        print(f"  {n} {u.info.terms:6}  {errors.max():.1e}  {u.info.error_estimate:.1e}{note}")
        assert problem.errors_over_peak(u, times).max() < min(1e-9, u.info.error_estimate)
    plot_errors(axes, name, times, curves)
save(figure, "matrix_convergence")

for name, problem in list(problems.items())[1:] if FULL else ():
    try:
        problem.solve(Expansion(0, stop="increment", grid=10))
    except ConvergenceError as error:
        print(f"{name}: {error}")
