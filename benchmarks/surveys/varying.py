"""Random problems whose coefficients depend on t or u, against SciPy's LSODA.

python -m benchmarks surveys/varying [draws] [seed]
"""

import numpy as np
from threadpoolctl import threadpool_limits
from varying_draws import attempt

from benchmarks.surveys._verdict import announced, conclude, parser_of


def report(outcomes):
    silent = [outcome for outcome in outcomes if not outcome.said]
    wrong = sum(outcome.silently_wrong for outcome in silent)
    worst = max(outcome.error / outcome.tol for outcome in silent)
    print(f"{len(outcomes)} draws, {len(silent)} solved in silence")
    print(f"{wrong} above tol or 3 estimates, and the worst at {worst:.2g} tol")
    for kind in ("periodic", "average"):
        cycles = [outcome.cycles for outcome in silent if kind in outcome.label]
        if cycles:
            print(f"{kind}: a median of {np.median(cycles):.0f} cycles, at most {max(cycles)}")


def main():
    parser = parser_of(__doc__)
    parser.add_argument("draws", type=int, nargs="?", default=200)
    parser.add_argument("seed", type=int, nargs="?", default=1)
    given = parser.parse_args()
    with threadpool_limits(1):
        outcomes = [announced(attempt((given.seed, i))) for i in range(given.draws)]
    report(outcomes)
    conclude(outcomes, given.least_silent)


if __name__ == "__main__":
    main()
