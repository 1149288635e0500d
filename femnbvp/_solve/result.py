"""From a trajectory of the unknowns to the `Solution` on all dofs."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base.checks import Array
from .._equations.base import Inflows, Model
from .._equations.diffusion import DiffusionModel
from .._methods.system import Trajectory
from .._results.flux_density import FluxDensity
from .._results.separated import FluxTable, SeparatedSolution
from .._results.solution import Solution
from .._results.temporal import Stacked
from .._time.piecewise import Interval
from .problem import Problem


def solution_of(problem: Problem, trajectory: Trajectory, progress: bool | None) -> Solution:
    """The method's vectors and coefficients, followed by those of the Dirichlet values."""
    discrete, count = problem.discretisation, len(trajectory.vectors)
    lifted = np.flatnonzero(discrete.lifts.any(axis=1))
    vectors = problem.constraints.prolong(trajectory.vectors)
    # A view would keep alive all the room that the method had set aside.
    if len(lifted) or vectors.base is not None:
        vectors = np.vstack([vectors, discrete.lifts[lifted]])
    # Components of the signal without a lift have no vector, but the fluxes need them.
    order = np.append(lifted, np.setdiff1d(np.arange(discrete.signal.count), lifted))
    signal = replace(discrete.signal, coefficients=discrete.signal.coefficients[:, :, order])
    inflows, functional = discrete.inflows, problem.functional
    knots = np.append(functional.times, functional.weight.knots if functional.weight else ())
    separated = SeparatedSolution(
        problem.model.space,
        problem.T,
        functional.periodic,
        vectors,
        Stacked(trajectory.coefficients, signal, knots),
        inflows and (lambda: _flux_table(inflows(), vectors, count, order)),
        conduction=conduction_of(problem.model),
        waves=(trajectory.info.terms or 0) if trajectory.extend else 0,
    )
    bare = replace(trajectory, vectors=vectors[:count])
    extend = trajectory.extend and partial(_extended, problem, bare, progress)
    return Solution(separated, trajectory.info, progress, extend)


def conduction_of(model: Model, interval: Interval | None = None) -> FluxDensity | None:
    """What gives the flux density, if the equation is one of diffusion.

    One that varies needs the `interval`.
    """
    if not isinstance(model, DiffusionModel):
        return None
    known = model.coefficients
    return FluxDensity(
        model.space, known.whole("diffusion", interval) if interval else known.diffusion
    )


def _flux_table(inflows: Inflows, vectors: Array, count: int, order: Array) -> FluxTable:
    padding = (0, 0), (0, count + len(order) - len(vectors))
    of_values, of_rates = (
        np.pad(m @ vectors.T, padding) for m in (inflows.of_values, inflows.of_rates)
    )
    of_signal = np.pad(inflows.of_signal[:, order], ((0, 0), (count, 0)))
    return FluxTable(inflows.facets, of_values + of_signal, of_rates)


def _extended(problem: Problem, short: Trajectory, progress: bool | None, terms: int) -> Solution:
    assert short.extend is not None
    longer = short.extend(problem.constraints.restrict(short.vectors), terms)
    fit = short.info
    info = replace(longer.info, estimator=fit.estimator, weight=fit.weight, misfit=fit.misfit)
    return solution_of(problem, replace(longer, info=info), progress)
