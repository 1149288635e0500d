"""A problem whose operator varies, brought to the method that takes time steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.loads import SeparableTerm
from .._equations.defect import Differentiated
from .._equations.inflow import FacetRows
from .._linalg.pattern import SolverContext
from .._methods.shooting.fields import solve_for_each_field
from .._methods.shooting.method import solve_in_time, solve_rest
from .._methods.shooting.steady import SteadyNewton
from .._methods.shooting.system import VaryingSystem
from .._methods.system import Request, Trajectory
from .._numerics.norms import Norm
from .._semidiscrete import ONE
from .._time.piecewise import PiecewisePolynomial
from .checks.base import Inspection
from .pencils import pencil_on
from .problem import Problem

# Over T, a shift that makes the operator regular and is small against its stiff modes.
RITZ_SHIFT = 10.0
# A solution commonly magnifies the error of a fitted value by up to this factor.
DATA_GAIN = 1e2


def shoot(
    inspection: Inspection, guess: Array | None, request: Request
) -> tuple[Trajectory, SeparableTerm | None]:
    """The trajectory of the unknowns, and an offset on all dofs that is to be added to it."""
    problem = inspection.problem
    data = inspection.data
    target = np.zeros(problem.model.size)
    if data:
        _require_real(problem, data.nodal, problem.functional.of_constant)
        target = data.nodal
    offset = split_offset(inspection)
    if offset:
        target = target - offset.vectors[0]
    if guess is not None:
        _require_real(problem, guess)
        guess = problem.constraints.restrict(guess)
    states = problem.typical_state(), inspection.state
    wanted = None if inspection.steady else target
    return solve_varying(problem, wanted, guess, *states, request), offset


def split_offset(inspection: Inspection) -> SeparableTerm | None:
    """The part of u that differentiated data fix at once. The problem becomes that for the rest."""
    problem = inspection.problem
    data = inspection.data
    for differentiated in data.differentiated(problem.functional) if data else ():
        return _split_off_ritz_gap(problem, inspection.linear, differentiated)
    return None


def solve_varying(
    problem: Problem,
    target: Array | None,
    guess: Array | None,
    typical: Array,
    state: Array,
    request: Request,
) -> Trajectory:
    """Without a `target`, the steady state. That and the likely `state` of u are on all dofs."""
    restrict = problem.constraints.restrict
    system = varying_system(problem)

    def solve(system: VaryingSystem, tol: float) -> Trajectory:
        wishes = replace(request, tol=tol)
        if target is None:
            return solve_rest(system, guess, typical, wishes)
        return solve_in_time(
            system, problem.functional, restrict(target), guess, typical, wishes, problem.level
        )

    fields = problem.model.fields()
    if fields:
        trajectory = solve_for_each_field(solve, system, fields, restrict(state), request.tol)
    else:
        trajectory = solve(system, request.tol)
    error = max(trajectory.info.error_estimate, DATA_GAIN * problem.data_error)
    return replace(trajectory, info=replace(trajectory.info, error_estimate=error))


def varying_system(problem: Problem) -> VaryingSystem:
    """The balance of the unknowns, as a function of them and of the Dirichlet values."""
    model = problem.model
    constraints = problem.constraints
    balance = problem.discretisation.balance
    if model.space or len(problem.lifted):
        free = constraints.restrict_columns(sparse.identity(model.size, format="csr"))
        lifts = sparse.csr_matrix(problem.discretisation.lifts[problem.lifted].T)
        balance = balance.between(free.T.tocsr(), sparse.hstack([free, lifts], format="csr"))
    size = balance.loads.shape[1]
    one = np.ones(size) if model.constant_one is None else problem.constant_one
    gram = constraints.restrict_matrix(model.fixed.inner_product)

    def pencil(mass: Any, stiffness: Any) -> Any:
        # The stages of a step, solved together, are no functions on the mesh.
        space = model.space if mass.shape[0] == size else None
        own = None if model.fixed.regular else gram if space else sparse.identity(mass.shape[0])
        return pencil_on(space, constraints, mass, stiffness, problem.linear_solver, own)

    def locate(unknowns: Array) -> str:
        dof = int(np.abs(constraints.prolong(unknowns)).argmax())
        return f"x = {problem.place(dof)}" if model.space else f"entry {dof}"

    context = SolverContext(pencil, problem.linear_solver is None)
    system = VaryingSystem(
        balance, problem.lifted, Norm(gram, one), context, locate, regular=model.fixed.regular
    )
    _require_real(problem, system.dtype)
    return system


def resting_residual(problem: Problem) -> Callable[[Array], Array]:
    """The net outflow from each unknown of a state that stands still, under the mean data."""
    system = varying_system(problem)
    return SteadyNewton(system, system.mean_nodes()).residual


def _require_real(problem: Problem, *values: Any) -> None:
    names = problem.model.variation.of_state
    if names and np.result_type(*values).kind == "c":
        raise InputError(
            f"All values must be real where {names[0]} depends on u, but some are complex. For "
            "a harmonic load, give its cosine and solve with TimePeriodic()."
        )


def _split_off_ritz_gap(
    problem: Problem, linear: Problem, data: Differentiated
) -> SeparableTerm | None:
    """Turn the problem for u into that for w = u − gap · profile(t), and return that product.

    With fixed coefficients, the defect d of differentiated data is a load. If K varied, the stiff
    modes would then follow K(t)⁻¹d, and the condition would magnify the mismatch. So the gap
    (K + σM)⁻¹d between the data's interpolant and their Ritz projection is split off instead, with
    the K and M of the `linear` surrogate. If K does not vary after all, u is the very same.
    """
    steady = replace(data, profile=PiecewisePolynomial.constant(problem.T))
    assembly = linear.model.without_terms(problem.interval)
    linear.model.add_defect(assembly, steady)
    defect = assembly.finish()
    if not (linear.pencil.size and defect.loads.any()):
        return None
    shift = RITZ_SHIFT / problem.T
    load = problem.constraints.restrict_loads(defect.loads[ONE])
    gap = problem.constraints.prolong(linear.pencil.solve([shift], [load[None]])[0][0])

    # What is left of the defect, as factors of the profile and of its derivative.
    stored = linear.discretisation.mass @ gap
    courses = data.profile, data.profile.derivative()
    loads = shift * stored, -stored
    for course, vector in zip(courses, loads, strict=True):
        problem.assembly.add_load(SeparableTerm(vector[None], course))

    def add_inflow(facets: FacetRows) -> None:
        """Add the inflow of the gap and the defect, in place of the shares of those loads."""
        assert linear.discretisation.inflow and defect.inflow
        rows = linear.discretisation.inflow().rows
        of_value = rows.stiffnesses.matrices[0] @ gap - defect.inflow().rows.loads[ONE]
        of_rate = rows.masses.matrices[0] @ gap
        for course, inflow, vector in zip(courses, (of_value, of_rate), loads, strict=True):
            missing = SeparableTerm(-(inflow + facets.shares @ vector)[None], course)
            facets.add_loads(*problem.assembly.placed(missing))

    problem.assembly.on_facets(add_inflow)
    problem.finish()
    return SeparableTerm(gap[None], data.profile)
