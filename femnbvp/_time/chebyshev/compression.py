"""Store fitted pieces in few numbers.

On pieces of one width, the solution of an equation with fixed coefficients is the same linear
function of its state and its data at the start. So the thousands of pieces of an evenly spaced
record are mixtures of about as many shapes as there are functions.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from .series import SeriesBlock

SAME_WIDTH = 1e-6  # tuned: relative: above the rounding of evenly spaced times
# Tuned, held by test_series.py: the pieces from which shapes are taken are twice the functions and
# SPARE_PIECES more, and a mixture may miss a coefficient by MISFIT times what is allowed.
SPARE_PIECES, MISFIT = 32, 2.0


class Fitted(NamedTuple):
    """Pieces, their coefficients, and the error that each function may have on each."""

    starts: Array
    ends: Array
    table: Array  # (pieces, orders, count)
    allowed: Array  # (pieces, count), positive

    @classmethod
    def joined(cls, parts: list[Fitted]) -> Fitted:
        """All pieces, in the order of time."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(whole.starts)
        return cls(*(array[order] for array in whole))


def blocks_of(fitted: Fitted, first: int) -> Iterator[SeriesBlock]:
    """Blocks that hold all pieces, which are numbered from `first`."""
    table, allowed = fitted.table, fitted.allowed
    needed = np.asarray((np.abs(table) > allowed[:, None] / 4).any(axis=2))
    needed[:, 0] = True
    orders = needed.shape[1] - needed[:, ::-1].argmax(axis=1)
    plain = np.ones(len(table), bool)
    sample = 2 * table.shape[2] + SPARE_PIECES
    for rows in _of_equal_width(fitted.ends - fitted.starts):
        if len(rows) > sample:
            block = _mixed(table[rows, : orders[rows].max()], allowed[rows], sample)
            if block is not None:
                plain[rows[block.pieces]] = False
                yield SeriesBlock(first + rows[block.pieces], block.shapes, block.mixture)
    for length in np.unique(orders[plain]):
        rows = np.flatnonzero(plain & (orders == length))
        yield SeriesBlock(first + rows, table[rows, :length])


def _of_equal_width(widths: Array) -> list[Array]:
    order = np.argsort(widths, kind="stable")
    changes = np.flatnonzero(np.diff(np.log(widths[order])) > SAME_WIDTH)
    return [np.sort(rows) for rows in np.split(order, changes + 1)]


def _mixed(table: Array, allowed: Array, sample: int) -> SeriesBlock | None:
    """The pieces that the singular vectors of a sample give well enough, if that saves room."""
    units = allowed.max(axis=0)
    scales = (allowed / units).max(axis=1, initial=np.finfo(float).tiny)[:, None]
    rows = (table / units).reshape(len(table), -1) / scales
    chosen = np.random.default_rng(0).choice(len(rows), sample, replace=False)
    directions = np.zeros((0, rows.shape[1]))
    # A second pass takes up the pieces that were unlike the first sample.
    for _ in range(2):
        known = np.vstack([rows[chosen], directions * np.abs(rows).max()])
        _, sizes, directions = np.linalg.svd(known, full_matrices=False)
        directions = directions[sizes > np.sqrt(sample)]
        mixture = rows @ directions.conj().T
        mixture += (rows - mixture @ directions) @ directions.conj().T
        misfits = np.abs(rows - mixture @ directions).max(axis=1, initial=0.0)
        chosen = np.argsort(-misfits)[:sample]
        if misfits[chosen[0]] <= MISFIT:
            break
    good = np.flatnonzero(misfits <= MISFIT)
    if not directions.size or mixture[good].size + directions.size > rows[good].size / 2:
        return None
    return SeriesBlock(
        good, directions.reshape(-1, *table.shape[1:]) * units, (mixture * scales)[good]
    )
