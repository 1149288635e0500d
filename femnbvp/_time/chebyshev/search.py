"""The largest value over time of a series, or of a function of one, by branch and bound.

Chebyshev coefficients bound a piece, and halving it quarters the gap to its chord, so few halves
survive each round.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.checks import EPS, Array
from .basis import restrictions_to_halves
from .series import ChebyshevSeries

# An assessment takes the coefficients (n, orders, count) of n intervals, and the largest value so
# far. It gives the values (2, n) at their two ends, and an upper bound (n,) on each interval.
# Whatever lies below the largest value so far need not be exact.
Assess = Callable[[Array, float], tuple[Array, Array]]


class _Candidates(NamedTuple):
    """Intervals of one width in x, each within a piece, that may hold the largest value."""

    bounds: Array
    table: Array  # the Chebyshev coefficients on each interval
    pieces: Array
    starts: Array  # the x at which each interval starts

    def subset(self, chosen: Array) -> _Candidates:
        return _Candidates(*(array[chosen] for array in self))


def search(
    series: ChebyshevSeries, assess: Assess, tolerance: float, most: int | None = None
) -> tuple[int, float]:
    """The piece and the x of the largest value, within `tolerance`.

    Of the intervals that may still hold it, only the `most` with the highest bounds are followed.
    """
    best = -np.inf
    place = (0, -1.0)

    def assessed(table: Array, pieces: Array, starts: Array, width: float) -> _Candidates:
        nonlocal best, place
        values, bounds = assess(table, best)
        row, end = divmod(int(values.T.argmax()), 2)
        if values[end, row] > best:
            best = values[end, row]
            place = (int(pieces[row]), float(starts[row] + end * width))
        return _Candidates(bounds, table, pieces, starts).subset(bounds > best + tolerance)

    def highest(parts: list[_Candidates]) -> _Candidates:
        joined = _Candidates(*map(np.concatenate, zip(*parts, strict=True)))
        promising = np.count_nonzero(joined.bounds > best + tolerance)
        return joined.subset(np.sort(np.argsort(-joined.bounds)[:promising][:most]))

    width = 2.0
    so_far: list[_Candidates] = []
    for some in series.batches():
        batch = assessed(series.table(some), some, -np.ones(len(some)), width)
        so_far = [highest([*so_far, batch])]
    candidates = so_far[0]
    while len(candidates.pieces) and width > EPS:
        width /= 2
        halves = [half @ candidates.table for half in restrictions_to_halves(series.orders)]
        pieces = np.tile(candidates.pieces, 2)
        starts = np.append(candidates.starts, candidates.starts + width)
        candidates = highest([assessed(np.concatenate(halves), pieces, starts, width)])
    return place


def ends_and_bulge(table: Array) -> tuple[Array, Array]:
    """The values (2, n, count) at the ends of pieces, and a bound on the gap to their chords."""
    even = table[:, ::2].sum(axis=1)
    odd = table[:, 1::2].sum(axis=1)
    return np.array([even - odd, even + odd]), 2 * np.abs(table[:, 2:]).sum(axis=1)


def gap_weights(orders: int) -> Array:
    """Rows a and b such that Tₖ strays from its chord by at most aₖ, and at most bₖ (1 − x²)."""
    k = np.arange(orders)
    return np.array([2 * (k > 1), k**2 // 2], float)


def above_ends(ends: Array, bends: Array) -> Array:
    """How far the chord through `ends` (2, n), plus bends · (1 − x²), rises above both."""
    room = np.maximum(4 * bends - np.abs(ends[1] - ends[0]), 0)
    return room * (room / np.maximum(16 * bends, np.finfo(float).tiny))


def assess_scalar(table: Array, best: float) -> tuple[Array, Array]:
    """The `Assess` of a series with one function."""
    ends, bulge = ends_and_bulge(table.real)
    return ends[..., 0], (ends.max(axis=0) + bulge)[:, 0]


def times_of_peak(series: ChebyshevSeries, piece: int, x: float) -> Array:
    """Where a scalar series peaks near a place that `search` found, best first.

    Values tell the time of a smooth peak to half the digits; the root of the slope tells all.
    The end of a piece comes with the time just before, since a jump may follow.
    """
    starts = [(piece, x)]
    if abs(x) == 1:  # At a knot, the peak may lie just inside the neighbouring piece.
        starts.append((piece + int(x), -x))
    for neighbour, side in starts:
        if 0 <= neighbour < len(series.widths):
            root = _local_maximum(series.table(np.array([neighbour]))[0, :, 0].real, side)
            if root is not None:
                return np.append(_times_at(series, neighbour, root), _times_at(series, piece, x))
    return _times_at(series, piece, x)


def _local_maximum(coefficients: Array, x: float) -> float | None:
    """The local maximum that Newton's method reaches from x without leaving the piece."""
    slope, curvature = (chebyshev.chebder(coefficients, order) for order in (1, 2))
    for _ in range(8):  # That is ample, from a start that is right to half the digits.
        bend = chebyshev.chebval(x, curvature)
        if bend >= 0:
            return None
        x -= chebyshev.chebval(x, slope) / bend
        if abs(x) >= 1 - np.sqrt(EPS):
            return None
    return float(x)


def _times_at(series: ChebyshevSeries, piece: int, x: float) -> Array:
    start, end = series.knots[piece : piece + 2]
    time = end if x == 1 else start + (end - start) * (x + 1) / 2
    return np.array([time, np.nextafter(time, 0.0)])
