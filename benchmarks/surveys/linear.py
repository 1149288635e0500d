"""Solve many random problems, and report how often and how truly the package judges itself.

python -m benchmarks surveys/linear elements|matrices [draws] [seed]
"""

import argparse
import sys
import time
from collections import Counter

import draws
import element_draws
import numpy as np
from threadpoolctl import threadpool_limits

KINDS = {
    "elements": element_draws.attempt,
    "matrices": lambda seed: draws.attempt(*draws.problem_of(seed)),
}


def outcome_of(kind, seed):
    try:
        outcome = KINDS[kind](seed)
    except Exception as error:
        outcome = draws.Outcome(f"{seed} raised {error!r}", tol=1.0, error=np.inf)
    if outcome.silently_wrong:
        print("Silently wrong:", outcome, flush=True)
    return outcome


def report(outcomes):
    silent = [o for o in outcomes if not o.said]
    warned = [o for o in outcomes if o.said and not o.refused]
    posed = sum(o.well_posed for o in outcomes)
    wrong = sum(o.silently_wrong for o in silent)
    print(f"{len(outcomes)} draws, {len(outcomes) - posed} of them known to be ill posed")
    print(f"{wrong} above tol or 3 estimates in silence")
    print(f"{len(silent)} returned in silence, {len(silent) / posed:.1%} of the others,", end=" ")
    print(f"the worst at {max(o.error / o.tol for o in silent):.2g} tol")
    print(f"{len(warned)} with a warning: {sum(o.error > o.tol for o in warned)} had missed tol")
    for said, count in Counter(o.said[:100] for o in outcomes if o.refused).most_common():
        print(f"{count} refused: {said}")
    for name, some in (("silent", silent), ("warned", warned)):
        if ratios := [o.error / o.estimate for o in some if o.error > draws.ORACLE_ERROR]:
            levels = " ".join(f"{r:.2g}" for r in np.percentile(ratios, [1, 50, 90, 99, 100]))
            print(f"error / error_estimate, {name}, at percentiles 1, 50, 90, 99, 100: {levels}")
    print(f"{np.mean([o.vectors for o in silent]):.1f} vectors or terms on average")
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("draws", type=int, nargs="?", default=2000)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    given = parser.parse_args()
    with threadpool_limits(1):
        failures = report([outcome_of(given.kind, (given.seed, i)) for i in range(given.draws)])
    print(f"{time.process_time():.0f} processor seconds")
    sys.exit(bool(failures))
