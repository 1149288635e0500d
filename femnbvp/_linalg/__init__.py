"""Solves with K + σM, and the back ends behind them."""

from typing import Any

from .backends.choice import check_linear_solver
from .dissection import MeshTopology
from .local import LocalPencil
from .operator import AnalysedMatrices
from .pencil import Pencil
from .petsc.matrices import DistributedCsr
from .petsc.pencil import PetscPencil


def make_pencil(
    mass: Any,
    stiffness: Any,
    linear_solver: Any = None,
    dimension: int | None = None,
    cells: MeshTopology | None = None,
    gram: Any = None,
) -> Pencil:
    """The pencil of two matrices, which are never modified.

    A `mass` of None is the identity. `dimension` and `cells` are those of the mesh, if any.
    `gram` is the matrix of the inner product, if M is not Hermitian and positive definite.
    """
    if isinstance(stiffness, DistributedCsr):
        return PetscPencil(mass, stiffness, linear_solver)
    check_linear_solver(linear_solver)
    return LocalPencil(
        AnalysedMatrices(mass, stiffness, linear_solver, dimension, cells, gram=gram)
    )
