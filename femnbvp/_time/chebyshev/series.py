"""Piecewise Chebyshev series, with their exact integrals and Fourier transforms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev, Legendre, Polynomial, chebyshev

from ..._base.checks import Array
from ..piecewise import PiecewisePolynomial
from .basis import conversion

# Work is done in batches whose temporary arrays have about this many entries, or 16 MB.
NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True, eq=False)
class SeriesBlock:
    """The coefficients of some pieces: `shapes` itself, or `mixture @ shapes`."""

    pieces: Array  # (n,)
    shapes: Array  # (n or rank, orders, count)
    mixture: Array | None = None  # (n, rank)

    def table(self, rows: Array | slice) -> Array:
        if self.mixture is None:
            return self.shapes[rows]
        return np.tensordot(self.mixture[rows], self.shapes, 1)


@dataclass(frozen=True, eq=False)
class ChebyshevSeries:
    """Functions sⱼ(t) = Σₖ table[i, k, j] Tₖ(x), where x runs from −1 to 1 on piece i.

    At a knot the piece to the right counts, and at T the last one.
    """

    knots: Array  # (pieces + 1,), increasing from 0 to T
    blocks: tuple[SeriesBlock, ...]  # each piece is in one

    @classmethod
    def of(cls, signal: PiecewisePolynomial) -> ChebyshevSeries:
        table = conversion(Polynomial, Chebyshev, signal.degree + 1) @ signal.coefficients
        return cls(signal.knots, (SeriesBlock(np.arange(len(table)), table),))

    @property
    def T(self) -> float:
        return float(self.knots[-1])

    @property
    def count(self) -> int:
        return int(self.blocks[0].shapes.shape[2])

    @cached_property
    def orders(self) -> int:
        return max(int(block.shapes.shape[1]) for block in self.blocks)

    @cached_property
    def dtype(self) -> np.dtype[np.generic]:
        return np.result_type(*{block.table(slice(0)).dtype for block in self.blocks})

    @cached_property
    def real(self) -> bool:
        if self.dtype.kind != "c":
            return True
        return not any(self.table(some).imag.any() for some in self.batches())

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.knots)

    @cached_property
    def _places(self) -> Array:
        """The block of each piece, and its row there."""
        places = np.empty((2, len(self.widths)), int)
        for number, block in enumerate(self.blocks):
            places[0, block.pieces] = number
            places[1, block.pieces] = np.arange(len(block.pieces))
        return places

    def table(self, pieces: Array) -> Array:
        """The coefficients of some pieces, of shape (len(pieces), orders, count)."""
        table = np.zeros((len(pieces), self.orders, self.count), self.dtype)
        numbers, rows = self._places[:, pieces]
        for number in np.unique(numbers):
            block = self.blocks[number]
            chosen = numbers == number
            table[chosen, : block.shapes.shape[1]] = block.table(rows[chosen])
        return table

    def batches(self, length: int | None = None) -> Iterator[Array]:
        """The indices of all pieces, or those up to `length`, in runs whose tables are small."""
        indices = np.arange(len(self.widths) if length is None else length)
        step = max(NUMBERS_AT_ONCE // (self.orders * max(self.count, 1)), 1)
        return (indices[start : start + step] for start in range(0, max(len(indices), 1), step))

    def combined(self, matrix: Array) -> ChebyshevSeries:
        """The series s(t) @ matrix. Rows that the matrix lacks count as zero."""
        blocks = (replace(b, shapes=b.shapes[..., : len(matrix)] @ matrix) for b in self.blocks)
        return ChebyshevSeries(self.knots, tuple(blocks))

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The piece of each time, and its x there."""
        piece = np.searchsorted(self.knots[1:-1], times, side="right")
        return piece, 2 * ((times - self.knots[piece]) / self.widths[piece]) - 1

    def __call__(self, times: Array) -> Array:
        """The values, of shape (len(times), count)."""
        piece, x = self.locate(times)
        parts = []
        for some in self.batches(len(times)):
            distinct, index = np.unique(piece[some], return_inverse=True)
            basis = chebyshev.chebvander(x[some], self.orders - 1)
            parts.append((basis[:, None] @ self.table(distinct)[index])[:, 0])
        return np.concatenate(parts)

    def _weighted(self, weights: Array) -> Array:
        """Σₖ weights[i, k] table[i, k] for each piece i."""
        parts = [(weights[some, None] @ self.table(some))[:, 0] for some in self.batches()]
        return np.concatenate(parts)

    def jumps_at_ends(self) -> Array:
        """s(t+) − s(t−) at the end of each piece, (pieces, count). After T comes the value at 0."""
        ones = np.ones((len(self.widths), self.orders))
        at_starts = self._weighted(ones * (-1) ** np.arange(self.orders))
        return np.roll(at_starts, -1, axis=0) - self._weighted(ones)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Bounds below and above each function. An imaginary part widens both."""
        low = np.full(self.count, np.inf)
        high = np.full(self.count, -np.inf)
        for some in self.batches():
            table = self.table(some)
            reach = np.abs(table[:, 1:]).sum(axis=1) + np.abs(table[:, 0].imag)
            low = np.minimum(low, (table[:, 0].real - reach).min(axis=0))
            high = np.maximum(high, (table[:, 0].real + reach).max(axis=0))
        return low, high

    @property
    def magnitudes(self) -> Array:
        return np.maximum(self.bounds[1], -self.bounds[0])

    @cached_property
    def typical_magnitudes(self) -> Array:
        """About the `magnitudes`, from the pieces that hold most of each shape of a mixture."""
        largest = np.zeros(self.count)
        for block in self.blocks:
            rows = slice(None) if block.mixture is None else np.abs(block.mixture).argmax(axis=0)
            largest = np.maximum(largest, np.abs(block.table(rows)).sum(axis=1).max(axis=0))
        return largest

    def integral(self, start: float, end: float) -> Array:
        """∫ s dt from `start` to `end`, of shape (count,)."""

        def basis_at(t: float) -> Array:
            """The basis of each piece, at the point of that piece which is nearest to t."""
            theta = np.clip((t - self.knots[:-1]) / self.widths, 0, 1)
            return chebyshev.chebvander(2 * theta - 1, self.orders)

        primitives = chebyshev.chebint(np.eye(self.orders))
        weights = (basis_at(end) - basis_at(start)) @ primitives * self.widths[:, None] / 2
        return self._weighted(weights).sum(axis=0)

    def fourier(self, k: int) -> Array:
        """∫ s(t) exp(−2πikt/T) dt over [0, T], at a cost that does not grow with k.

        It uses ∫ Pₙ(x) exp(−iαx) dx = 2 (−i)ⁿ jₙ(α) over [−1, 1]: DLMF 18.17.19.
        """
        from scipy.special import spherical_jn

        orders = np.arange(self.orders)
        widths, index = np.unique(self.widths, return_inverse=True)
        alphas = np.pi * k * widths[:, None] / self.T
        of_legendre = (-1j) ** (orders % 4) * spherical_jn(orders, alphas)
        moments = (of_legendre @ conversion(Chebyshev, Legendre, self.orders))[index]
        middles = self.knots[:-1] + self.widths / 2
        phases = np.exp(-2j * np.pi * (k * middles / self.T % 1))
        return self._weighted(moments * (self.widths * phases)[:, None]).sum(axis=0)

    def derivative(self) -> ChebyshevSeries:
        """The derivative between the knots."""
        blocks = []
        for block in self.blocks:
            shapes = chebyshev.chebder(block.shapes, axis=1)
            factors = 2 / self.widths[block.pieces]
            if block.mixture is None:
                blocks.append(replace(block, shapes=shapes * factors[:, None, None]))
            else:
                blocks.append(SeriesBlock(block.pieces, shapes, block.mixture * factors[:, None]))
        return ChebyshevSeries(self.knots, tuple(blocks))

    def in_powers(self) -> PiecewisePolynomial:
        """The form that the methods take. It loses digits unless the degree is low."""
        table = self.table(np.arange(len(self.widths)))
        to_powers = conversion(Chebyshev, Polynomial, self.orders)
        return PiecewisePolynomial(self.knots, to_powers @ table)
