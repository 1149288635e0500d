"""Narrow bands, such as those of a 1D mesh, by LAPACK."""

import numpy as np

from ..._base.checks import Array
from ..matrices import Matrices
from .base import Backend, Factor, TwoWayFactor, ZeroPivotError
from .lapack import banded_lu

# Tuned: above this size the calls take so long that their overhead no longer counts.
SMALL_SIZE = 4000


class Banded(Backend):
    """Gaussian elimination within the band."""

    name = "Banded LAPACK"

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        pattern = matrices.stiffness
        self._rows = np.repeat(np.arange(matrices.size), np.diff(pattern.indptr))
        offsets = self._rows - pattern.indices
        self._below, self._above = below, above = int(offsets.max()), -int(offsets.min())
        # LAPACK's layout, transposed, with room for the fill that row exchanges cause.
        self._shape = matrices.size, 2 * below + above + 1
        self._places = pattern.indices * np.intp(self._shape[1]) + (below + above + offsets)

    def _band(self, values: Array) -> Array:
        band = np.zeros(self._shape, values.dtype)
        band.ravel()[self._places] = values
        return band

    def factor(self, shift: complex) -> Factor:
        sizes = self.matrices.row_sizes(shift)
        band = self._band(self.matrices.shifted(shift).data / sizes[self._rows])
        solve, singular = banded_lu(band, self._below, self._above)
        if singular:
            raise ZeroPivotError
        return TwoWayFactor(
            lambda block, adjoint: solve(block, True) / sizes if adjoint else solve(block / sizes)
        )

    def on(self, matrices: Matrices) -> Backend:
        return Banded(matrices)

    def solve_all(self, shifts: Array, block: Array) -> Array | None:
        """All shifts as the diagonal blocks of one long band."""
        if self.matrices.size > SMALL_SIZE:
            return None
        bands = np.multiply.outer(shifts.astype(complex), self._band(self.matrices.mass.data))
        bands += self._band(self.matrices.stiffness.data)
        solve, _ = banded_lu(bands.reshape(-1, self._shape[1]), self._below, self._above)
        solutions = solve(np.tile(block, len(shifts)))
        return solutions.reshape(len(block), len(shifts), -1).swapaxes(0, 1)

    def seconds(self) -> float:
        per_row = 2e-7 + 2e-9 * self._below * (self._below + self._above)
        return 2e-6 + self.matrices.size * per_row
