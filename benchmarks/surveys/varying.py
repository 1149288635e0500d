"""Solve random problems whose coefficients depend on t or u, and compare with SciPy's LSODA.

python -m benchmarks surveys/varying [draws] [seed]
"""

import argparse
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits
from varying_draws import attempt


def outcome_of(seed):
    outcome = attempt(seed)
    if outcome.silently_wrong or outcome.said:
        print("Silently wrong:" if outcome.silently_wrong else "Flagged:", outcome, flush=True)
    return outcome


def report(outcomes):
    silent = [o for o in outcomes if not o.said]
    wrong = sum(o.silently_wrong for o in silent)
    print(f"{len(outcomes)} draws, {len(silent)} solved in silence")
    worst = max(o.error / o.tol for o in silent)
    print(f"{wrong} above tol or 3 estimates, and the worst at {worst:.2g} tol")
    for kind in ("periodic", "average"):
        if cycles := [o.cycles for o in silent if kind in o.label]:
            print(f"{kind}: a median of {np.median(cycles):.0f} cycles, at most {max(cycles)}")
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draws", type=int, nargs="?", default=200)
    parser.add_argument("seed", type=int, nargs="?", default=1)
    given = parser.parse_args()
    with threadpool_limits(1):
        failures = report([outcome_of((given.seed, i)) for i in range(given.draws)])
    print(f"{time.process_time():.0f} processor seconds")
    sys.exit(bool(failures))
