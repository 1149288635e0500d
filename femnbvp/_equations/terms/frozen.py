"""A varying coefficient as a fixed one, for checks that need only its size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.checks import Array
from ..._coefficients.fields import Field, summed_excursion
from ..._mesh.quadrature import Points
from ..._time.sampling import weyl_sequence

MEAN_TIMES = 8  # tuned: only the ratio between nearby places matters


class MeanField(Field):
    """The mean of a field over some times in [0, T], where u is the `state`."""

    def __init__(self, field: Field, T: float, state: Field) -> None:
        self._field, self._state, self.name = field, state, field.name
        self.bounded = field.bounded
        self._times = (T * weyl_sequence(0, MEAN_TIMES if field.time_dependent else 1)).tolist()

    @classmethod
    def of(cls, field: Field, T: float, state: Field) -> Field:
        return cls(field, T, state) if field.time_dependent or field.state_dependent else field

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        state = self._state.at(points) if self._field.state_dependent else None
        return np.asarray(
            sum(self._field.at(points, time, state) for time in self._times) / len(self._times)
        )

    @property
    def switches(self) -> Sequence[Field]:
        return [s for s in self._field.switches if not (s.time_dependent or s.state_dependent)]

    def excursion(
        self, points: Points, t: float | None = None, u: float | None = None
    ) -> Array | None:
        level = float(np.median(self._state.at(points).real))
        return summed_excursion(
            (1 / len(self._times), self._field.excursion(points, time, level))
            for time in self._times
        )
