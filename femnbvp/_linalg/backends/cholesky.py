"""Small symmetric problems, for which a whole band is quicker than a sparse factorization."""

import numpy as np
from scipy.linalg import lapack

from ..matrices import Matrices
from .base import Backend, BreakdownError, Factor, TwoWayFactor
from .memory import within_memory


class BandCholesky(Backend):
    """LAPACK's Cholesky factorization. `general` takes the shifts at which there is none."""

    name = "Band Cholesky"

    def __init__(self, general: Backend) -> None:
        super().__init__(general.matrices)
        self._general, pattern = general, general.matrices.stiffness
        offsets = np.repeat(np.arange(self.matrices.size), np.diff(pattern.indptr))
        offsets -= pattern.indices
        self._lower = np.flatnonzero(offsets >= 0)
        # LAPACK's layout, transposed: entry (i, j) is at [j, i − j].
        self._width = int(offsets.max()) + 1
        self._places = (pattern.indices * np.intp(self._width) + offsets)[self._lower]

    def factor(self, shift: complex) -> Factor:
        if shift.imag or not (self.matrices.real and self.matrices.hermitian):
            raise BreakdownError("the matrix is not real and symmetric")
        size = 8 * self._width * self.matrices.size
        return within_memory(self.name, size, lambda: self._factorize(shift))

    def _factorize(self, shift: complex) -> Factor:
        band = np.zeros((self.matrices.size, self._width))
        band.ravel()[self._places] = self.matrices.shifted_view(shift).data[self._lower]
        factor, info = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if info:
            raise BreakdownError("the matrix is not positive definite")
        return TwoWayFactor(lambda block, _: lapack.dpbtrs(factor, block.T, lower=True)[0].T)

    def on(self, matrices: Matrices) -> Backend:
        return BandCholesky(self._general.on(matrices))

    def fallback(self) -> Backend:
        return self._general

    def ordered(self) -> Backend:
        return self._general.ordered()

    def for_shifts(self, count: int) -> Backend:
        return self._general.for_shifts(count)

    def seconds(self) -> float:
        return self._general.seconds()
