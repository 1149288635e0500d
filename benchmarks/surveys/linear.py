"""Random linear problems with fixed coefficients, against solutions in extended precision.

    python -m benchmarks surveys/linear elements|matrices [draws] [seed]

A result is "silent" if it came with no warning. A silent result is wrong if its error is above
`tol`, or above three times its own estimate.
"""

from collections import Counter

import draws
import element_draws
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.surveys._verdict import conclude, parser_of, silent_share

KINDS = {
    "elements": element_draws.attempt,
    "matrices": lambda seed: draws.attempt(*draws.problem_of(seed)),
}
PERCENTILES = [1, 50, 90, 99, 100]


def outcome_of(kind, seed):
    try:
        outcome = KINDS[kind](seed)
    except Exception as error:
        # A crash counts as a wrong result, and must not hide the draws after it.
        outcome = draws.Outcome(f"{seed} raised {error!r}", tol=1.0, error=np.inf)
    if outcome.silently_wrong:
        print("Silently wrong:", outcome, flush=True)
    return outcome


def report(outcomes):
    silent = [outcome for outcome in outcomes if not outcome.said]
    warned = [outcome for outcome in outcomes if outcome.said and not outcome.refused]
    refusals = Counter(outcome.said[:100] for outcome in outcomes if outcome.refused)
    ill_posed = sum(not outcome.well_posed for outcome in outcomes)
    wrong = sum(outcome.silently_wrong for outcome in silent)
    worst = max(outcome.error / outcome.tol for outcome in silent)
    rightly_warned = sum(outcome.error > outcome.tol for outcome in warned)

    print(f"{len(outcomes)} draws, {ill_posed} of them known to be ill posed")
    print(f"{wrong} above tol or 3 estimates in silence")
    print(f"{len(silent)} returned in silence, the worst at {worst:.2g} tol")
    print(f"{silent_share(outcomes):.1%} of the well-posed draws returned in silence")
    print(f"{len(warned)} with a warning: {rightly_warned} had missed tol")
    for said, count in refusals.most_common():
        print(f"{count} refused: {said}")
    report_estimates("silent", silent)
    report_estimates("warned", warned)
    print(f"{np.mean([outcome.vectors for outcome in silent]):.1f} vectors or terms on average")


def report_estimates(name, outcomes):
    """Compare true and estimated errors, where the oracle is accurate enough to tell."""
    measurable = [outcome for outcome in outcomes if outcome.error > draws.ORACLE_ERROR]
    if measurable:
        ratios = [outcome.error / outcome.estimate for outcome in measurable]
        levels = " ".join(f"{ratio:.2g}" for ratio in np.percentile(ratios, PERCENTILES))
        print(f"error / error_estimate, {name}, at the percentiles {PERCENTILES}: {levels}")


def main():
    parser = parser_of(__doc__)
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("draws", type=int, nargs="?", default=2000)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    given = parser.parse_args()
    with threadpool_limits(1):
        outcomes = [outcome_of(given.kind, (given.seed, i)) for i in range(given.draws)]
    report(outcomes)
    conclude(outcomes, given.least_silent)


if __name__ == "__main__":
    main()
