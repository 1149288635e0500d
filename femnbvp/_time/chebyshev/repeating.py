"""The series of a response to a long, evenly spaced record, from that of a few of its pieces.

On pieces of one width, the solution of an equation with fixed coefficients is the same linear
function of its state at the start and of its data. So each piece is a mixture of a few others,
whose weights follow from those numbers alone, with no sampling of the piece itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._base.checks import EPS, Array
from ..._numerics.low_rank import pivoted_qr
from .fitting import Sizes, fit_series
from .series import ChebyshevSeries, SeriesBlock

# With fewer pieces than this for each width, it is as quick to sample them all.
PIECES_PER_WIDTH = 100

Functions = Callable[[Array], Array]


def fit_repeating(
    knots: Array, causes: Callable[[], Array], on_piece: Callable[[int], Functions], sizes: Sizes
) -> ChebyshevSeries | None:
    """The series on all pieces, or None if they are too few or too unlike for this way.

    The functions on piece i are linear in row i of `causes()`, and `on_piece(i)` evaluates them at
    times since its start. `sizes` is as for `fit_series`.
    """
    widths = np.diff(knots)
    rounding = np.spacing(knots[-1])
    order = np.argsort(widths, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(widths[order]) > 4 * rounding) + 1)
    uneven = any(np.ptp(widths[group]) > 16 * rounding for group in groups)
    if uneven or PIECES_PER_WIDTH * len(groups) > len(widths):
        return None

    rows = causes()
    fits = []
    parts = np.empty(len(widths), int)  # how many pieces of the series each piece has
    for group in groups:
        chosen, mixture = _skeleton(rows[group])
        pieces = group[chosen]
        shapes = _side_by_side([on_piece(piece) for piece in pieces], widths[pieces].min(), sizes)
        if shapes.widths.min() < 1e3 * rounding:  # So thin a layer would move as t is rounded.
            return None
        fits.append((group, mixture, shapes))
        parts[group] = len(shapes.widths)

    firsts = np.cumsum(parts) - parts
    all_knots = np.full(parts.sum() + 1, knots[-1])
    blocks = []
    for group, mixture, shapes in fits:
        for part, table in enumerate(shapes.table(np.arange(len(shapes.widths)))):
            all_knots[firsts[group] + part] = knots[group] + shapes.knots[part]
            orders = np.flatnonzero(table.any(axis=1)).max(initial=0) + 1
            tables = table[:orders].reshape(orders, mixture.shape[1], -1).swapaxes(0, 1)
            blocks.append(SeriesBlock(firsts[group] + part, tables.copy(), mixture))
    return ChebyshevSeries(all_knots, tuple(blocks))


def _skeleton(rows: Array) -> tuple[Array, Array]:
    """A few of the rows, and the weights with which they give each row to its own rounding."""
    lengths = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny / EPS)
    factors = pivoted_qr((rows / lengths[:, None]).T)
    rank = factors.rank(8 * EPS)
    if not rank:
        return np.zeros(1, int), np.ones((len(rows), 1))
    chosen = factors.order[:rank]
    return chosen, lengths[:, None] * factors.interpolation(rank).T / lengths[chosen]


def _side_by_side(members: list[Functions], width: float, sizes: Sizes) -> ChebyshevSeries:
    """One series on [0, width] for the functions of all members."""

    def evaluate(times: Array) -> Array:
        return np.hstack([member(times) for member in members])

    def all_sizes(magnitudes: Array) -> Array:
        return sizes(magnitudes.reshape(len(magnitudes) * len(members), -1)).reshape(
            magnitudes.shape
        )

    # The parts grade from a power of two, so that their knots are exact wherever the piece starts.
    first_cut = 2.0 ** np.ceil(np.log2(width / 4))
    # One member shows how to split the piece, which spares the others most of their samples.
    knots = fit_series(members[0], np.array([0.0, first_cut, width]), sizes).knots
    return fit_series(evaluate, knots, all_sizes)
