"""How much of a small solution is rounding: solve again with the data moved by that much."""

from dataclasses import replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._numerics.norms import largest_norm
from ..._time.piecewise import PiecewisePolynomial
from .ode import ReducedSolution, ReducedSystem

# The closest fit to a formula in time has about this relative error, as measured.
FITTED = 1e-14


def rounding_a_priori(size: float) -> float:
    """A safe estimate of the rounding in a sum of terms of this size, without a second solve."""
    return 10 * EPS * size


def rounding_error(
    reduced: ReducedSystem,
    matrix_rounding: Array,
    load_rounding: Array,
    target_rounding: float,
    times: Array,
    values: Array,
) -> float:
    """How far `values` move when H, the loads, the target and the functional move by rounding.

    `matrix_rounding` is the uncertainty of each entry of H, `load_rounding` is that of each entry
    of the last load, and `target_rounding` is the norm of that of the target.
    """
    random = np.random.default_rng(0)
    size = len(reduced.matrix)
    signs = random.choice([-1.0, 1.0], size)
    # The matrix gets normal draws, since signs on equal entries can cancel along a slow mode.
    upper = np.triu(random.standard_normal((size, size)), 1)
    jitter = (upper + upper.T + np.eye(size)) * (matrix_rounding + EPS * np.abs(reduced.matrix))

    # The load and the target move along every mode, which signs in the basis would leave to chance.
    _, modes = reduced.eigenpairs
    loads = reduced.loads.copy()
    unit = load_rounding.max()
    if unit:
        loads[-1] += unit * modes @ np.sqrt((load_rounding / unit) ** 2 @ np.abs(modes) ** 2)
    target_rounding += EPS / 2 * largest_norm(reduced.target)

    functional = reduced.functional
    moved_functional = replace(
        functional,
        factors=functional.factors + EPS * np.abs(functional.factors),
        weight=None if functional.weight is None else _raised(functional.weight),
    )
    moved = replace(
        reduced,
        matrix=reduced.matrix + jitter,
        signal=_raised(reduced.signal),
        loads=loads,
        target=reduced.target + target_rounding / np.sqrt(size) * (modes @ signs),
        functional=moved_functional,
    )
    # The true error can exceed one sample. The factor is tuned on benchmarks/surveys/linear.py.
    return 2 * largest_norm(ReducedSolution(moved).values(times) - values)


def response_to_loads(reduced: ReducedSystem, inputs: Array, times: Array) -> float:
    """The peak of the solution for these steady inputs, when the target is zero."""
    steady = PiecewisePolynomial.constant(reduced.functional.T, inputs)
    solution = ReducedSolution(reduced.with_data(steady, 0 * reduced.target))
    return largest_norm(solution.values(times))


def _raised(signal: PiecewisePolynomial) -> PiecewisePolynomial:
    """The signal with every piece moved up by its rounding, so that the moves cannot cancel."""
    coefficients = signal.coefficients.copy()
    coefficients[:, 0] += signal.mean_rounding * np.abs(coefficients[:, 0])
    return PiecewisePolynomial(signal.knots, coefficients)
