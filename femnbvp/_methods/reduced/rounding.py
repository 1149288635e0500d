"""How much of a small solution is rounding: solve again with the data moved by that much."""

from dataclasses import replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._time.piecewise import PiecewisePolynomial
from .ode import ReducedSolution, ReducedSystem

FITTED = 1e-14  # measured: the relative error of the closest fit to a formula in time
SAMPLE_SAFETY = 2.0  # tuned by benchmarks/survey.py: the true error can exceed one sample


def peak(values: Array) -> float:
    """The largest norm of a row, without overflow. Infinite if any entry is not finite."""
    largest = np.abs(values).max(initial=0.0)
    if not 0 < largest < np.inf:
        return 0.0 if largest == 0 else np.inf
    scaled = values / largest
    return float(largest * np.einsum("...i,...i", scaled.conj(), scaled).real.max() ** 0.5)


def rounding_error(
    reduced: ReducedSystem,
    entries: Array,
    last_load: Array,
    target: float,
    times: Array,
    values: Array,
) -> float:
    """How far `values` move when H, the loads, the target and the functional move by rounding.

    `entries`, `last_load` and `target` are the uncertainties of H, of that load and of the target.
    """
    generator = np.random.default_rng(0)
    size, functional = len(reduced.matrix), reduced.functional
    signs = generator.choice([-1.0, 1.0], size)
    # Not signs, which among equal entries can cancel exactly along a slow mode.
    upper = np.triu(generator.standard_normal((size, size)), 1)
    jitter = (upper + upper.T + np.eye(size)) * (entries + EPS * np.abs(reduced.matrix))
    # Every mode gets its share, which random signs in the basis would leave to chance.
    modes, loads = reduced.eigenpairs[1], reduced.loads.copy()
    if unit := last_load.max():
        loads[-1] += unit * modes @ np.sqrt((last_load / unit) ** 2 @ np.abs(modes) ** 2)
    target += EPS / 2 * peak(reduced.target)
    weight = functional.weight and _raised(functional.weight)
    moved = replace(
        reduced,
        matrix=reduced.matrix + jitter,
        signal=_raised(reduced.signal),
        loads=loads,
        target=reduced.target + target / np.sqrt(size) * (modes @ signs),
        functional=replace(
            functional, factors=functional.factors + EPS * np.abs(functional.factors), weight=weight
        ),
    )
    return SAMPLE_SAFETY * peak(ReducedSolution(moved).values(times) - values)


def response_to_loads(reduced: ReducedSystem, inputs: Array, times: Array) -> float:
    """The peak of the solution for these steady inputs, when the target is zero."""
    steady = PiecewisePolynomial.constant(reduced.functional.T, inputs)
    return peak(ReducedSolution(reduced.with_data(steady, 0 * reduced.target)).values(times))


def _raised(signal: PiecewisePolynomial) -> PiecewisePolynomial:
    """Moved all one way, which undoes any cancellation in its mean."""
    coefficients = signal.coefficients.copy()
    coefficients[:, 0] += signal.mean_rounding * np.abs(coefficients[:, 0])
    return PiecewisePolynomial(signal.knots, coefficients)
