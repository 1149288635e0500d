"""The matrices of a model on its unknowns, ready for shifted solves."""

from typing import Any

from .._equations.base import Discretisation, Model
from .._linalg import make_pencil
from .._linalg.pencil import Pencil


def pencil_for(model: Model, discrete: Discretisation, linear_solver: Any) -> tuple[Pencil, Any]:
    """The pencil, and its matrix K."""
    mass, stiffness = map(discrete.constraints.restrict_matrix, (discrete.mass, discrete.stiffness))
    dimension = model.space.mesh.dim() if model.space else None
    return make_pencil(mass, stiffness, linear_solver, dimension), stiffness
