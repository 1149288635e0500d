"""A piecewise Chebyshev series for functions that are smooth between known times.

Pieces are split until the last coefficients vanish (Pachón, Platte and Trefethen, IMA J. Numer.
Anal. 30, 2010). The nodes include both ends of a piece, so the layer after a jump shows however
thin it is, and the pieces grade towards it. tests/results/test_series.py holds the constants.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._numerics.low_rank import leading_directions
from .basis import chebyshev_points, values_to_series, values_to_slopes
from .series import NUMBERS_AT_ONCE, ChebyshevSeries, SeriesBlock

# On [a, 4a], the degree 32 reaches rounding for every exp(−λt), since 3⁻³² = 5e-16.
DEGREE = 32
GRADING = 4
# So many last coefficients must vanish: one of each parity, and one more.
TAIL = 3
ROUNDING = 16 * EPS
TINY = np.finfo(float).tiny

Sizes = Callable[[Array], Array]


def fit_series(
    evaluate: Callable[[Array], Array],
    breaks: Array,
    sizes: Sizes | None = None,
    *,
    degree: int = DEGREE,
    tolerance: float = ROUNDING,
    depth: int = 64,
) -> ChebyshevSeries:
    """The series of `evaluate`, which takes n times to (n, count) and may jump at the `breaks`.

    `sizes` takes the magnitudes (pieces, count) of the functions to the sizes against which their
    errors count. By default those are the magnitudes themselves. No piece is split more than
    `depth` times, which by default resolves a layer of 1e-38 T.
    """
    count = evaluate(breaks[:1]).shape[1]
    fitter = _Fitter(evaluate, sizes or (lambda size: size), degree, tolerance, count)
    starts: list[Array] = []
    blocks: list[SeriesBlock] = []
    # Each run of pieces is compressed before the next is fitted, which bounds the memory.
    for run in batches(len(breaks) - 1, 2 * fitter.batch):
        pieces = fitter.refined(breaks[run.start : run.stop + 1], depth)
        blocks += _blocks_of(pieces, first=sum(map(len, starts)))
        starts.append(pieces.starts)
    return ChebyshevSeries(np.concatenate([*starts, breaks[-1:]]), _merged(blocks))


def fixed_sizes(sizes: Array) -> Sizes:
    """The `sizes` argument of `fit_series` that holds each function to one size on all pieces."""
    return lambda magnitudes: np.broadcast_to(sizes, magnitudes.shape)


class _FittedPieces(NamedTuple):
    """Pieces, their coefficients, and the error that each function may have on each."""

    starts: Array
    ends: Array
    table: Array  # (pieces, orders, count)
    allowed: Array  # (pieces, count), positive

    def subset(self, chosen: Array) -> _FittedPieces:
        return _FittedPieces(*(array[chosen] for array in self))


@dataclass
class _Fitter:
    evaluate: Callable[[Array], Array]
    sizes: Sizes
    degree: int
    tolerance: float
    count: int
    largest: Array = field(default_factory=lambda: np.zeros(1))  # the magnitudes so far

    @property
    def batch(self) -> int:
        """How many pieces are sampled at once."""
        return max(NUMBERS_AT_ONCE // ((self.degree + 1) * max(self.count, 1)), 1)

    def refined(self, breaks: Array, depth: int) -> _FittedPieces:
        """Pieces that meet the tolerance, in order from the first break to the last."""
        starts = breaks[:-1]
        ends = breaks[1:]
        follows_break = np.ones(len(starts), bool)
        stalls = np.zeros(len(starts))  # how many splits above each piece have not helped
        parents_tails = None
        done: list[_FittedPieces] = []
        while len(starts):
            table, magnitudes = self._interpolated(starts, ends)
            self.largest = np.maximum(self.largest, magnitudes.max(axis=0))
            overall = np.maximum(self.sizes(self.largest[None]), TINY / EPS)
            tails = np.abs(table[:, -TAIL:]).max(axis=1)
            relative_tails = (tails / overall).max(axis=1, initial=0.0)
            if parents_tails is not None:
                stalls += _has_stalled(relative_tails, parents_tails)
            # Each stall raises the assumed noise sixteenfold, up to half the digits.
            noise = np.minimum(ROUNDING * (16.0**stalls - 1), 1e-8)
            allowed = np.maximum(self.tolerance * self.sizes(magnitudes), noise[:, None] * overall)
            allowed = np.maximum(allowed, TINY)
            split = (tails > allowed).any(axis=1)
            split &= ends - starts > GRADING * self._narrowest(ends)
            split &= len(done) < depth
            done.append(_FittedPieces(starts, ends, table, allowed).subset(~split))

            # All left parts come first, and then all right parts in the same order.
            divisors = np.where(follows_break[split], GRADING, 2)
            cuts = starts[split] + (ends - starts)[split] / divisors
            starts = np.append(starts[split], cuts)
            ends = np.append(cuts, ends[split])
            follows_break = np.append(follows_break[split], np.zeros(len(cuts), bool))
            parents_tails = relative_tails[split]
            stalls = np.tile(stalls[split], 2)
        pieces = _FittedPieces(*map(np.concatenate, zip(*done, strict=True)))
        return pieces.subset(np.argsort(pieces.starts))

    def _narrowest(self, ends: Array) -> Array:
        """The least width on which `_moved_to_nodes` contracts, there by a factor of 8 or more."""
        return 16 * self.degree**2 * np.spacing(ends)

    def _interpolated(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """The coefficients (pieces, orders, count), and the magnitudes (pieces, count)."""
        parts = [
            self._interpolated_at_once(starts[some], ends[some])
            for some in batches(len(starts), self.batch)
        ]
        table, magnitudes = map(np.concatenate, zip(*parts, strict=True))
        return table, magnitudes

    def _interpolated_at_once(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        nodes = chebyshev_points(self.degree)
        widths = (ends - starts)[:, None]
        last = np.nextafter(ends, 0.0)  # At the end itself, the next piece's value holds.
        times = np.minimum(starts[:, None] + widths * nodes, last[:, None])
        samples = self.evaluate(times.ravel()).reshape(*times.shape, self.count)
        changes = samples - samples[:, :1]
        misses = (times - starts[:, None]) / widths - nodes
        # A piece that is too narrow for distinct nodes becomes a straight line.
        slivers = ends - starts < self._narrowest(ends)
        changes[slivers] = nodes[:, None] * changes[slivers, -1:]
        misses[slivers] = 0
        table = values_to_series(self.degree) @ _moved_to_nodes(changes, misses, self.degree)
        table[:, 0] += samples[:, 0]
        return table, np.abs(samples).max(axis=1)


def _has_stalled(tails: Array, parents_tails: Array) -> Array:
    """Which pieces come from a split that shrank the tail of neither part, and so met noise.

    A tail above 1e-6 is no noise, but a wave that further splits will resolve.
    """
    smaller = tails.reshape(2, -1).min(axis=0)
    return np.tile((smaller > 0.3 * parents_tails) & (smaller < 1e-6), 2)


def _moved_to_nodes(samples: Array, misses: Array, degree: int) -> Array:
    """The values at the nodes, from samples that miss them by `misses` (pieces, nodes) in θ.

    A rounded time misses its node, which matters in a thin layer far from t = 0. A fixed-point
    iteration moves each sample along the slope of the interpolant. By Markov's inequality it
    contracts by 2 · degree² times the largest miss.
    """
    differentiate = values_to_slopes(degree)
    errors = np.abs(misses).max(axis=1)
    contraction = 2 * degree**2 * errors
    misses = misses[:, :, None]
    values = samples.copy()
    for _ in range(12):
        rows = np.flatnonzero(errors > EPS)
        slopes = differentiate @ values[rows]
        if (contraction[rows] ** 2 > EPS).any():  # Then the curvature matters too.
            slopes += misses[rows] / 2 * (differentiate @ slopes)
        values[rows] = samples[rows] - misses[rows] * slopes
        errors = errors * contraction
    return values


def _blocks_of(pieces: _FittedPieces, first: int) -> Iterator[SeriesBlock]:
    """Blocks that hold all pieces in few numbers. The pieces are numbered from `first`.

    On pieces of one width, the solution of an equation with fixed coefficients is the same linear
    function of its state and its data at the start. So the thousands of pieces of an evenly spaced
    record are mixtures of about as many shapes as there are functions.
    """
    table = pieces.table
    needed = np.asarray((np.abs(table) > pieces.allowed[:, None] / 4).any(axis=2))
    needed[:, 0] = True
    orders = needed.shape[1] - needed[:, ::-1].argmax(axis=1)
    plain = np.ones(len(table), bool)
    sample_size = 2 * table.shape[2] + 32  # This is well above the number of shapes.
    for rows in _of_equal_width(pieces.ends - pieces.starts):
        if len(rows) > sample_size:
            block = _mixed(table[rows, : orders[rows].max()], pieces.allowed[rows], sample_size)
            if block is not None:
                plain[rows[block.pieces]] = False
                yield SeriesBlock(first + rows[block.pieces], block.shapes, block.mixture)
    for length in np.unique(orders[plain]):
        rows = np.flatnonzero(plain & (orders == length))
        yield SeriesBlock(first + rows, table[rows, :length])


def _of_equal_width(widths: Array) -> list[Array]:
    """Groups of pieces whose widths agree to 1e-6, which is above the rounding of even times."""
    order = np.argsort(widths, kind="stable")
    changes = np.flatnonzero(np.diff(np.log(widths[order])) > 1e-6)
    return [np.sort(rows) for rows in np.split(order, changes + 1)]


def _mixed(table: Array, allowed: Array, sample_size: int) -> SeriesBlock | None:
    """The pieces that the singular vectors of a sample give well enough, if that saves room."""
    # Each piece becomes one row, in units of the error that it may have.
    units = allowed.max(axis=0)
    scales = (allowed / units).max(axis=1, initial=TINY)[:, None]
    rows = (table / units).reshape(len(table), -1) / scales
    sample = np.random.default_rng(0).choice(len(rows), sample_size, replace=False)
    shapes = np.zeros((0, rows.shape[1]))
    # A second pass takes up the pieces that were unlike the first sample.
    for _ in range(2):
        known = np.vstack([rows[sample], shapes * np.abs(rows).max()])
        shapes = leading_directions(known, absolute=np.sqrt(sample_size))
        mixture = rows @ shapes.conj().T
        mixture += (rows - mixture @ shapes) @ shapes.conj().T  # This removes the rounding.
        misfits = np.abs(rows - mixture @ shapes).max(axis=1, initial=0.0)
        good = np.flatnonzero(misfits <= 2)
        if len(good) == len(rows):
            break
        sample = np.argsort(-misfits)[:sample_size]
    if not shapes.size or mixture[good].size + shapes.size > rows[good].size / 2:
        return None
    return SeriesBlock(good, shapes.reshape(-1, *table.shape[1:]) * units, (mixture * scales)[good])


def _merged(blocks: list[SeriesBlock]) -> tuple[SeriesBlock, ...]:
    """The blocks, with all plain ones of the same degree joined."""
    plain: dict[int, list[SeriesBlock]] = {}
    for block in blocks:
        if block.mixture is None:
            plain.setdefault(block.shapes.shape[1], []).append(block)
    joined = []
    for same_degree in plain.values():
        pieces = np.concatenate([block.pieces for block in same_degree])
        shapes = np.concatenate([block.shapes for block in same_degree])
        joined.append(SeriesBlock(pieces, shapes))
    return (*joined, *(block for block in blocks if block.mixture is not None))
