"""Random scripts with features in combination, against manufactured solutions.

python -m benchmarks surveys/scripts [draws] [seed]
"""

from script_draws import attempt
from threadpoolctl import threadpool_limits

from benchmarks.surveys._verdict import announced, conclude, parser_of


def main():
    parser = parser_of(__doc__)
    parser.add_argument("draws", type=int, nargs="?", default=1000)
    parser.add_argument("seed", type=int, nargs="?", default=1)
    given = parser.parse_args()
    with threadpool_limits(1):
        outcomes = [announced(attempt((given.seed, i))) for i in range(given.draws)]
    silent = [outcome for outcome in outcomes if not outcome.said]
    print(f"{len(outcomes)} draws, {len(silent)} solved in silence")
    print(f"The worst u at {max(one.error / one.tol for one in silent):.2g} tol")
    print(f"The worst flux at {max(one.flux_error / one.tol for one in silent):.2g} tol")
    conclude(outcomes, given.least_silent)


if __name__ == "__main__":
    main()
