"""Solve many random problems, and report how often and how truly the package judges itself.

python tests/survey.py [draws] [seed]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from draws import PROBLEMS, Outcome, attempt
from hypothesis import HealthCheck, Phase, given, seed, settings
from threadpoolctl import threadpool_limits


def drawn(count, start):
    problems = {}

    @seed(start)
    @settings(
        max_examples=2 * count,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(PROBLEMS)
    def collect(problem):
        problems[problem] = None

    collect()
    return list(problems)[:count]


def outcome_of(problem):
    with threadpool_limits(1):
        try:
            outcome = attempt(*problem)
        except Exception as error:
            outcome = Outcome(f"{problem} raised {error!r}", tol=problem[4], error=np.inf)
    if outcome.silently_wrong:
        print("Silently wrong:", outcome, flush=True)
    return outcome


def report(outcomes):
    silent = [o for o in outcomes if not o.said]
    warned = [o for o in outcomes if o.said and not o.refused]
    wrong = sum(o.silently_wrong for o in silent)
    print(f"{len(outcomes)} draws, {wrong} silently wrong")
    print(
        f"{len(silent)} returned in silence: {sum(o.error <= o.tol for o in silent)} within tol,",
        end=" ",
    )
    print(f"the worst at {max(o.error / o.tol for o in silent):.2g} tol")
    print(f"{len(warned)} with a warning: {sum(o.error > o.tol for o in warned)} had missed tol")
    for said, count in Counter(o.said[:100] for o in outcomes if o.refused).most_common():
        print(f"{count} refused: {said}")
    ratios = [o.error / o.estimate for o in silent + warned if o.error > 1e-13]
    levels = np.percentile(ratios, [1, 50, 90, 99, 100])
    print(
        "error / error_estimate at the percentiles 1, 50, 90, 99, 100:",
        *(f"{r:.2g}" for r in levels),
    )
    return wrong


if __name__ == "__main__":
    count, start = (*map(int, sys.argv[1:]), *(2000, 0)[len(sys.argv) - 1 :])
    with ProcessPoolExecutor() as pool:
        sys.exit(bool(report(list(pool.map(outcome_of, drawn(count, start))))))
