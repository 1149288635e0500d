"""From a trajectory of the unknowns to the `Solution` on all dofs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.checks import Array
from .._coefficients.loads import SeparableTerm
from .._equations.spatial import SpatialModel
from .._equations.terms.preserved import preserved
from .._equations.terms.values import state_field
from .._methods.system import Stacked, TemporalCoefficients, Trajectory
from .._results.flux_density import FluxDensity
from .._results.separated import FluxTable, SeparatedSolution
from .._results.solution import Solution
from .._time.sampling import GOLDEN
from .problem import Problem


def solution_of(
    problem: Problem,
    trajectory: Trajectory,
    progress: bool | None,
    offset: SeparableTerm | None = None,
    conducts: bool = True,
) -> Solution:
    """The method's vectors and coefficients, then those of the Dirichlet values and an `offset`."""
    discrete = problem.discretisation
    signal = discrete.signal
    varies = bool(problem.model.variation)
    count = len(trajectory.vectors)
    columns = problem.lifted
    vectors = problem.constraints.prolong(trajectory.vectors)
    # A view would keep alive all the room that the method had set aside.
    if len(columns) or vectors.base is not None:
        vectors = np.vstack([vectors, discrete.lifts[columns]])
    if not varies:
        # The other components of the signal have no vector, but the fluxes are linear in them.
        columns = np.append(columns, np.setdiff1d(np.arange(signal.count), columns))
    fluxes: Callable[[], FluxTable] | FluxTable
    fluxes = partial(_flux_table, problem, vectors, trajectory.coefficients, columns)
    if discrete.inflow and discrete.balance.terms and problem.model.holds_code:
        # The inflow calls the user's laws of u, which may change. It costs a tenth of the solve.
        with suppress(ValueError):  # A law that fails on a facet concerns only those who ask.
            fluxes = fluxes()
    if offset:
        rows, column = problem.assembly.placed(offset)
        vectors = np.vstack([vectors, rows])
        columns = np.append(columns, column)

    known = replace(signal, coefficients=signal.coefficients[:, :, columns])
    separated = SeparatedSolution(
        problem.model.space,
        problem.T,
        problem.functional.periodic,
        vectors,
        Stacked(trajectory.coefficients, known, problem.condition_knots),
        fluxes if discrete.inflow else None,
        other_data=(signal,) if varies else (),
        waves=(trajectory.info.terms or 0) if trajectory.extend else 0,
    )
    if conducts:  # The flux density of a derivative is not −diffusion times its gradient.
        separated = replace(separated, conduction=_flux_density(problem, separated))
    bare = replace(trajectory, vectors=vectors[:count])
    extend = trajectory.extend and partial(_extended, problem, bare, progress)
    return Solution(separated, trajectory.info, progress, extend)


def _flux_density(problem: Problem, separated: SeparatedSolution) -> FluxDensity | None:
    model = problem.model
    if not (isinstance(model, SpatialModel) and model.diffusion):
        return None
    fields = [entry.as_declared().whole(problem.interval) for entry in model.diffusion]
    if model.holds_code and any(entry.varies for entry in model.diffusion):
        t = GOLDEN * problem.T
        state = state_field(model.space, separated.values(np.array([t]))[0])
        fields = [preserved(field, model.space.mesh, t, state) for field in fields]
    return FluxDensity(model.space, fields)


def _flux_table(
    problem: Problem, vectors: Array, coefficients: TemporalCoefficients, columns: Array
) -> FluxTable:
    """The inflow of `vectors` times the `coefficients` and those `columns` of the signal."""
    assert problem.discretisation.inflow is not None
    inflow = problem.discretisation.inflow()
    rows = inflow.rows.between(None, vectors.T)
    if problem.model.variation:
        from .fluxes import varying_flux_table

        return varying_flux_table(problem, inflow.facets, rows, coefficients)
    (of_values,) = rows.stiffnesses.matrices
    (of_rates,) = rows.masses.matrices
    own = len(vectors) - len(problem.lifted)
    without_vector = (0, 0), (0, own + len(columns) - len(vectors))
    of_signal = np.pad(-rows.loads[columns].T, ((0, 0), (own, 0)))
    of_values = np.pad(of_values, without_vector) + of_signal
    return FluxTable(inflow.facets, of_values, np.pad(of_rates, without_vector))


def _extended(problem: Problem, short: Trajectory, progress: bool | None, terms: int) -> Solution:
    assert short.extend is not None
    longer = short.extend(problem.constraints.restrict(short.vectors), terms)
    fit = short.info
    info = replace(longer.info, estimator=fit.estimator, weight=fit.weight, misfit=fit.misfit)
    return solution_of(problem, replace(longer, info=info), progress)
