"""The arguments and the limits that the surveys of random problems share."""

import argparse
import time


def parser_of(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--least-silent",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="fail unless this share of the well-posed draws is solved without a warning",
    )
    return parser


def announced(outcome):
    """The outcome of a draw, which is printed at once if it needs a look."""
    if outcome.silently_wrong or outcome.said:
        print("Silently wrong:" if outcome.silently_wrong else "Flagged:", outcome, flush=True)
    return outcome


def silent_share(outcomes):
    """The share of the well-posed draws that were solved with no warning and no refusal."""
    posed = [outcome for outcome in outcomes if outcome.well_posed]
    return sum(not outcome.said for outcome in posed) / len(posed)


def missed_limits(outcomes, least_silent):
    """A sentence for each limit that the survey has missed."""
    missed = []
    wrong = sum(outcome.silently_wrong for outcome in outcomes)
    if wrong:
        missed.append(f"{wrong} of the results were wrong in silence.")
    share = silent_share(outcomes)
    if share < least_silent:
        missed.append(f"Only {share:.1%} needed no warning, and the limit is {least_silent:.1%}.")
    return missed


def conclude(outcomes, least_silent):
    """Print the cost, and exit with a non-zero status if a limit was missed."""
    print(f"{time.process_time():.0f} processor seconds")
    missed = missed_limits(outcomes, least_silent)
    if missed:
        raise SystemExit("The survey failed. " + " ".join(missed))
