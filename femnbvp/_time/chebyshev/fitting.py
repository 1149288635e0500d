"""A piecewise Chebyshev series for functions that are smooth between known times.

Pieces are split until the last coefficients vanish (Pachón, Platte and Trefethen, IMA J. Numer.
Anal. 30, 2010). The nodes include both ends of a piece, so the layer after a jump shows however
thin it is, and the pieces grade towards it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..._base.checks import EPS, Array
from .compression import Fitted, blocks_of
from .series import NUMBERS_AT_ONCE, ChebyshevSeries, SeriesBlock

# Derived: on [a, 4a], this degree reaches rounding for every exp(−λt), as 3⁻³² = 5e-16.
DEGREE, GRADING = 32, 4
TAIL = 3  # the coefficients that must vanish: both parities, and one more
# Tuned, held by tests/results/test_series.py. A split that leaves both tails above STALLED of
# their parent's has met noise. Each such split relaxes the tolerance, up to LOUDEST_NOISE.
ROUNDING, STALLED, RELAXATION, LOUDEST_NOISE = 16 * EPS, 0.3, 16.0, 1e-8
SIGNAL = 1e-6  # tuned: a larger tail is no noise, but waves that further splits will resolve
DEEPEST = 64  # splits: a layer of 1e-38 T
# Moving the samples to the nodes converges on pieces of this many degrees² roundings of t.
NARROWEST, MOST_CORRECTIONS = 16, 12
BATCHES_IN_A_BLOCK = 2

Sizes = Callable[[Array], Array]


def fit_series(
    evaluate: Callable[[Array], Array],
    breaks: Array,
    sizes: Sizes | None = None,
    *,
    degree: int = DEGREE,
    tolerance: float = ROUNDING,
    depth: int = DEEPEST,
) -> ChebyshevSeries:
    """The series of `evaluate`, which takes n times to (n, count) and may jump at the `breaks`.

    `sizes` takes the magnitudes (pieces, count) of the functions to the sizes against which their
    errors count. By default those are the magnitudes themselves. No piece is split more than
    `depth` times.
    """
    count = evaluate(breaks[:1]).shape[1]
    fitter = _Fitter(evaluate, sizes or (lambda size: size), degree, tolerance, count)
    step = BATCHES_IN_A_BLOCK * fitter.batch
    starts: list[Array] = []
    blocks: list[SeriesBlock] = []
    for first in range(0, len(breaks) - 1, step):
        fitted = fitter.refined(breaks[first : first + step + 1], depth)
        blocks += blocks_of(fitted, sum(map(len, starts)))
        starts.append(fitted.starts)
    return ChebyshevSeries(np.concatenate([*starts, breaks[-1:]]), _merged(blocks))


@dataclass
class _Fitter:
    evaluate: Callable[[Array], Array]
    sizes: Sizes
    degree: int
    tolerance: float
    count: int
    largest: Array = field(default_factory=lambda: np.zeros(1))  # magnitudes so far

    @property
    def batch(self) -> int:
        return max(NUMBERS_AT_ONCE // ((self.degree + 1) * max(self.count, 1)), 1)

    def refined(self, breaks: Array, depth: int) -> Fitted:
        """Pieces that meet the tolerance, from the first break to the last."""
        starts, ends = breaks[:-1], breaks[1:]
        at_break, stalls = np.ones(len(starts), bool), np.zeros(len(starts))
        before = None
        done: list[Fitted] = []
        while len(starts):
            table, magnitudes = self._interpolated(starts, ends)
            self.largest = np.maximum(self.largest, magnitudes.max(axis=0))
            overall = np.maximum(self.sizes(self.largest[None]), np.finfo(float).tiny / EPS)
            tails = np.abs(table[:, -TAIL:]).max(axis=1)
            worst = (tails / overall).max(axis=1, initial=0.0)
            if before is not None:
                least = worst.reshape(2, -1).min(axis=0)
                stalls += np.tile((least > STALLED * before) & (least < SIGNAL), 2)
            noise = np.minimum(ROUNDING * (RELAXATION**stalls - 1), LOUDEST_NOISE)
            allowed = np.maximum(self.tolerance * self.sizes(magnitudes), noise[:, None] * overall)
            allowed = np.maximum(allowed, np.finfo(float).tiny)
            wide = ends - starts > GRADING * self._narrowest(ends)
            split = (tails > allowed).any(axis=1) & wide & (len(done) < depth)
            done.append(Fitted(starts[~split], ends[~split], table[~split], allowed[~split]))

            starts, ends, at_break = starts[split], ends[split], at_break[split]
            cuts = starts + (ends - starts) / np.where(at_break, GRADING, 2)
            starts, ends = np.append(starts, cuts), np.append(cuts, ends)
            at_break = np.append(at_break, np.zeros(len(cuts), bool))
            before, stalls = worst[split], np.tile(stalls[split], 2)
        return Fitted.joined(done)

    def _narrowest(self, ends: Array) -> Array:
        return np.asarray(NARROWEST * self.degree**2 * np.spacing(ends))

    def _interpolated(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """The coefficients (pieces, orders, count), and the magnitudes (pieces, count)."""
        parts = [
            self._interpolated_at_once(starts[i : i + self.batch], ends[i : i + self.batch])
            for i in range(0, len(starts), self.batch)
        ]
        table, magnitudes = map(np.concatenate, zip(*parts, strict=True))
        return table, magnitudes

    def _interpolated_at_once(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        nodes, to_series, to_slopes = _operators(self.degree)
        widths = (ends - starts)[:, None]
        last = np.nextafter(ends, 0.0)  # the next piece's value holds at the end itself
        times = np.minimum(starts[:, None] + widths * nodes, last[:, None])
        samples = self.evaluate(times.ravel()).reshape(*times.shape, self.count)
        magnitudes, first = np.abs(samples).max(axis=1), samples[:, 0]
        changes = samples - samples[:, :1]
        slivers = ends - starts < self._narrowest(ends)
        changes[slivers] = nodes[:, None] * changes[slivers, -1:]

        # A rounded time misses its node, which matters in a thin layer far from t = 0.
        misses = ((times - starts[:, None]) / widths - nodes) * ~slivers[:, None]
        contraction = 2 * self.degree**2 * np.abs(misses).max(axis=1)
        misses, values, left = misses[:, :, None], changes.copy(), np.abs(misses).max(axis=1)
        for _ in range(MOST_CORRECTIONS):
            rows = np.flatnonzero(left > EPS)
            slopes = to_slopes @ values[rows]
            if (contraction[rows] ** 2 > EPS).any():
                slopes += misses[rows] / 2 * (to_slopes @ slopes)
            values[rows] = changes[rows] - misses[rows] * slopes
            left = left * contraction
        table = to_series @ values
        table[:, 0] += first
        return table, magnitudes


@cache
def _operators(degree: int) -> tuple[Array, Array, Array]:
    """Chebyshev points in [0, 1], and the matrices from values there to the series and slopes."""
    orders = np.arange(degree + 1)
    nodes = np.sin(np.pi / 2 * orders / degree) ** 2
    values = np.cos(np.pi * (np.outer(degree - orders, orders) % (2 * degree)) / degree)
    halved = np.where(orders % degree, 1.0, 0.5)
    to_series = 2 / degree * halved[:, None] * values.T * halved
    return nodes, to_series, values[:, :-1] @ chebyshev.chebder(to_series, scl=2)


def _merged(blocks: list[SeriesBlock]) -> tuple[SeriesBlock, ...]:
    """The same, with one block for all plain pieces of a degree."""
    plain: dict[int, list[SeriesBlock]] = {}
    for block in blocks:
        if block.mixture is None:
            plain.setdefault(block.shapes.shape[1], []).append(block)
    joined = [
        SeriesBlock(
            np.concatenate([b.pieces for b in same]), np.concatenate([b.shapes for b in same])
        )
        for same in plain.values()
    ]
    return (*joined, *(block for block in blocks if block.mixture is not None))
