"""Data of a condition in time that contradict a boundary condition."""

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError, warn
from ..._coefficients.dofs import LocalDofs
from ..._equations.spatial import SpatialModel
from ..._fem.facets import exterior_facets, on_axis, with_twins
from ..._results.solution import Solution
from ..problem import Problem
from .base import Check, Inspection

VALUE_GAP = 1e-6  # Data may miss a constraint by this part of their size, as rounded ones do.
# A boundary's dof is suspect if it drifts so many times faster than any inner one, and by this part
# of the data's range over T. Both are tuned on tests/solve/test_steady.py.
SUSPECT_RATIO = 5.0
HARMFUL_DRIFT = 0.1


class BoundaryValues(Check):
    """Without a weight on u(0) nothing changes suddenly, so the data must meet the constraints."""

    def before(self, inspection: Inspection) -> None:
        if inspection.data:
            check_boundary_values(inspection.problem, inspection.data.nodal, inspection.data.name)


def check_boundary_values(problem: Problem, nodal: Array, name: str) -> None:
    """Refuse data of the condition that miss the Dirichlet values, or differ on periodic sides."""
    constraints = problem.constraints
    functional = problem.functional
    if constraints.numbers is None or functional.at_start:
        return
    signal = problem.discretisation.signal
    lifts = problem.discretisation.lifts
    expected = functional(signal) @ lifts + constraints.prolong(constraints.restrict(nodal))
    gap = np.abs(nodal - expected)
    allowed = max(VALUE_GAP, problem.tol)
    if gap.max() <= allowed * np.abs(nodal).max():
        return
    peaks = np.abs(signal(np.linspace(0, problem.T, 257))).max(axis=0)
    if gap.max() <= allowed * functional.size * (peaks @ np.abs(lifts)).max():
        return
    dof = int(gap.argmax())
    found = f"at {problem.place(dof)} it is {nodal[dof]:.7g}, where"
    conflict = (
        f"the Dirichlet values: {found} the DirichletBC gives {expected[dof]:.7g}"
        if constraints.numbers[dof] < 0
        else f"the PeriodicBC: {found} the mean of both sides is {expected[dof]:.7g}"
    )
    raise InputError(
        f"{name[0].upper()}{name[1:]} contradicts {conflict}. Correct one of them or, if the "
        "data are measured, pass TimeAverage(f, noise=...)."
    )


class BoundarySlopes(Check):
    """A time average must carry the mean flux that the boundary conditions ask for.

    A flux that is missing at the boundary is a load on a surface there. So in M (u(T) − u(0)) the
    dofs of the boundary drift as 1/h, while the others do not. With fixed coefficients that drift
    is T (mean load − K f), which is known before the solve.
    """

    def before(self, inspection: Inspection) -> None:
        problem = inspection.problem
        if _applies(inspection) and inspection.data and not problem.model.variation:
            drift = problem.T * problem.system(inspection.data.nodal).mean_drift()
            _warn_of_drift(problem, inspection.data.nodal, drift)

    def after(self, inspection: Inspection, solution: Solution) -> None:
        problem = inspection.problem
        if _applies(inspection) and inspection.data and problem.model.variation:
            first, last = problem.constraints.restrict(solution.values([0.0, problem.T]))
            linear = inspection.linear
            _warn_of_drift(
                linear, inspection.data.nodal, linear.pencil.mass((last - first)[None])[0]
            )


def _applies(inspection: Inspection) -> bool:
    model = inspection.problem.model
    is_diffusion = (
        isinstance(model, SpatialModel) and bool(model.diffusion) and model.space.lagrange
    )
    return is_diffusion and model.fixed.regular and inspection.problem.functional.is_average


def _warn_of_drift(problem: Problem, nodal: Array, stored: Array) -> None:
    """Warn if the heat that is `stored` over T lies mostly at the boundary."""
    space = problem.model.space
    assert space is not None
    exterior = exterior_facets(space)
    facets = np.append(exterior[~on_axis(space, exterior)], with_twins(space, space.cut))
    local = LocalDofs(space)
    cells, numbers = local.on_facets(facets, local.names)
    marks = np.zeros(space.size)
    marks[space.dofs.element_dofs[numbers, cells]] = 1
    outer = problem.constraints.restrict(marks) > 0
    if outer.all() or not outer.any():
        return
    diagonal, row_sizes = problem.pencil.row_scales()
    drift = np.abs(stored) / diagonal
    mean = np.abs(nodal / problem.functional.of_constant)
    rounding = 1e-12 * problem.T * (row_sizes / diagonal).max() * mean.max()
    harmless = max(SUSPECT_RATIO * drift[~outer].max(), HARMFUL_DRIFT * np.ptp(mean), rounding)
    if drift[outer].max() > harmless:
        dof = int(np.arange(space.size)[problem.constraints.free][(drift * outer).argmax()])
        warn(
            f"The time average contradicts the boundary condition near {problem.place(dof)}: its "
            "slope does not give the mean flux of the NeumannBC, RobinBC or insulation there, so "
            "u(0) has a spike that grows as the mesh is refined. Correct one of them or, if the "
            "data are measured, pass TimeAverage(f, noise=...). If u(0) does have a layer there, "
            "refine the mesh to hold it."
        )
