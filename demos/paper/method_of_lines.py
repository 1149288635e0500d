"""The paper's two tables: u_t = σ u_xx by finite differences on 1000 points, as a MatrixEquation.

With σ = 0.01 and n = 2, powers of the matrix amplify the rounding in f. The hybrid that the paper
proposes in its conclusion avoids that: it passes derivatives of f through `powers=`.
"""

from _figures import panels, plot_errors, save
from _known_spectra import Lines

from femnbvp import Expansion

# Fewest terms, most terms and error for n = 0, 1, 2.
PUBLISHED = {
    1e-6: [(7798, 32716, "1.8e-09"), (177, 223, "1.8e-09"), (34, 46, "1.8e-09")],
    1e-2: [(9093, 25977, "2.2e-04"), (112, 284, "6.4e-06"), (21, 33, "above 1")],
}


def algorithm_1(lines, n, powers=None):
    """Print a row of the table, but for its end, and return the errors over time."""
    u, _ = lines.solve(Expansion(n, stop="increment", grid=100, powers=powers), tol=1e-7)
    counts = u.info.terms_per_time
    errors = lines.errors(u.values(lines.times))
    row = f"{min(counts):5} to {max(counts):5}  {errors.max():.1e}  {u.info.error_estimate:.1e}"
    print(f"  {n}  {row}", end="   ")
    return errors


figure, all_axes = panels(2)
for axes, (sigma, table) in zip(all_axes, PUBLISHED.items(), strict=True):
    lines = Lines(sigma)
    curves = {}
    floor = lines.errors(lines.differences.exact(lines.times)).max()
    print(f"σ = {sigma:g}: the differences alone cause an error of {floor:.1e}")
    print("  n           terms    error    bound   in the paper")
    for n, (fewest, most, error) in enumerate(table):
        curves[f"n = {n}"] = algorithm_1(lines, n)
        print(f"{fewest:5} to {most:5}  {error}")
    assert curves["n = 1"].max() < 2 * floor
    for count in (2, 6):
        powers = [lines.power(j) for j in range(1, count + 1)]
        errors = curves[f"n = 2, {count} exact powers"] = algorithm_1(lines, 2, powers)
        print(f"hybrid, with {count} exact powers")
        assert errors.max() < 5 * floor
    plot_errors(axes, f"σ = {sigma:g}", lines.times, curves)
save(figure, "method_of_lines")
