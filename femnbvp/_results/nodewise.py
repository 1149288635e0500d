"""Maps of what each node goes through: its extreme over time, and the mean of a function of u."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.batches import batches
from .._base.checks import Array
from .._base.errors import InputError, warn
from .._time.chebyshev.basis import chebyshev_points, restrictions_to_halves, values_to_series
from .._time.chebyshev.search import ends_and_bulge
from .._time.chebyshev.series import NUMBERS_AT_ONCE, ChebyshevSeries
from .operations import require_nodes, require_real
from .quantities import NOISE
from .separated import SeparatedSolution

# Both maps are right to this part of their size, which is below any tol.
ACCURACY = 1e-11


def extremes(separated: SeparatedSolution, sign: int) -> Array:
    """sign · max(sign · u) over time at each dof, by branch and bound."""
    series, vectors = _real_parts(separated, "An extreme over time")
    found = [_highest(series, sign * vectors[:, dofs]) for dofs in batches(vectors.shape[1], 4096)]
    return sign * np.concatenate(found)


def _highest(series: ChebyshevSeries, vectors: Array) -> Array:
    tolerance = NOISE * series.magnitudes @ np.abs(vectors)
    best = np.full(vectors.shape[1], -np.inf)
    # The ends of all pieces come first, as they rule out most of the insides.
    for pieces in _runs(series, vectors.shape[1]):
        ends, _ = ends_and_bulge(series.table(pieces).real)
        best = np.maximum(best, (ends @ vectors).max(axis=(0, 1)))
    for pieces in _runs(series, vectors.shape[1] * series.orders):
        factors = series.table(pieces).real
        ends, bulge = ends_and_bulge(factors)
        may_exceed = (ends @ vectors).max(axis=0) + bulge @ np.abs(vectors) > best + tolerance
        dofs = np.flatnonzero(may_exceed.any(axis=0))
        table = _by_piece_and_dof(factors, vectors[:, dofs])
        dofs = np.tile(dofs, len(pieces))
        while len(dofs):
            ends, bulge = ends_and_bulge(table)
            np.maximum.at(best, dofs, ends.max(axis=0))
            still_open = ends.max(axis=0) + bulge > (best + tolerance)[dofs]
            table = _halves(table[still_open])
            dofs = np.tile(dofs[still_open], 2)
    return best


def mean_of(separated: SeparatedSolution, function: Any) -> Array:
    """(1/T) ∫ g(u) dt at each dof, by adaptive Clenshaw–Curtis quadrature."""
    series, vectors = _real_parts(separated, "u.mean(g)")
    g = _vectorised(function)
    found = [_mean(series, vectors[:, dofs], g) for dofs in batches(vectors.shape[1], 1024)]
    return np.concatenate(found)


def _mean(series: ChebyshevSeries, vectors: Array, g: Callable[[Array], Array]) -> Array:
    degree = max(series.orders, 16)
    x = 2 * chebyshev_points(degree) - 1
    to_values = np.polynomial.chebyshev.chebvander(x, series.orders - 1).T
    to_series = values_to_series(degree).T
    weights = to_series[:, ::2] @ (1 / (1 - np.arange(0, degree + 1, 2) ** 2))
    noise = NOISE * series.magnitudes @ np.abs(vectors)
    total = np.zeros(vectors.shape[1])
    sizes = np.zeros(vectors.shape[1])
    for pieces in _runs(series, vectors.shape[1] * degree):
        table = _by_piece_and_dof(series.table(pieces).real, vectors)
        dofs = np.tile(np.arange(len(total)), len(pieces))
        shares = (series.widths[pieces] / series.T).repeat(len(total))
        while len(dofs):
            values = _finite(g, table @ to_values)
            np.maximum.at(sizes, dofs, np.abs(values).max(axis=1))
            errors = np.abs(values @ to_series[:, -3:]).max(axis=1)
            ends, bulge = ends_and_bulge(table)
            low = ends.min(axis=0) - bulge
            high = ends.max(axis=0) + bulge
            # Where g is flat at all samples, u may yet pass a threshold between them.
            flat = np.ptp(values, axis=1) == 0
            with np.errstate(all="ignore"):
                jumps = np.abs(g(high[flat]) - g(low[flat]))
            errors[flat] = np.nan_to_num(jumps, posinf=0)
            split = errors * shares > ACCURACY * sizes[dofs]
            split &= (high - low > noise[dofs]) & (shares > ACCURACY)
            if np.count_nonzero(split) * degree > 8 * NUMBERS_AT_ONCE:
                warn("g is too rough in u for u.mean(g) to settle, so it is inexact. Smooth g.")
                split[:] = False
            total += np.bincount(dofs, ~split * shares * (values @ weights), len(total))
            table = _halves(table[split])
            dofs = np.tile(dofs[split], 2)
            shares = np.tile(shares[split] / 2, 2)
    return total


def _vectorised(function: Any) -> Callable[[Array], Array]:
    sympy = sys.modules.get("sympy")
    if sympy and isinstance(function, sympy.Expr):
        symbols = list(function.free_symbols)
        if [symbol.name for symbol in symbols] == ["u"]:
            return _vectorised(sympy.lambdify(symbols, function, ["scipy", "numpy"]))
    elif callable(function):

        def g(u: Array) -> Array:
            try:
                values = function(u)
            except (TypeError, ValueError):  # It is written for one number.
                values = np.vectorize(function, otypes=[float])(u)
            require_real(not np.iscomplexobj(values), "u.mean(g)", "Give one part of g at a time.")
            return np.broadcast_to(np.asarray(values, float), u.shape)

        return g
    raise InputError(
        f"g in u.mean(g) must be a function or a SymPy formula of u alone; got {function!r}. "
        "Write, say, u.mean(lambda u: u**2)."
    )


def _finite(g: Callable[[Array], Array], u: Array) -> Array:
    with np.errstate(all="ignore"):
        values = g(u)
    if not np.isfinite(values).all():
        raise InputError(
            f"g in u.mean(g) is not finite at u = {u[~np.isfinite(values)][0]:.6g}, which the "
            "solution takes. Define g there too, say with np.maximum(u, 0) in place of u."
        )
    return values


def _real_parts(separated: SeparatedSolution, what: str) -> tuple[ChebyshevSeries, Array]:
    """The functions of time, and the vectors that they multiply."""
    if separated.space:
        require_nodes(separated.space, what)
    vectors = separated.vectors
    series = separated.basis.series().combined(np.eye(len(vectors)))
    is_real = series.real and not vectors.imag.any()
    require_real(is_real, what, "Sample u.values(times), and take the modulus.")
    return series, vectors.real


def _runs(series: ChebyshevSeries, numbers_per_piece: int) -> Iterator[Array]:
    pieces = np.arange(len(series.widths))
    size = max(numbers_per_piece, series.orders * series.count)
    return (pieces[run] for run in batches(len(pieces), max(NUMBERS_AT_ONCE // size, 1)))


def _by_piece_and_dof(factors: Array, vectors: Array) -> Array:
    """The Chebyshev coefficients of u, with a row for each dof in each piece."""
    return (factors @ vectors).swapaxes(1, 2).reshape(-1, factors.shape[1])


def _halves(table: Array) -> Array:
    """The coefficients of all left halves, and then of all right halves."""
    return np.concatenate([table @ half.T for half in restrictions_to_halves(table.shape[1])])
