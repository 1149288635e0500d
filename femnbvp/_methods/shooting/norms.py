"""The norm of errors, and the size of a solution that they are relative to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..scale import RESOLUTION

INDEPENDENT = 1e-13  # derived: less than this of a vector is the rounding of a projection


@dataclass(frozen=True, eq=False)
class Norm:
    """√(yᴴ gram y) of columns. The function 1 is `unit`, where there is such a thing."""

    gram: Any  # None for the identity
    unit: Array | None

    def weighted(self, columns: Array) -> Array:
        return columns if self.gram is None else np.asarray(self.gram @ columns)

    def squares(self, columns: Array) -> Array:
        conjugate = columns.conj() if columns.dtype.kind == "c" else columns
        return np.asarray(np.abs(np.einsum("i...,i...->...", conjugate, self.weighted(columns))))

    def __call__(self, columns: Array) -> float:
        """That of a vector, or the largest of several columns."""
        return float(self.squares(columns).max() ** 0.5)

    @cached_property
    def _level(self) -> tuple[Array, Array] | None:
        """The unit at length 1, and the functional that gives its share in a vector."""
        if self.unit is None or not self.unit.any():
            return None
        direction = self.unit / self(self.unit)
        return direction, self.weighted(direction).conj()

    def parts(self, columns: Array) -> tuple[Array, float]:
        """The share of the unit in each column, and the largest norm of the rest."""
        if self._level is None:
            return np.zeros(1), self(columns)
        direction, functional = self._level
        shares = (functional @ columns).real
        return shares, self(columns - direction[:, None] * shares)

    @cached_property
    def bound(self) -> float:
        """The norm is at most this times the Euclidean one."""
        return 1.0 if self.gram is None else float(abs(self.gram).sum(axis=1).max() ** 0.5)

    @cached_property
    def weights(self) -> Array:
        """The Euclidean norm of a vector times these is about its norm."""
        return np.ones(1) if self.gram is None else np.sqrt(np.abs(self.gram.diagonal()))

    def extended(self, basis: Array, rows: Array) -> Array:
        """An orthonormal basis with what is new in `rows` added, by repeated Gram–Schmidt."""
        rows = rows[rows.any(axis=1)]
        rows = rows / np.sqrt(self.squares(rows.T))[:, None]
        for least in (INDEPENDENT, 0.1):
            if not len(rows):
                break
            rows = rows - (self.weighted(rows.T).T @ basis.conj().T) @ basis
            gram = rows @ self.weighted(rows.T).conj()
            # Rows that have shrunk unequally would be lost in the rounding of the Gram matrix.
            lengths = np.sqrt(np.abs(gram.diagonal()))
            kept = lengths > least
            gram = gram[kept][:, kept] / np.outer(lengths[kept], lengths[kept])
            squares, mixtures = np.linalg.eigh(gram)
            mixtures = mixtures[:, squares > INDEPENDENT] / np.sqrt(squares[squares > INDEPENDENT])
            rows = (mixtures.conj().T / lengths[kept])[::-1] @ rows[kept]
        return np.vstack([basis, rows])

    def projected(self, basis: Array) -> Norm:
        """For coordinates in orthonormal rows, which span the unit."""
        return Norm(None, None if self.unit is None else basis.conj() @ self.weighted(self.unit))


class Extent:
    """How large the states seen so far are, with and without their best constant."""

    def __init__(self, norm: Norm) -> None:
        self._norm = norm
        self._low, self._high, self._spread = np.inf, -np.inf, 0.0

    def including(self, columns: Array) -> Extent:
        shares, spread = self._norm.parts(columns)
        wider = Extent(self._norm)
        wider._low, wider._high = min(self._low, shares.min()), max(self._high, shares.max())
        wider._spread = max(self._spread, spread)
        return wider

    @property
    def size(self) -> float:
        return float(max(abs(self._low), abs(self._high), self._spread))

    def scale(self, tol: float) -> float:
        """What `tol` is relative to. It is at most the least max ‖u − c‖, but for the floor."""
        floor = min(RESOLUTION / tol, 1.0) * self.size
        return float(max((self._high - self._low) / 2, self._spread, floor))
