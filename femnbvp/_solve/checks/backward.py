"""Conditions that do not see t = 0 run diffusion backward, and blow up the error of the mesh."""

import numpy as np

from ..._base.checks import EPS
from ..._base.errors import IllPosedError, warn
from ..._results.solution import Solution
from ..._time.clock import shown_time
from ..problem import Problem
from .base import Check, Inspection

# u(0) counts as an artefact if its mean rate of decay is this part of the mesh's fastest, and it
# falls by so many factors of e before the condition sees it. Both are tuned on the tests.
MESH_SCALE = 0.05
FOLDINGS = 5.0
REMEDY = "Give the condition some weight at t = 0, as in at={0: 1e-4, T: 1}, or shorten T."


class BackwardReach(Check):
    def before(self, inspection: Inspection) -> None:
        if inspection.problem.functional.earliest:
            check_reach(inspection.linear)

    def after(self, inspection: Inspection, solution: Solution) -> None:
        unseen = inspection.problem.functional.earliest
        if not (unseen and inspection.problem.model.space):
            return
        problem = inspection.linear
        pencil = problem.pencil
        start = problem.constraints.restrict(solution.values([0.0]))
        if not start.any():
            return
        start = start / np.abs(start).max()
        energy = pencil.inner(start, pencil.stiffness(start))[0, 0].real
        rate = energy / pencil.norms(start)[0] ** 2
        if rate > max(MESH_SCALE * _fast_rate(problem), FOLDINGS / unseen):
            warn(
                f"u(0) is mostly a pattern at the scale of the mesh, amplified by about "
                f"exp({rate * unseen:.0f}) on the way back from t = {shown_time(unseen)}. It "
                f"probably comes from errors in the data. {REMEDY}"
            )


def check_reach(problem: Problem) -> None:
    """Refuse before any solve if a mode of the mesh sinks below rounding unseen."""
    unseen = problem.functional.earliest
    foldings = unseen and unseen * _fast_rate(problem)
    if foldings > -np.log(EPS):
        raise IllPosedError(
            f"The problem has no unique solution in floating point. Fast modes die out, by a "
            f"factor of exp({foldings:.3g}), before the condition first sees u at "
            f"t = {shown_time(unseen)}, so any error in the data would swamp u(0). {REMEDY}"
        )


def _fast_rate(problem: Problem) -> float:
    """The rate of the fastest basis function. Plain matrices have no mesh to blame."""
    if problem.model.space is None:
        return 0.0
    free = problem.constraints.free
    stiffness = problem.discretisation.stiffness.diagonal()[free].real
    mass = problem.discretisation.mass.diagonal()[free].real
    return float((stiffness[mass > 0] / mass[mass > 0]).max(initial=0.0))
