"""Materials that differ by 1e4 to 1e6, at tol = 1e-10: femnbvp beside a plain oracle.

python -m benchmarks surveys/contrasts [draws] [seed]

Both are judged in long double. The plain oracle is a matrix exponential in double precision.
"""

import argparse
import sys

import draws
import element_draws
import numpy as np
from threadpoolctl import threadpool_limits

TOL = 1e-10


def compare(seed, contrast):
    """The package's outcome, and the error of the plain oracle in the same measure."""
    given = {"operator": "contrast", "contrast": contrast, "tol": TOL}
    problem = element_draws.draw(seed, **given)
    plain = draws.Outcome("", TOL)
    if problem.well_posed:
        mass = problem.M[np.ix_(problem.free, problem.free)].astype(float)
        draws.judged(plain, problem.exact(float)[1], problem.exact()[1], mass)
    return element_draws.attempt(seed, **given), plain.error


def main(count, seed):
    with threadpool_limits(1):
        pairs = [compare((seed, i), 10.0 ** (4 + i % 3)) for i in range(count)]
    silent = [(ours, plain) for ours, plain in pairs if not ours.said]
    warned = [ours for ours, _ in pairs if ours.said and not ours.refused]
    print(f"{len(silent)} in silence, the worst at {max(o.error for o, _ in silent):.1e}")
    missed = [plain for _, plain in silent if plain > TOL]
    print(f"on {len(missed)} of these the plain oracle misses tol, by up to {max(missed):.1e}")
    print(f"{len(warned)} with a warning: {sum(o.error > TOL for o in warned)} had missed tol")
    wrong = [ours for ours, _ in silent if ours.silently_wrong]
    print(f"{len(wrong)} above tol or 3 estimates in silence", *wrong, sep="\n")
    return bool(wrong)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draws", type=int, nargs="?", default=100)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    given = parser.parse_args()
    sys.exit(main(given.draws, given.seed))
