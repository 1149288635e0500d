"""The matrices of a model on its unknowns, ready for shifted solves and kept for the next."""

import operator
from typing import Any

from .._equations.base import Discretisation, Model
from .._linalg import kept, make_pencil
from .._linalg.local import LocalPencil
from .._linalg.pencil import Pencil


def pencil_for(model: Model, discrete: Discretisation, linear_solver: Any) -> tuple[Pencil, Any]:
    """The pencil, and its matrix K.

    It counts its own work from 0, and shares its ordering and factors with the other pencils of
    the model, for as long as these have the very same matrices.
    """
    sources = discrete.mass, discrete.stiffness, discrete.constraints.numbers
    if known := kept.recall(model):
        pencil, stiffness, *made_from, solver = known
        same_solver = isinstance(linear_solver, str | None) and solver == linear_solver
        if same_solver and all(map(operator.is_, sources, made_from)):
            return pencil.sharing(), stiffness
    mass, stiffness = map(discrete.constraints.restrict_matrix, sources[:2])
    dimension = model.space.mesh.dim() if model.space else None
    pencil = make_pencil(mass, stiffness, linear_solver, dimension)
    # PETSc frees only when all processes ask together, and a user's solver may have a state.
    if isinstance(pencil, LocalPencil) and not callable(linear_solver):
        factors = pencil.keep_factors()
        kept.keep(model, (pencil.sharing(), stiffness, *sources, linear_solver), factors)
    return pencil, stiffness
