"""The matrices of a model on its unknowns, ready for shifted solves and kept for the next."""

import operator
from typing import Any

from .._equations.assembly import Discretisation
from .._equations.base import Model
from .._fem.constraints import Constraints
from .._fem.space import Space
from .._linalg import make_pencil, memory
from .._linalg.dissection import MeshTopology
from .._linalg.local import LocalPencil
from .._linalg.pencil import Pencil


def pencil_for(model: Model, discrete: Discretisation, linear_solver: Any) -> tuple[Pencil, Any]:
    """The pencil, and its matrix K.

    It counts its own work from 0, and shares its ordering and factors with the other pencils of
    the model, for as long as these have the very same matrices.
    """
    sources = discrete.mass, discrete.stiffness, discrete.constraints.numbers
    if known := memory.recall(model):
        pencil, stiffness, *made_from, solver = known
        same_solver = isinstance(linear_solver, str | None) and solver == linear_solver
        if same_solver and all(map(operator.is_, sources, made_from)):
            return pencil.sharing(), stiffness
    mass, stiffness = discrete.constraints.restrict_pair(discrete.mass, discrete.stiffness)
    constraints = discrete.constraints
    gram = None if model.fixed.regular else constraints.restrict_matrix(model.fixed.inner_product)
    pencil = pencil_on(model.space, constraints, mass, stiffness, linear_solver, gram)
    # PETSc frees only when all processes ask together, and a user's solver may have a state.
    if isinstance(pencil, LocalPencil) and not callable(linear_solver):
        factors = pencil.keep_factors()
        memory.keep(model, (pencil.sharing(), stiffness, *sources, linear_solver), factors)
    return pencil, stiffness


def pencil_on(
    space: Space | None,
    constraints: Constraints,
    mass: Any,
    stiffness: Any,
    linear_solver: Any,
    gram: Any = None,
) -> Pencil:
    """The pencil of two matrices on the unknowns, which may be ordered by the cells of `space`."""
    if space is None:
        return make_pencil(mass, stiffness, linear_solver, gram=gram)
    mesh = space.mesh
    cells = MeshTopology(mesh.p, mesh.t, space.dofs.element_dofs, constraints.numbers)
    return make_pencil(mass, stiffness, linear_solver, mesh.dim(), cells, gram)
