"""What `tol` is relative to: the peak of u less its best constant, with a floor for rounding."""

from dataclasses import dataclass

import numpy as np

from .._base.checks import Array
from .system import System

# A choice: errors below this part of u with its offset, some 500 roundings, count as within tol.
RESOLUTION = 1e-13
# Choices: u is constant for all that can be told if rounding reaches this part of its swing, and
# stays below that part of its size.
BURIED, FLAT = 0.3, 1e-5


@dataclass(frozen=True)
class Scale:
    """Lower bounds on max ‖u‖ and on min over constants c of max ‖u − c‖."""

    size: float
    swing: float

    def of(self, tol: float, rounding: float = 0.0) -> float:
        """The norm that errors are divided by, given the absolute error from `rounding`."""
        norm = min(max(self.swing, RESOLUTION * self.size / tol), self.size) or 1.0
        return (
            self.size
            if max(BURIED * self.swing, tol * norm) < rounding < FLAT * self.size
            else norm
        )


def split_constant(system: System, vector: Array) -> tuple[complex, Array]:
    """The constant nearest to a vector, and the rest of the vector."""
    constant, weights, _ = system.constant
    level = system.pencil.inner(weights[None], vector[None])[0, 0]
    # A second pass leaves exactly nothing of a vector that is constant.
    level += system.pencil.inner(weights[None], (vector - level * constant)[None])[0, 0]
    return level, np.asarray(vector - level * constant)
