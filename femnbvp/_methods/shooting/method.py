"""Solve a varying system under any condition in time, and see that a periodic state is stable."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError, StateRefused
from ..._base.progress import progress_bar
from ..._semidiscrete import StageTimes
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..system import Info, Level, Request, Trajectory
from ..wellposedness import STANDING
from .direct import LOOSEST, DirectResult, solved_directly
from .floquet import FloquetModes
from .projection import ReducedBasisIteration, is_worthwhile
from .steady import SteadyNewton, nudge
from .steps.march import Marcher
from .steps.record import SteppedCoefficients
from .steps.stepper import Accuracy
from .surrogate import MeanOperator
from .system import ShootingProblem, VaryingSystem


def solve_in_time(
    system: VaryingSystem,
    functional: Functional,
    target: Array,
    guess: Array | None,
    typical: Array,
    request: Request,
    level: Level | None = None,
) -> Trajectory:
    """The solution with functional(y) = target.

    `guess` is the user's guess of u(0). `typical` is a state to start from if nothing better is
    known.
    """
    if not system.size:  # Every dof has a Dirichlet value.
        info = Info("shooting", 0.0, 0, 0, terms=0, cycles=0)
        return Trajectory(np.zeros((0, 0)), _constant(system.signal, 0), info)
    multiplier = None
    with _solving(request) as advance:
        problem = ShootingProblem(system, functional, target, advance, level)
        found = _solve(problem, _first_start(problem, guess, typical), request.tol)
        if functional.periodic and not level:
            found, multiplier = _prefer_stable(problem, found, guess, request.tol)
    wellposedness.warn_of_rounding(found.error, request.tol)
    vectors = np.eye(system.size) if found.vectors is None else found.vectors
    info = Info(
        "shooting" if found.system is system else "projected shooting",
        float(found.error),
        system.work.factorizations,
        system.work.solves,
        terms=len(vectors),
        cycles=found.cycles,
        multiplier=multiplier,
    )
    rate = np.log(max(multiplier or 1.0, 1.0)) / functional.T
    return Trajectory(vectors, found.coefficients, info, growth_rate=rate)


def solve_rest(
    system: VaryingSystem, guess: Array | None, typical: Array, request: Request
) -> Trajectory:
    """The steady state, as a trajectory that keeps its value."""
    state = typical
    error = rate = 0.0
    if system.size:
        # A steady state has no time, which NaN tells the laws for their messages.
        nodes = StageTimes(np.full(1, np.nan), system.signal(np.zeros(1)).T)
        with _solving(request) as advance:
            newton = SteadyNewton(system, nodes, advance)
            state, error, rate = newton.solve(guess, typical, request.tol)
    wellposedness.warn_of_rounding(error, request.tol)
    info = Info("newton", error, system.work.factorizations, system.work.solves)
    return Trajectory(state[None], _constant(system.signal, 1), info, growth_rate=rate)


@contextmanager
def _solving(request: Request) -> Iterator[Callable[[int], object]]:
    """Show the progress, and hand the user a refusal that no retry got round."""
    # Trial states may overflow; the solvers look out for that themselves.
    with progress_bar(request.progress, "Solving", "steps") as advance, np.errstate(all="ignore"):
        try:
            yield advance
        except StateRefused as refusal:
            raise refusal.for_user() from None


def _constant(signal: PiecewisePolynomial, count: int) -> SteppedCoefficients:
    """Coefficients that are 1, as steps with enough nodes to integrate the signal's fluxes."""
    coefficients = np.zeros((len(signal.widths), signal.degree + 3, count))
    coefficients[:, 0] = 1
    return SteppedCoefficients(PiecewisePolynomial(signal.knots, coefficients), None)


def _first_start(problem: ShootingProblem, guess: Array | None, typical: Array) -> Array:
    """The u(0) of the first cycle."""
    functional = problem.functional
    sees_constants = abs(functional.of_constant) > 0.1 * functional.size
    if problem.is_initial_value or (guess is None and sees_constants):
        # This state would meet the condition if it stayed as it is.
        return problem.target / functional.of_constant
    if guess is not None:
        return guess
    # Where the mean forces balance, the slow modes are about right already.
    newton = SteadyNewton(problem.system, problem.system.mean_nodes())
    with suppress(ConvergenceError, StateRefused):
        return newton.solve_quickly(typical.astype(problem.dtype), LOOSEST)
    return typical


def _solve(problem: ShootingProblem, start: Array, tol: float) -> DirectResult:
    """The verified solution: on a subspace if that pays and succeeds, or else at full size."""
    wasted_cycles = 0
    if not problem.level and is_worthwhile(problem):
        projection = ReducedBasisIteration(problem, start, tol)
        # A poor subspace can fail where the equation does not, so only the full size may say so.
        with suppress(ConvergenceError, StateRefused):
            projected = projection.solve()
            if projected:
                return projected
        wasted_cycles = projection.cycles
    with solved_directly(problem, start, tol) as unverified:
        found = unverified.verified(tol)
    return replace(found, cycles=found.cycles + wasted_cycles)


def _prefer_stable(
    problem: ShootingProblem, found: DirectResult, guess: Array | None, tol: float
) -> tuple[DirectResult, float]:
    """A periodic state and its largest multiplier. An unstable state is left for a stable one."""
    system = problem.system
    modes = found.floquet_modes()
    state = found.initial_state()
    if system.linear:
        _refuse_standing_mode(system, state, modes)
    if _is_stable(modes):
        return found, modes.largest

    # A guess within 1% of an unstable state asks for that very state.
    asked_for = guess is not None and system.norm(guess - state) <= 1e-2 * system.norm(state)
    if not (system.linear or asked_for):
        away = nudge(system, state, modes.leading_mode) if guess is None else guess - state
        with suppress(ConvergenceError, StateRefused):
            start, cycles = _escape(problem, state, away)
            other = _solve(problem, start, tol)
            other_modes = other.floquet_modes()
            if _is_stable(other_modes):
                cycles += found.cycles + other.cycles
                return replace(other, cycles=cycles), other_modes.largest
    return found, modes.largest


def _is_stable(modes: FloquetModes) -> bool:
    return modes.largest <= 1 + STANDING


def _refuse_standing_mode(system: VaryingSystem, state: Array, modes: FloquetModes) -> None:
    """Raise if a linear system has a mode that neither decays nor grows, to within rounding."""
    distance = np.abs(modes.multipliers - 1).min()
    if distance < STANDING:
        mean = MeanOperator.at_rest(system, system.mean_nodes(), state)
        if distance < mean.least_shift * system.signal.T:
            raise wellposedness.standing_mode()


def _escape(problem: ShootingProblem, state: Array, away: Array) -> tuple[Array, int]:
    """A state beyond the reach of an unstable one, and the cycles that it took to get there."""
    start = state + _turning_point(problem.system, state, away)
    # The changes from cycle to cycle grow near the unstable state, and shrink near a stable one.
    previous_change = 0.0
    with closing(Marcher(problem, LOOSEST, real=True)) as marcher:
        for _ in range(40):
            end = marcher.cycle(start, Accuracy(LOOSEST / 10)).end
            change = problem.system.norm(end - start)
            start = end
            if change < previous_change:
                break
            previous_change = change
    return start, marcher.cycles


def _turning_point(system: VaryingSystem, state: Array, away: Array) -> Array:
    """The first of the doublings of ±`away` at which the mean force turns back, or else `away`.

    Marching alone would take many cycles to get there if the disturbance grows slowly.
    """
    mean_residual = SteadyNewton(system, system.mean_nodes()).residual
    at_state = mean_residual(state)
    for sign in (1, -1):
        for doublings in range(60):
            offset = sign * 2.0**doublings * away
            if offset @ (mean_residual(state + offset) - at_state) > 0:
                return offset
    return away
