"""A time average whose slope contradicts a natural boundary condition."""

import numpy as np

from ..._base.checks import Array
from ..._base.errors import warn
from ..._coefficients.dofs import LocalDofs
from ..._fem.facets import exterior_facets, on_axis, with_twins
from ..problem import Problem

# Tuned, and held by tests/solve/test_steady.py: how many times faster than any inner dof
# a boundary's must drift to be suspect, and the
# part of the data's range that it must drift over T to matter.
SUSPECT_RATIO = 5.0
HARMFUL_DRIFT = 0.1


def warn_of_wrong_slope(problem: Problem, nodal: Array) -> None:
    """Warn if a time average does not carry the mean flux that the boundary conditions ask for.

    Averaging the equation gives M (u(T) − u(0)) = T (mean load − K f). A flux that is missing at
    the boundary is a load on a surface there, so its dofs drift as 1/h while the others do not.
    """
    space, constraints = problem.model.space, problem.constraints
    if space is None or problem.model.coefficients is None or not space.lagrange:
        return
    exterior = exterior_facets(space)
    facets = np.append(exterior[~on_axis(space, exterior)], with_twins(space, space.cut))
    local = LocalDofs(space)
    cells, numbers = local.on_facets(facets, local.names)
    marks = np.zeros(space.size)
    marks[space.dofs.element_dofs[numbers, cells]] = 1
    outer = constraints.restrict(marks) > 0
    if outer.all() or not outer.any():
        return
    system = problem.system(nodal)
    drift = problem.T * np.abs(system.mean_drift()) / problem.pencil.row_scales()[0]
    mean = np.abs(nodal / system.functional.of_constant)
    rounding = 1e-12 * problem.T * system.spectral_radius * mean.max()
    harmless = max(SUSPECT_RATIO * drift[~outer].max(), HARMFUL_DRIFT * np.ptp(mean), rounding)
    if drift[outer].max() > harmless:
        dof = int(np.arange(space.size)[constraints.free][(drift * outer).argmax()])
        warn(
            f"The time average contradicts the boundary condition near {problem.place(dof)}: its "
            "slope does not give the mean flux of the NeumannBC, RobinBC or insulation there, so "
            "u(0) has a spike that grows as the mesh is refined. Correct one of them or, if the "
            "data are measured, pass TimeAverage(f, noise=...). If u(0) does have a layer there, "
            "refine the mesh to hold it."
        )
