"""Members of a finite-element space, as users see them."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from .._fem.function import DiscreteFunction
from .output import plot_function, write_function

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Function(DiscreteFunction):
    """The function in the space `V` whose dofs, in the order of `V.basis`, are `values`."""

    def write(self, path: str | os.PathLike[str], name: str = "u") -> Path:
        """Write a `.vtu`, `.pvd` or `.xdmf` file with the field `name`, and return its path."""
        return write_function(self._space, path, self.values, name)

    def plot(self) -> Figure:
        """A matplotlib figure: a curve in 1D, a colour map in 2D, a cut-open body in 3D."""
        return plot_function(self._space, self.values)
