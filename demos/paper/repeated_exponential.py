"""The expansion against stepping with u(t + Δt) = expm(AΔt) u(t), on 842 times.

Stepping needs u(0), which the problem does not give. Even from the exact one it loses digits, as
growing modes amplify its rounding. The expansion reaches each time directly.
"""

import numpy as np
from _figures import panels, plot_errors, save
from _known_spectra import circulant, fine_grid, relative_errors, stepped, unitary_hessenberg

from femnbvp import Expansion

problems = {
    "circulant, N = 1023": circulant(1023),
    "unitary Hessenberg, N = 256": unitary_hessenberg(256),
}
times = fine_grid(30)

figure, all_axes = panels(2)
for axes, (name, problem) in zip(all_axes, problems.items(), strict=True):
    u, _ = problem.solve(Expansion(2, stop="increment", grid=30))
    exact = problem.exact(times)
    from_exact, from_computed = stepped(problem.A, np.array([exact[0], u(0)]), times)
    curves = {
        "expansion": problem.errors(u, times),
        "expm from the exact u(0)": relative_errors(from_exact, exact),
        "expm from the computed u(0)": relative_errors(from_computed, exact),
    }
    print(f"{name}, n = 2, {u.info.terms} terms")
    for label, errors in curves.items():
        print(f"  {label:28} {errors.max():.1e}")
    assert curves["expansion"].max() < 1e-9
    plot_errors(axes, name, times, curves)
save(figure, "repeated_exponential")
