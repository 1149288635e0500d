"""What `tol` is relative to: the peak of u less its best constant, with a floor for rounding."""

from dataclasses import dataclass

import numpy as np

from .._base.checks import EPS, Array
from .system import System

# All are relative to u with its offset.
RESOLUTION = 100 * EPS  # derived: the rounding of a sum of some dozen vectors
# A choice: the floor covers rounding up to the larger of these, and more than that is reported.
FORGIVEN_ROUNDING = 1e-9
FORGIVEN_SHARE = 0.01  # of tol


@dataclass(frozen=True)
class Scale:
    """Lower bounds on max ‖u‖ and on min over constants c of max ‖u − c‖."""

    size: float
    swing: float

    def of(self, tol: float, rounding: float = 0.0) -> float:
        """The norm that errors are divided by, given the absolute error from `rounding`."""
        forgiven = max(FORGIVEN_ROUNDING, FORGIVEN_SHARE * tol) * self.size
        floor = min(max(rounding, RESOLUTION * self.size), forgiven)
        return min(max(self.swing, floor / tol), self.size) or 1.0


def split_constant(system: System, vector: Array) -> tuple[complex, Array]:
    """The constant nearest to a vector, and the rest of the vector."""
    constant, weights, _ = system.constant
    level = system.pencil.inner(weights[None], vector[None])[0, 0]
    # A second pass leaves exactly nothing of a vector that is constant.
    level += system.pencil.inner(weights[None], (vector - level * constant)[None])[0, 0]
    return level, np.asarray(vector - level * constant)
