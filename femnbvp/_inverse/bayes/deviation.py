"""The standard deviation of the state, from directions of the posterior carried through time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.checks import Array
from .responses import Input, Responses

VALUES_AT_ONCE = 1 << 20  # tuned: bounds the temporary arrays


@dataclass(frozen=True, eq=False)
class StateDeviation:
    """From times to rows of dofs. The first call solves for each direction; later ones do not."""

    responses: Responses
    # Rows with the same number go together. An input with fewer rows is zero in the others.
    directions: Sequence[tuple[Input, Array]]
    at_start: Array | None = None  # where it is known exactly

    @cached_property
    def _states(self) -> list[Callable[[Array], Array]]:
        return [self.responses.states(input, values) for input, values in self.directions]

    @property
    def knots(self) -> Array:
        """The times at which it may have a kink."""
        return np.unique(np.concatenate([input.profiles.knots for input, _ in self.directions]))

    def __call__(self, times: Array) -> Array:
        if self.at_start is not None and not times.any():
            return np.tile(self.at_start, (len(times), 1))
        count = max(len(values) for _, values in self.directions)
        size = self.responses.readings.probe.shape[1]
        deviations = np.empty((len(times), size))
        step = max(VALUES_AT_ONCE // (max(count, 1) * size), 1)
        for first in range(0, len(times), step):
            some = times[first : first + step]
            total = np.zeros((len(some), count, size))
            for states in self._states:
                own = states(some)
                total[:, : own.shape[1]] += own
            deviations[first : first + step] = np.linalg.norm(total, axis=1)
        if self.at_start is not None:
            deviations[times == 0] = self.at_start
        return deviations
