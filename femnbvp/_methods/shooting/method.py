"""Solve a varying system under any condition in time, and see that a periodic state is stable."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError, StateRefused, warn
from ..._base.progress import progress_bar
from ..._semidiscrete import StageTimes
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..system import Info, Request, Trajectory
from .direct import LOOSEST, DirectResult, solve_directly
from .mean import MeanOperator
from .projection import ReducedBasisIteration, is_worthwhile
from .shooting import STANDING, ShootingProblem, stages_for
from .steady import SteadyNewton
from .steps.march import Accuracy, Marcher
from .steps.record import SteppedCoefficients
from .system import VaryingSystem

# All tuned, and held by tests/nonlinear.
UNSTABLE = 1 + 1e-6  # a multiplier above this is not 1 with an error
START_TOL = 1e-2
ON_PURPOSE = 1e-2  # a guess this near an unstable state, relatively, asks for that state
NUDGE, DOUBLINGS = 1e-6, 60
ESCAPE_CYCLES = 40


def solve_in_time(
    system: VaryingSystem,
    functional: Functional,
    target: Array,
    guess: Array | None,
    typical: Array,
    request: Request,
) -> Trajectory:
    """`typical` is a state to start from, for want of a `guess` or of anything better."""
    if not system.size:  # every dof has a Dirichlet value
        info = Info("shooting", 0.0, 0, 0, terms=0, cycles=0)
        return Trajectory(np.zeros((0, 0)), _constant(system.signal, 0), info)
    with _solving(request) as advance:
        task = ShootingProblem(system, functional, target, advance)
        found = _solved(task, _start(task, guess, typical), request.tol)
        multiplier = None
        if functional.periodic:
            found, multiplier = _stable(task, found, guess, request.tol)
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
    return Trajectory(vectors, found.coefficients, info)


def solve_rest(system: VaryingSystem, start: Array, request: Request) -> Trajectory:
    """The steady state, as a trajectory that keeps its value."""
    state, error = start, 0.0
    if system.size:
        nodes = StageTimes(np.full(1, np.nan), system.signal(np.zeros(1)).T)
        with _solving(request) as advance:
            state, error = SteadyNewton(system, nodes, advance).solve(start, request.tol)
    wellposedness.warn_of_rounding(error, request.tol)
    info = Info("newton", error, system.work.factorizations, system.work.solves)
    return Trajectory(state[None], _constant(system.signal, 1), info)


@contextlib.contextmanager
def _solving(request: Request) -> Iterator[Callable[[int], object]]:
    """Show the progress, and hand the user a refusal that no retry got round."""
    # Trial states may overflow; the solvers look out for that themselves.
    with progress_bar(request.progress, "Solving", "steps") as advance, np.errstate(all="ignore"):
        try:
            yield advance
        except StateRefused as refusal:
            raise refusal.for_user() from None


def _constant(signal: PiecewisePolynomial, count: int) -> SteppedCoefficients:
    """Coefficients that are 1, in the form of steps."""
    coefficients = np.zeros((len(signal.widths), signal.degree + 3, count))
    coefficients[:, 0] = 1
    return SteppedCoefficients(PiecewisePolynomial(signal.knots, coefficients), None)


def _start(task: ShootingProblem, guess: Array | None, typical: Array) -> Array:
    functional, system = task.functional, task.system
    if task.explicit or (guess is None and abs(functional.of_constant) > 0.1 * functional.size):
        return np.asarray(task.target / functional.of_constant)
    if guess is not None:
        return guess
    # Where the mean forces balance, the slow modes are about right already.
    with contextlib.suppress(ConvergenceError, StateRefused):
        rest = SteadyNewton(system, system.mean_nodes())
        return rest.solve(typical.astype(task.dtype), START_TOL, patient=False)[0]
    return typical


def _solved(task: ShootingProblem, start: Array, tol: float) -> DirectResult:
    if not is_worthwhile(task):
        return solve_directly(task, start, tol).verified(tol)
    projection = ReducedBasisIteration(task, start, tol)
    # A poor subspace can fail where the equation does not, so only the full size may say so.
    with contextlib.suppress(ConvergenceError, StateRefused):
        if found := projection.solve():
            return found
    found = solve_directly(task, start, tol).verified(tol)
    return replace(found, cycles=found.cycles + projection.cycles)


def _stable(
    task: ShootingProblem, found: DirectResult, guess: Array | None, tol: float
) -> tuple[DirectResult, float]:
    """The state, or the stable one that the solution leaves it for, and its multiplier."""
    system, (multipliers, mode) = task.system, found.multipliers()
    multiplier, state = float(np.abs(multipliers).max()), _first_state(found)
    if system.linear and np.abs(multipliers - 1).min() < STANDING:
        mean = MeanOperator.at_rest(system, system.mean_nodes(), state)
        if np.abs(multipliers - 1).min() < mean.least_shift * task.functional.T:
            raise wellposedness.standing_mode()
    if multiplier <= UNSTABLE:
        return found, multiplier
    chosen = guess is not None and system.norm(guess - state) <= ON_PURPOSE * system.norm(state)
    if not (system.linear or chosen):
        with contextlib.suppress(ConvergenceError, StateRefused):
            nudge = NUDGE * (system.norm(state) or 1.0) * _oriented(mode) / system.norm(mode)
            start, spent = _escaped(task, state, nudge if guess is None else guess - state)
            other = _solved(task, start, tol)
            if (largest := float(np.abs(other.multipliers()[0]).max())) <= UNSTABLE:
                return replace(other, cycles=found.cycles + spent + other.cycles), largest
    advice = (
        "The equation is linear, so there is no other: check the signs of its coefficients."
        if system.linear
        else "For a stable one, give solve a guess near it, such as the end of a long run from an "
        "InitialValue."
    )
    warn(
        f"This time-periodic state is unstable: a disturbance grows by the factor {multiplier:.4g} "
        f"in each period, so no real system settles on it. {advice}"
    )
    return found, multiplier


def _first_state(found: DirectResult) -> Array:
    first = found.coefficients.values(np.zeros(1))[0]
    return np.asarray(first if found.vectors is None else first @ found.vectors)


def _oriented(mode: Array) -> Array:
    """Real, and mostly positive, as a population or a concentration is."""
    mode = (mode / mode[np.abs(mode).argmax()]).real
    return np.asarray(mode if mode.sum() >= 0 else -mode)


def _escaped(task: ShootingProblem, state: Array, away: Array) -> tuple[Array, int]:
    """A state beyond the reach of an unstable one, and the cycles that it took to get there."""
    system = task.system
    rest = SteadyNewton(system, system.mean_nodes())
    still = rest.force(state)
    # Marching alone would take long where the growth is slow: go where the mean force turns back.
    outward = (sign * 2.0**k * away for sign in (1, -1) for k in range(DOUBLINGS))
    start = state + next((d for d in outward if d @ (rest.force(state + d) - still) > 0), away)
    marcher = Marcher(system, task.functional, stages_for(system, LOOSEST), True, task.advance)
    changes = [0.0, 0.0]
    with contextlib.closing(marcher):
        while marcher.cycles < ESCAPE_CYCLES and not changes[-1] < changes[-2]:
            end = marcher.cycle(start, Accuracy(LOOSEST / 10), None, None).end
            changes.append(system.norm(end - start))
            start = end
    return start, marcher.cycles
