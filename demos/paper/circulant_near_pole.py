"""An eigenvalue on a pole leaves no unique solution, and one near it costs digits.

The circulant with the first column 1, 1, 1 + δ has the eigenvalue i − δ if 4 divides its order.
"""

import numpy as np
from _figures import panels, plot_errors, save
from _known_spectra import circulant, fine_grid

from femnbvp import Expansion, IllPosedError

times = fine_grid(10)

try:
    circulant(1024).solve()
except IllPosedError as error:
    print(f"N = 1024, δ = 0: {error}")
else:
    raise SystemExit("An eigenvalue on a pole went unnoticed.")

regular = circulant(1022)
u, _ = regular.solve(Expansion(4, stop="increment"))
print(f"N = 1022, δ = 0: error {regular.errors(u, times).max():.1e} with n = 4")

print("N = 1024, tol = 1e-12\n  n      δ  terms    error   median  estimate")
figure, all_axes = panels(2)
for axes, n, distances in zip(all_axes, (1, 4), ([1e-4, 1e-6], [1e-4, 1e-6, 1e-8]), strict=True):
    curves = {}
    for distance in distances:
        problem = circulant(1024, a2=1 + distance)
        u, doubts = problem.solve(Expansion(n, stop="increment"))
        errors = curves[f"δ = {distance:.0e}"] = problem.errors(u, times)
        terms = u.info.terms
        estimate = u.info.error_estimate
        print(f"  {n}  {distance:.0e} {terms:6}  {errors.max():.1e}", end="")
        print(f"  {np.median(errors):.1e}   {estimate:.1e}")
        assert errors.max() < estimate
    plot_errors(axes, f"n = {n}", times, curves)
print(f"The last of these warns: {doubts[0]}")
save(figure, "circulant_near_pole")
