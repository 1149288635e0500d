"""How much of a small solution is rounding: solve again with the data moved by that much."""

from dataclasses import replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._time.piecewise import PiecewisePolynomial
from .ode import ReducedSolution, ReducedSystem, with_knots_of

FITTED = 1e-14  # relative error in the mean of a signal fitted to a formula


def peak(values: Array) -> float:
    """The largest norm of a row, without overflow. Infinite if any entry is not finite."""
    largest = np.abs(values).max(initial=0.0)
    if not 0 < largest < np.inf:
        return 0.0 if largest == 0 else np.inf
    return float(largest * np.linalg.norm(values / largest, axis=-1).max())


def rounding_error(
    reduced: ReducedSystem, uncertainty: Array, times: Array, values: Array
) -> float:
    """The relative change of `values` when H, the target and the functional move by rounding."""
    generator = np.random.default_rng(0)
    size, functional = len(reduced.matrix), reduced.functional
    signs = generator.choice([-1.0, 1.0], (size + 1, size))
    jitter = 1 + EPS * np.triu(signs[1:]) + EPS * np.triu(signs[1:], 1).T
    weight = functional.weight
    if weight is not None:
        weight = _raised(weight)
    moved = replace(
        reduced,
        matrix=reduced.matrix * jitter + np.diag(uncertainty),
        signal=_raised(reduced.signal),
        target=reduced.target + EPS / 2 * peak(reduced.target) / np.sqrt(size) * signs[0],
        functional=replace(
            functional, factors=functional.factors + EPS * np.abs(functional.factors), weight=weight
        ),
    )
    return peak(ReducedSolution(moved).values(times) - values) / peak(values) + EPS


def response_to_loads(reduced: ReducedSystem, times: Array) -> float:
    """The peak of the solution when each input errs by its own size, and the target is zero."""
    sizes = np.abs(reduced.signal.coefficients[:, 0]).max(axis=0)
    errors = sizes * np.random.default_rng(0).uniform(0.5, 1.5, len(sizes))
    signal = with_knots_of(
        reduced.functional, PiecewisePolynomial.constant(reduced.functional.T, errors)
    )
    return peak(
        ReducedSolution(replace(reduced, signal=signal, target=0 * reduced.target)).values(times)
    )


def _raised(signal: PiecewisePolynomial) -> PiecewisePolynomial:
    """Moved all one way, which undoes any cancellation in its mean."""
    coefficients = signal.coefficients.copy()
    fitted = coefficients[:, 2:].any(axis=(0, 1))
    coefficients[:, 0] += np.where(fitted, FITTED, EPS) * np.abs(coefficients[:, 0])
    return PiecewisePolynomial(signal.knots, coefficients)
