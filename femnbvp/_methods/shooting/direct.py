"""A system solved as it stands, at full size or projected, and the check of its steps in time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import ConvergenceError
from ..system import TemporalCoefficients
from .floquet import FloquetModes, floquet
from .shooting import Shooting, WarmStart
from .steps.march import COMPARED_POINTS, Cycle
from .steps.record import BLOCK_ENTRIES, SteppedCoefficients
from .steps.stepper import Accuracy
from .surrogate import smooth_surrogate
from .switched import solve_switched
from .system import ShootingProblem, VaryingSystem, relative

# No cycle is less accurate than this, unless the user's own tolerance is.
LOOSEST = 1e-2
# A path of more bytes than this is checked without storing a second one of twice the size.
LARGE_PATH = 5e7
# The tracked error is right only to leading order, and so is multiplied by this.
TRACKING_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class DirectResult:
    """The solution coefficients(t) @ vectors. Without vectors, it is the coefficients alone."""

    system: VaryingSystem  # the one that was solved, which may be a projection
    coefficients: TemporalCoefficients
    vectors: Array | None
    cycles: int
    tol: float  # the tolerance that it was solved to
    error: float = 0.0  # relative to the scale, and known only once the result is verified
    rounding: float = 0.0  # the relative error that rounding forces
    scale: float = 0.0  # what errors are relative to, or 0 if the solver had no need of it
    unverified: tuple[Shooting, Cycle] | None = None  # what `verified` goes on from

    @classmethod
    def of(cls, shooting: Shooting, cycle: Cycle, tol: float) -> DirectResult:
        return cls(
            system=shooting.problem.system,
            coefficients=cycle.path,
            vectors=cycle.path.vectors,
            cycles=shooting.cycles,
            tol=tol,
            rounding=relative(shooting.rounding, shooting.scale),
            scale=shooting.scale,
            unverified=(shooting, cycle),
        )

    def verified(self, tol: float) -> DirectResult:
        """The solution on steps that are known to meet `tol`."""
        if self.unverified is None:
            return self
        shooting, cycle = self.unverified
        cycle, error = _verify(shooting, cycle, tol)
        finer = DirectResult.of(shooting, cycle, tol)
        vectors = self.vectors if finer.vectors is None else finer.vectors
        return replace(finer, vectors=vectors, error=error, unverified=None)

    def initial_state(self) -> Array:
        """u(0), in the unknowns of the full system."""
        return self._at_full_size(self.coefficients.values(np.zeros(1))[0])

    def floquet_modes(self) -> FloquetModes:
        """The multipliers of a periodic state, with a mode in the unknowns of the full system."""
        path = self.coefficients
        if isinstance(path, SteppedCoefficients) and path.vectors is not None:
            # These vectors compress the steps of the full system. They are no projection of it.
            return floquet(self.system, path, path.knots)
        multipliers, mode = floquet(self.system, lambda times: path.values(times).T, path.knots)
        return FloquetModes(multipliers, self._at_full_size(mode))

    def _at_full_size(self, coefficients: Array) -> Array:
        return coefficients if self.vectors is None else coefficients @ self.vectors


@contextmanager
def solved_directly(
    problem: ShootingProblem, start: Array, tol: float, scale: float = 0.0
) -> Iterator[DirectResult]:
    """The solution on steps that are aimed at `tol`. Its factors are kept for `verified` meanwhile.

    A `scale` says that `start` comes from a solution of that size, and so is good already.
    """
    exact = None if problem.level else solve_switched(problem, start)
    if exact:
        coefficients, rounding = exact
        passes = 1 if problem.is_initial_value else 2
        yield DirectResult(problem.system, coefficients, None, passes, EPS, rounding, rounding)
        return

    # Without a good start, the first cycles need only about half the digits.
    loose = max(min(LOOSEST, 0.3 * tol**0.5), tol)
    functional = problem.functional
    surrogate = None
    if not scale and functional.at_start and not (problem.is_initial_value or problem.level):
        surrogate = smooth_surrogate(problem.system, functional.times)
    # For an initial value, a loose cycle only tells the scale, and must be far cheaper to pay.
    loose_cycles_pay = not problem.is_initial_value or loose >= 30 * tol

    with ExitStack() as stack:
        warm = WarmStart(start, scale)
        if surrogate:
            rough = Shooting(replace(problem, system=surrogate), warm, tol)
            stack.enter_context(closing(rough))
            warm = rough.converge_as_surrogate(loose)
        shooting = stack.enter_context(closing(Shooting(problem, warm, tol)))
        if not scale and not surrogate and loose_cycles_pay:
            shooting.converge(loose)
        cycle = shooting.converge(_aim(problem, tol), goal=tol)
        yield DirectResult.of(shooting, cycle, tol)


def _aim(problem: ShootingProblem, tol: float) -> float:
    """The tolerance of the steps. A flux is a derivative, and needs a margin to meet `tol` too.

    The margin is dropped where it is dear: with kinks, and where a loose `tol` asks for speed.
    """
    if problem.system.has_kinks:
        return tol
    return tol * min(max(tol / 1e-3, 0.1), 1.0)


def _verify(shooting: Shooting, cycle: Cycle, tol: float) -> tuple[Cycle, float]:
    """A cycle that meets `tol`, and its error.

    Unless the errors that were tracked show that, all steps are halved until that changes little.
    """
    system = shooting.problem.system
    error = _tracked_error(shooting, cycle)
    if tol < error < 30 * tol:
        # A stricter cycle on the same steps splits only those that had large errors.
        cycle = shooting.converge(tol * tol / error / 3, cycle.edges, goal=tol)
        error = _tracked_error(shooting, cycle)
    if error <= tol:
        return cycle, error
    if cycle.path.polynomial.coefficients.nbytes > LARGE_PATH and not system.has_kinks:
        error = _error_without_storing(shooting, cycle, tol)
        if error <= tol:
            return cycle, error

    change = np.inf
    for halvings in range(1, 7):
        coarse_path = cycle.path
        coarse_rounding = shooting.rounding
        previous_change = change
        edges = _halved(cycle.edges)
        # The errors of Newton's method add up over twice as many steps, and must still fall.
        cycle = shooting.converge(tol, edges, strictness=3.0**halvings)
        change = _distance(system, coarse_path, cycle.path)
        # At any order from 1 up, the error that halving leaves is at most the change that it made.
        error = relative(max(change, shooting.error), shooting.scale)
        if error <= tol or change <= 10 * max(coarse_rounding, shooting.rounding):
            return cycle, error
        if change > previous_change and halvings > 2:
            break
    raise ConvergenceError(
        f"Halving all steps in time, to {len(edges) - 1:,}, still changes the solution by "
        f"{error:.0e} of its variation, above tol = {tol:g}. It is very sensitive, or a "
        "coefficient jumps with u. Spread the jump over a range of u, shorten T, or raise tol."
    )


def _tracked_error(shooting: Shooting, cycle: Cycle) -> float:
    """The relative error of a cycle, from the errors that were carried along with its steps."""
    error = TRACKING_MARGIN * cycle.error
    if shooting.inverse and np.isfinite(error):
        # The error at the end of a period has moved u(0) by this correction.
        moved = shooting.inverse(cycle.start, cycle.end_error)
        error += TRACKING_MARGIN * shooting.problem.system.norm(moved)
    return relative(error + shooting.error, shooting.scale)


def _error_without_storing(shooting: Shooting, cycle: Cycle, tol: float) -> float:
    """The relative error of a cycle, from one pass with halved steps that are not kept."""
    accuracy = Accuracy(tol, shooting.scale, 3 * shooting.gain)
    value, change = shooting.marcher.departure(cycle, accuracy, _halved(cycle.edges))
    if shooting.inverse:
        # On the halved steps, u(0) would have to move by this correction too.
        correction = shooting.inverse(cycle.start, value - shooting.problem.target)
        change += shooting.problem.system.norm(correction)
    # At any order from 2 up, halving removes at least three quarters of the error.
    return relative(4 / 3 * change, shooting.scale)


def _halved(edges: Array) -> Array:
    return np.union1d(edges, (edges[:-1] + edges[1:]) / 2)


def _distance(
    system: VaryingSystem, coarse: SteppedCoefficients, fine: SteppedCoefficients
) -> float:
    """The largest norm of the difference of two paths, at a few points of each fine step."""
    steps = fine.polynomial
    times = steps.knots[:-1, None] + steps.widths[:, None] * COMPARED_POINTS
    times = np.append(times, steps.T)
    parts = np.array_split(times, len(times) * system.size // BLOCK_ENTRIES + 1)
    return max(system.norm(coarse(part) - fine(part)) for part in parts if len(part))
