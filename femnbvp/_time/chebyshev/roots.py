"""The times at which a series changes its sign, by a root or by a jump."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.checks import EPS, Array
from .search import ends_and_bulge
from .series import ChebyshevSeries


def sign_changes(series: ChebyshevSeries, level: float, noise: float, periodic: bool) -> Array:
    """When a scalar series passes a level by more than `noise`. A stay there counts at its end."""
    times = np.unique(np.concatenate([series.knots, *_roots(series, level, noise)]))
    excess = series((times[:-1] + times[1:]) / 2)[:, 0].real - level
    clear = np.abs(excess) > noise
    signs = np.sign(excess[clear])
    changes = signs != np.roll(signs, 1)
    changes[:1] &= periodic
    return times[:-1][clear][changes]


def _roots(series: ChebyshevSeries, level: float, noise: float) -> list[Array]:
    """The roots in each piece that may reach the level (Boyd, SIAM J. Numer. Anal. 40, 2002)."""
    found = []
    for some in series.batches():
        table = series.table(some).real
        table[:, 0] -= level
        ends, bulge = ends_and_bulge(table)
        reaches = (ends.min(axis=0) <= bulge) & (ends.max(axis=0) >= -bulge)
        for piece, row in zip(some[reaches[:, 0]], table[reaches[:, 0], :, 0], strict=True):
            negligible = max(noise / 64, EPS * np.abs(row).max())
            x = chebyshev.chebroots(chebyshev.chebtrim(row, negligible))
            x = x[(x.imag == 0) & (np.abs(x) < 1)].real
            found.append(series.knots[piece] + series.widths[piece] * (x + 1) / 2)
    return found
