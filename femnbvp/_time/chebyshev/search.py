"""The largest value over time of a series, or of a function of one, by branch and bound.

Chebyshev coefficients bound a piece, and halving it quarters the gap to its chord, so few halves
survive each round.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.checks import EPS, Array
from .series import ChebyshevSeries

MOST_HALVINGS = 52  # derived: a piece is then as narrow as the rounding of t
NEWTON_STEPS = 8  # from a start that is right to half the digits

# From the tables (n, orders, count) of pieces, and the largest value so far, to the values (2, n)
# at their two ends and an upper bound (n,) on each. What is below that value need not be exact.
Assess = Callable[[Array, float], tuple[Array, Array]]


def search(
    series: ChebyshevSeries, assess: Assess, tolerance: float, most: int | None = None
) -> tuple[int, float]:
    """The piece and the x of the largest value, within `tolerance`.

    Of the parts that may still hold it, at most the `most` with the highest bounds are followed.
    """
    best, place = -np.inf, (0, -1.0)

    def promising(table: Array, pieces: Array, starts: Array, width: float) -> list[Array]:
        nonlocal best, place
        values, bounds = assess(table, best)
        row, end = divmod(int(values.T.argmax()), 2)
        if values[end, row] > best:
            best, place = values[end, row], (int(pieces[row]), float(starts[row] + end * width))
        return [array[bounds > best + tolerance] for array in (bounds, table, pieces, starts)]

    def highest(parts: list[list[Array]]) -> list[Array]:
        bounds, *rest = map(np.concatenate, zip(*parts, strict=True))
        kept = np.sort(np.argsort(-bounds)[: np.count_nonzero(bounds > best + tolerance)][:most])
        return [array[kept] for array in (bounds, *rest)]

    width = 2.0
    found: list[list[Array]] = []
    for some in series.batches():
        found = [highest([*found, promising(series.table(some), some, -np.ones(len(some)), width)])]
    _, table, pieces, starts = found[0]
    while len(pieces) and width > 2.0**-MOST_HALVINGS:
        width /= 2
        table = np.concatenate([half @ table for half in _halves(series.orders)])
        pieces, starts = np.tile(pieces, 2), np.append(starts, starts + width)
        _, table, pieces, starts = highest([promising(table, pieces, starts, width)])
    return place


def ends_and_bulge(table: Array) -> tuple[Array, Array]:
    """The values (2, n, count) at the ends of pieces, and a bound on the gap to their chords."""
    even, odd = table[:, ::2].sum(axis=1), table[:, 1::2].sum(axis=1)
    return np.array([even - odd, even + odd]), 2 * np.abs(table[:, 2:]).sum(axis=1)


def gap_weights(orders: int) -> Array:
    """Rows a and b such that Tₖ strays from its chord by at most aₖ, and at most bₖ (1 − x²)."""
    k = np.arange(orders)
    return np.array([2 * (k > 1), k**2 // 2], float)


def above_ends(ends: Array, bends: Array) -> Array:
    """How far the chord through `ends` (2, n), plus bends · (1 − x²), rises above both."""
    room = np.maximum(4 * bends - np.abs(ends[1] - ends[0]), 0)
    return np.asarray(room * (room / np.maximum(16 * bends, np.finfo(float).tiny)))


def assess_scalar(table: Array, best: float) -> tuple[Array, Array]:
    ends, bulge = ends_and_bulge(table.real)
    return ends[..., 0], (ends.max(axis=0) + bulge)[:, 0]


def times_of_peak(series: ChebyshevSeries, piece: int, x: float) -> Array:
    """Where a scalar series peaks near a place that `search` found, best first.

    Values tell the time of a smooth peak to half the digits; the root of the slope tells all.
    The end of a piece comes with the time just before, since a jump may follow.
    """
    for neighbour, side in ((piece, x), (piece + int(x), -x))[: 1 + (abs(x) == 1)]:
        if 0 <= neighbour < len(series.widths):
            root = _stationary(series.table(np.array([neighbour]))[0, :, 0].real, side)
            if root is not None:
                return np.append(_times_at(series, neighbour, root), _times_at(series, piece, x))
    return _times_at(series, piece, x)


def _stationary(coefficients: Array, x: float) -> float | None:
    """The local maximum that Newton's method reaches from x without leaving the piece."""
    slope, curvature = (chebyshev.chebder(coefficients, order) for order in (1, 2))
    for _ in range(NEWTON_STEPS):
        if (bend := chebyshev.chebval(x, curvature)) >= 0:
            return None
        x -= chebyshev.chebval(x, slope) / bend
        if abs(x) >= 1 - np.sqrt(EPS):
            return None
    return float(x)


def _times_at(series: ChebyshevSeries, piece: int, x: float) -> Array:
    start, end = series.knots[piece : piece + 2]
    time = end if x == 1 else start + (end - start) * (x + 1) / 2
    return np.array([time, np.nextafter(time, 0.0)])


@cache
def _halves(orders: int) -> list[Array]:
    """The matrices from the coefficients of a piece to those of its left and its right half."""
    matrices = [np.zeros((orders, orders)), np.zeros((orders, orders))]
    for matrix, half in zip(matrices, ([-1, 0], [0, 1]), strict=True):
        for k in range(orders):
            matrix[: k + 1, k] = chebyshev.Chebyshev.basis(k).convert(domain=half).coef
    return matrices
