"""Solves with K + σM, and the back ends behind them."""

from typing import Any

from .backends.choice import check_linear_solver
from .local import LocalPencil
from .pencil import Pencil
from .petsc.matrices import DistributedCsr
from .petsc.pencil import PetscPencil


def make_pencil(
    mass: Any, stiffness: Any, linear_solver: Any = None, dimension: int | None = None
) -> Pencil:
    """The pencil of two matrices, which are never modified.

    A `mass` of None is the identity. `dimension` is that of the mesh, if there is one.
    """
    if isinstance(stiffness, DistributedCsr):
        return PetscPencil(mass, stiffness, linear_solver)
    check_linear_solver(linear_solver)
    return LocalPencil.of(mass, stiffness, linear_solver, dimension)
