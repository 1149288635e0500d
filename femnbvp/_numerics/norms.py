"""The norm of errors, and the size of a solution that they are relative to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .low_rank import extend_span

# An error below this part of ‖u‖, some 500 roundings, counts as within any tolerance. Without such
# a floor, no tolerance could be met where u is a large offset with a tiny swing.
RESOLUTION = 1e-13


def largest_norm(rows: Array) -> float:
    """The largest Euclidean norm of a row, without overflow. Infinite if an entry is not finite."""
    largest = np.abs(rows).max(initial=0.0)
    if not 0 < largest < np.inf:
        return 0.0 if largest == 0 else np.inf
    scaled = rows / largest
    return float(largest * np.einsum("...i,...i", scaled.conj(), scaled).real.max() ** 0.5)


@dataclass(frozen=True, eq=False)
class Norm:
    """The norm √(yᴴ gram y) of columns y."""

    gram: Any  # None stands for the identity.
    unit: Array | None  # The function 1, where the unknowns have one.

    def weighted(self, columns: Array) -> Array:
        """The Gram matrix times the columns."""
        return columns if self.gram is None else np.asarray(self.gram @ columns)

    def squares(self, columns: Array) -> Array:
        """The squared norm of each column."""
        conjugate = columns.conj() if columns.dtype.kind == "c" else columns
        return np.abs(np.einsum("i...,i...->...", conjugate, self.weighted(columns)))

    def __call__(self, columns: Array) -> float:
        """The norm of a vector, or the largest norm among several columns."""
        return float(self.squares(columns).max() ** 0.5)

    @cached_property
    def _constant_direction(self) -> tuple[Array, Array] | None:
        """The function 1 scaled to norm 1, and the row that gives a vector's component along it."""
        if self.unit is None or not self.unit.any():
            return None
        direction = self.unit / self(self.unit)
        return direction, self.weighted(direction).conj()

    def parts(self, columns: Array) -> tuple[Array, float]:
        """The component of each column along the function 1, and the largest norm of the rest."""
        if self._constant_direction is None:
            return np.zeros(1), self(columns)
        direction, component = self._constant_direction
        levels = (component @ columns).real
        return levels, self(columns - direction[:, None] * levels)

    @cached_property
    def bound(self) -> float:
        """The norm of any vector is at most this times its Euclidean norm."""
        return 1.0 if self.gram is None else float(abs(self.gram).sum(axis=1).max() ** 0.5)

    @cached_property
    def weights(self) -> Array:
        """The Euclidean norm of a vector times these weights is about its norm."""
        return np.ones(1) if self.gram is None else np.sqrt(np.abs(self.gram.diagonal()))

    def extended(self, basis: Array, rows: Array) -> Array:
        """The orthonormal rows of `basis`, followed by what is new in `rows`."""
        new = extend_span(basis, rows, lambda block: self.weighted(block.T).T)
        return np.vstack([basis, new])

    def projected(self, basis: Array) -> Norm:
        """This norm for coordinates in the orthonormal rows of `basis`, which span `unit`."""
        return Norm(None, None if self.unit is None else basis.conj() @ self.weighted(self.unit))


@dataclass(frozen=True)
class Extent:
    """How large a solution is, with and without the constant that is nearest to it.

    Errors are relative to the swing, so that `tol` means the same in kelvin as in degrees Celsius.
    """

    size: float = 0.0  # A lower bound on the largest ‖u(t)‖.
    swing: float = 0.0  # A lower bound on the largest ‖u(t) − c‖, whatever the constant c.
    # The range of the components along the function 1, which `including` keeps track of.
    lowest: float = np.inf
    highest: float = -np.inf

    def including(self, norm: Norm, columns: Array) -> Extent:
        """The extent of the states seen so far together with these."""
        levels, rest = norm.parts(columns)
        lowest = min(self.lowest, float(levels.min()))
        highest = max(self.highest, float(levels.max()))
        size = max(self.size, abs(lowest), abs(highest), rest)
        swing = max(self.swing, (highest - lowest) / 2, rest)
        return Extent(size, swing, lowest, highest)

    def scale(self, tol: float) -> float:
        """What `tol` is relative to: the swing, with a floor for rounding. It is 0 if u is."""
        return min(max(self.swing, RESOLUTION * self.size / tol), self.size)

    def divisor(self, tol: float, rounding: float = 0.0) -> float:
        """What an absolute error is divided by, given the absolute error from `rounding`."""
        scale = self.scale(tol) or 1.0
        # If rounding buries the swing and yet is tiny beside the size, u is constant as far as
        # anyone can tell. Its error is then relative to that constant.
        buries_swing = rounding > max(0.3 * self.swing, tol * scale)
        return self.size if buries_swing and rounding < 1e-5 * self.size else scale


class FieldNorms:
    """The norm of each field, where `fields` holds their unknowns. None stands for one field."""

    def __init__(self, gram: Any, fields: Sequence[Array] | None) -> None:
        self.gram = gram
        self.fields = fields or [np.arange(gram.shape[0])]
        self._norms = [Norm(gram[own][:, own], np.ones(len(own))) for own in self.fields]

    def __call__(self, columns: Array) -> Array:
        """For each field, its largest norm among the columns."""
        pairs = zip(self._norms, self.fields, strict=True)
        return np.array([norm(columns[own]) for norm, own in pairs])

    def extents(self, columns: Array | None = None, known: Sequence[Extent] = ()) -> list[Extent]:
        """The extent of each field, in these columns together with what is `known`."""
        known = known or [Extent() for _ in self.fields]
        if columns is None:
            return list(known)
        triples = zip(known, self._norms, self.fields, strict=True)
        return [extent.including(norm, columns[own]) for extent, norm, own in triples]

    def balanced(self, scales: Array) -> Any:
        """The Gram matrix in which fields of these sizes count alike. One of size 0 counts as 1."""
        weights = np.ones(self.gram.shape[0])
        for own, scale in zip(self.fields, scales, strict=True):
            weights[own] = scales.max() / scale if scale else 1.0
        return sparse.diags(weights) @ self.gram @ sparse.diags(weights)
