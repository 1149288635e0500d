"""Measured averages: smoothed by as much as their noise calls for."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._conditions import TimeCondition
from .._linalg import make_pencil
from .._linalg.pencil import Pencil
from .._methods.tikhonov.fit import (
    Averaging,
    Penalty,
    gradient_penalty,
    operator_penalty,
    regularise,
)
from .._time.samples import Samples
from .problem import Problem
from .smoothness import gradient_form

# A misfit is suspect above this multiple of the noise, with an allowance for few data.
SUSPECT_MISFIT = 1.5


@dataclass(frozen=True, eq=False)
class Fit:
    """A smoothed average on all dofs, and the work that it took."""

    average: Array
    weight: float
    misfit: float  # root mean square, in the units of the data
    factorizations: int
    solves: int


class _Pencils(ExitStack):
    """Pencils on the free dofs of a problem, which are freed together."""

    def __init__(self, problem: Problem, linear_solver: Any) -> None:
        super().__init__()
        self._problem, self._linear_solver = problem, linear_solver
        self.made: list[Pencil] = []

    def make(self, mass: Any, stiffness: Any) -> Pencil:
        space, block = self._problem.model.space, self._problem.constraints.restrict_matrix
        dimension = space.mesh.dim() if space else None
        self.made.append(make_pencil(block(mass), block(stiffness), self._linear_solver, dimension))
        return self.enter_context(self.made[-1])


def smooth_average(problem: Problem, condition: TimeCondition, linear_solver: Any) -> Fit:
    """The average that is within the noise of the measurements and has a smooth history."""
    noise = float(condition.noise or 0)
    observe, measured = _measurements(problem, condition.data)
    average, weight = problem.mean_lift, 0.0
    with _Pencils(problem, linear_solver) as pencils:
        if problem.pencil.size:
            averaging = _averaging(problem, pencils)
            penalty = _gradient_penalty(problem, pencils) or operator_penalty(averaging)
            if observe is None:
                seen, data = None, problem.constraints.restrict(measured)
            else:
                seen, data = (
                    problem.constraints.restrict_columns(observe),
                    measured - observe @ average,
                )
            inner, weight = regularise(averaging, penalty, seen, data, noise)
            average = average + problem.constraints.prolong(inner)
    misfits = measured - (average if observe is None else observe @ average)
    _check_misfits(problem, misfits, noise, nodal=observe is None)
    work = sum(p.factorizations for p in pencils.made), sum(p.solves for p in pencils.made)
    return Fit(average, weight, _root_mean_square(misfits), *work)


def _measurements(problem: Problem, data: Any) -> tuple[Any, Array]:
    """The matrix from dofs to what was measured, or None if that is the dofs, and the values."""
    model, stiffness = problem.model, problem.discretisation.stiffness
    if not (sparse.issparse(stiffness) or isinstance(stiffness, np.ndarray)):
        raise InputError(
            "noise= needs NumPy or SciPy matrices; got distributed ones. Smooth the average "
            "beforehand, and leave noise out."
        )
    if not isinstance(data, Samples):
        return None, model.nodal(data, "the time average")
    space = model.space
    if space is None or space.components > 1:
        got = "a MatrixEquation" if space is None else f"{space.components} components"
        raise InputError(
            f"Samples need a mesh and one value at each point; got {got}. Pass a value for every "
            "unknown instead: TimeAverage(values, noise=...)."
        )
    if len(data.points) != space.mesh.dim():
        raise InputError(
            f"On this mesh the points of Samples must have shape ({space.mesh.dim()}, n); got "
            f"{data.points.shape}. Give one row for each coordinate."
        )
    return space.probe(list(data.points))[0], data.values


def _averaging(problem: Problem, pencils: _Pencils) -> Averaging:
    discrete = problem.discretisation
    pencil = adjoint = pencils.make(discrete.mass, discrete.stiffness)
    if not pencil.hermitian:
        adjoint = pencils.make(discrete.mass, discrete.stiffness.conj().T)
    return Averaging(
        pencil, adjoint, problem.T, problem.system(None).mean_load(), discrete.dissipative
    )


def _gradient_penalty(problem: Problem, pencils: _Pencils) -> Penalty | None:
    space, discrete = problem.model.space, problem.discretisation
    form = None if space is None else gradient_form(space)
    if form is None or (found := form.bodies(problem.constraints)) is None:
        return None
    first, last = discrete.signal(np.array([0.0, problem.T]))
    boundary = problem.mean_lift + (first - last) @ discrete.lifts
    levels = found[0][~found[1]]
    pencil = pencils.make(form.mass, form.regular(levels))
    boundary_load = -problem.constraints.restrict_loads(form.matrix @ boundary)
    return gradient_penalty(pencil, boundary_load, problem.constraints.restrict(levels))


def _check_misfits(problem: Problem, misfits: Array, noise: float, *, nodal: bool) -> None:
    groups = {"the data": misfits}
    if nodal:
        groups["the data on the Dirichlet boundary"] = misfits[problem.constraints.fixed]
    for name, group in groups.items():
        misfit = _root_mean_square(group)
        if len(group) and misfit > noise * (SUSPECT_MISFIT + 3 / np.sqrt(len(group))):
            warn(
                f"The smoothed average has a misfit of {misfit:.3g} to {name}, far above "
                f"noise={noise:.3g}. Check that noise is a standard deviation in the data's units, "
                "that the equation and its boundary values fit the data, and that the mesh is fine "
                "enough."
            )
            return


def _root_mean_square(values: Array) -> float:
    return float(np.linalg.norm(values) / np.sqrt(max(len(values), 1)))
