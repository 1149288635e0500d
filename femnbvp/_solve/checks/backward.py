"""Conditions that do not see t = 0 run diffusion backward, and blow up the error of the mesh."""

import numpy as np

from ..._base.checks import EPS
from ..._base.errors import IllPosedError, warn
from ..._methods.system import Trajectory
from ..problem import Problem

# u(0) counts as an artefact if its mean rate is this part of the fastest, and this many e-foldings.
MESH_SCALE = 0.05  # tuned
FOLDINGS = 5.0  # tuned
REMEDY = "Give the condition some weight at t = 0, as in at={0: 1e-4, T: 1}, or shorten T."


def check_reach(problem: Problem) -> None:
    """Refuse before any solve if a mode of the mesh sinks below rounding unseen."""
    unseen = problem.functional.earliest
    if unseen and (foldings := _fast_rate(problem) * unseen) > -np.log(EPS):
        raise IllPosedError(
            f"The problem has no unique solution in floating point. Fast modes die out, by a "
            f"factor of exp({foldings:.3g}), before the condition first sees u at t = {unseen:g}, "
            f"so any error in the data would swamp u(0). {REMEDY}"
        )


def warn_if_swamped(problem: Problem, trajectory: Trajectory) -> None:
    unseen, pencil = problem.functional.earliest, problem.pencil
    if not (unseen and (fast := _fast_rate(problem))):
        return
    start = trajectory.coefficients.values(np.zeros(1)) @ trajectory.vectors
    if not start.any():
        return
    start /= np.abs(start).max()
    rate = pencil.inner(start, pencil.stiffness(start))[0, 0].real / pencil.norms(start)[0] ** 2
    if rate > max(MESH_SCALE * fast, FOLDINGS / unseen):
        warn(
            f"u(0) is mostly a pattern at the scale of the mesh, amplified by about "
            f"exp({rate * unseen:.0f}) on the way back from t = {unseen:g}. It probably comes from "
            f"errors in the data. {REMEDY}"
        )


def _fast_rate(problem: Problem) -> float:
    """The rate of the fastest basis function. Plain matrices have no mesh to blame."""
    if problem.model.space is None:
        return 0.0
    discrete = problem.discretisation
    stiffness, mass = (
        m.diagonal()[problem.constraints.free].real for m in (discrete.stiffness, discrete.mass)
    )
    return float((stiffness / mass).max(initial=0.0))
