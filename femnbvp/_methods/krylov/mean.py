"""The mean of a periodic state, held back while the swing about it is found.

It takes one solve. Left to the subspace, it would widen every round, and its slow modes could look
settled long before they are.
"""

import numpy as np

from ..._base.checks import Array
from ..._linalg.pencil import SingularShiftError
from .. import wellposedness
from .basis import Subspace

ACCURACY = 1e-13


class MeanDeflation:
    def __init__(self, subspace: Subspace) -> None:
        self._subspace, self._signal = subspace, subspace.signal
        system, pencil = subspace.system, subspace.pencil
        load = (self._signal.integral() / system.T @ system.loads)[None]
        try:
            self._mean = pencil.solve([0.0], [load], ACCURACY)[0]
            residual = load - pencil.stiffness(self._mean)
            self._correction = pencil.solve([0.0], [residual], ACCURACY)[0]
        except SingularShiftError:
            raise wellposedness.ill_posed(system.functional, np.zeros(1)) from None
        self.size = float(pencil.norms(self._mean)[0])
        subspace.signal = self._signal.centred()

    def restore(self, fluctuation: Array) -> Array:
        """Put the mean back, and return the rows of coefficients `fluctuation` with it added.

        The next solution differs from those by the correction, which shows an inexact solve.
        """
        subspace, pencil = self._subspace, self._subspace.pencil
        subspace.signal = self._signal
        subspace.add(np.vstack([self._mean, self._correction]))
        mean = pencil.inner(subspace.vectors, pencil.mass(self._mean)).T
        return np.asarray(
            np.pad(fluctuation, ((0, 0), (0, subspace.size - fluctuation.shape[1]))) + mean
        )
