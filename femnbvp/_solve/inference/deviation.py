"""The standard deviation of the state, from directions of the posterior carried through time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.checks import Array
from .responses import Input, Responses


@dataclass(frozen=True, eq=False)
class StateDeviation:
    """From a time to the dofs. The first call solves for each direction, and later ones do not."""

    responses: Responses
    # Rows with the same number go together. An input with fewer rows is zero in the others.
    directions: Sequence[tuple[Input, Array]]
    at_start: Array | None = None  # where it is known exactly

    @cached_property
    def _states(self) -> list[Callable[[float], Array]]:
        with self.responses.pencil:
            return [self.responses.states(input, values) for input, values in self.directions]

    def __call__(self, time: float) -> Array:
        if time == 0 and self.at_start is not None:
            return self.at_start.copy()
        count = max(len(values) for _, values in self.directions)
        total = np.zeros((count, self.responses.readings.probe.shape[1]))
        for states in self._states:
            own = states(time)
            total[: len(own)] += own
        return np.asarray(np.linalg.norm(total, axis=0))
