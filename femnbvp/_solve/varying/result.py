"""From the trajectory of a varying system to the `Solution` on all dofs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.checks import Array
from ..._methods.system import Trajectory
from ..._results.separated import SeparatedSolution
from ..._results.solution import Solution
from ..._results.temporal import Stacked
from ..result import conduction_of
from .fluxes import flux_table
from .problem import VaryingProblem

DATA_GAIN = 1e2  # tuned: how much a solution commonly magnifies the error of a fitted value
REVIEWED_TIMES = 33  # tuned: enough to tell Celsius from kelvin


def solution_of(
    problem: VaryingProblem, trajectory: Trajectory, progress: bool | None, offset: Array | None
) -> Solution:
    """The method's vectors, those of the Dirichlet values, and a constant `offset`."""
    functional, prolong = problem.functional, problem.constraints.prolong
    vectors, columns = np.vstack([prolong(trajectory.vectors), problem.lifts]), problem.lifted
    fluxes = partial(flux_table, problem, vectors, trajectory.coefficients)
    if offset is not None:
        vectors = np.vstack([vectors, prolong(offset)])
        columns = np.append(columns, problem.parts.one)
    signal = replace(problem.signal, coefficients=problem.signal.coefficients[:, :, columns])
    separated = SeparatedSolution(
        problem.model.space,
        functional.T,
        functional.periodic,
        vectors,
        Stacked(trajectory.coefficients, signal),
        fluxes if problem.parts.fixed.inflows else None,
        conduction=conduction_of(problem.model, problem.interval),
        other_data=(problem.signal,),
    )
    for review in problem.parts.reviews:
        review(separated.values(np.linspace(0, functional.T, REVIEWED_TIMES)))
    fitted = DATA_GAIN * problem.interval.accuracy if problem.interval.fitted else 0.0
    info = replace(trajectory.info, error_estimate=max(trajectory.info.error_estimate, fitted))
    return Solution(separated, info, progress, None)
