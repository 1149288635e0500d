"""A result as data for another solve: few vectors times piecewise polynomials."""

from __future__ import annotations

import numpy as np

from .._base.checks import Array
from .._fem.function import DiscreteFunction
from .._time.chebyshev.fitting import fit_series, fixed_sizes
from .._time.piecewise import FITTED_DEGREE, PiecewisePolynomial
from .._time.sampling import weyl_sequence
from .history import History
from .quantities import Polynomial
from .separated import SeparatedSolution, compacted


def as_products(
    solution: SeparatedSolution, accuracy: float
) -> list[tuple[DiscreteFunction, History | None]]:
    """Functions of x with their factors of t, where None stands for 1."""
    space = solution.mesh_space("A Solution as a value").public
    signal, vectors, _ = few_products(solution, accuracy)
    factors: list[History | None] = [None]
    for pick in np.eye(signal.count)[1:]:
        course = Polynomial(signal.combined(pick[:, None]), solution.periodic)
        factors.append(History(course, clock=solution.clock))
    return [(DiscreteFunction(space, w), c) for w, c in zip(vectors, factors, strict=True)]


def few_products(
    solution: SeparatedSolution, accuracy: float
) -> tuple[PiecewisePolynomial, Array, Array]:
    """A signal and vectors, of which the first is the mean, and for each dof its field's swing.

    Their product is the solution, to about `accuracy` of that swing.
    """
    solution = compacted(solution)
    source = solution.coefficients
    T = solution.T
    vectors = solution.vectors
    count = len(vectors)
    mean = source.mean()[:count]
    level = mean @ vectors

    def changes(times: Array) -> Array:
        return source.values(times)[:, :count] - mean

    states = source.values(T * np.append(weyl_sequence(1, 12), [0, 1e-3, 1]))[:, :count] @ vectors
    scales = np.empty(len(level))
    for dofs in [f.dofs for f in solution.space.fields] if solution.space else [slice(None)]:
        own = states[:, dofs]
        swing = np.abs(own - own[0, 0]).max() + 1e-2 * np.abs(own).max()
        scales[dofs] = swing or np.abs(states).max() or 1.0
    norms = np.maximum(np.abs(vectors / scales).max(axis=1), 1e-100)

    breaks = np.union1d(source.knots, [0.0, T])
    # Series of a high degree, as a saved file has, would lose their digits when written in powers.
    if source.degree is None or source.degree > FITTED_DEGREE:
        degree, depth = FITTED_DEGREE, 64
    else:
        degree, depth = max(source.degree, 1), 0
    sizes = fixed_sizes(1 / norms)
    # The methods solve for a few harmonics at once, if the fit is close enough to show them.
    tolerance = 1e-13 if solution.periodic and count < 10 and len(breaks) < 100 else accuracy
    series = fit_series(changes, breaks, sizes, degree=degree, tolerance=tolerance, depth=depth)
    table = series.table(np.arange(len(series.widths))).reshape(-1, count) * norms
    _, weights, directions = np.linalg.svd(np.linalg.qr(table, mode="r"), full_matrices=False)
    directions = directions[weights > accuracy / 10]
    course = series.combined(norms[:, None] * directions.conj().T).in_powers()

    # The fit leaves tiny jumps, each of which would cost a method as much as a true one.
    gaps = course.jumps()[1:]
    slight = np.abs(gaps).max(axis=1, keepdims=True, initial=0.0) < 10 * accuracy
    course.coefficients[:-1, 1:2] += (gaps * slight)[:, None]

    signal = PiecewisePolynomial.stack(T, [PiecewisePolynomial.constant(T), course])
    return signal, np.vstack([level, directions / norms @ vectors]), scales
