"""A system solved as it stands, be it the full one or a projection: exactly, or by shooting."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..._base.checks import EPS, Array
from ..system import TemporalCoefficients
from .floquet import floquet
from .shooting import Shooting, ShootingProblem
from .steps.march import Cycle
from .steps.record import SteppedCoefficients
from .surrogate import smoothed
from .switched import is_switched, solve_switched
from .system import VaryingSystem

EXACT_SIZE = 400  # tuned: up to this size an eigendecomposition costs less than a piece's steps
LOOSEST = 1e-2  # tuned: the first cycles are held to 0.3 √tol, or to this
LEAST_SAVING = 30.0  # tuned: unless it is this much looser, a pass to learn the scale is no gain


@dataclass(frozen=True, eq=False)
class DirectResult:
    """coefficients(t) @ vectors, where `system` is the one that was solved."""

    system: VaryingSystem
    coefficients: TemporalCoefficients
    vectors: Array | None
    edges: Array  # between which the coefficients are smooth
    cycles: int
    tol: float  # that it was solved to
    error: float = 0.0
    rounding: float = 0.0
    scale: float = 0.0
    # What is needed to go on with the estimate of the error.
    shooting: Shooting | None = None
    cycle: Cycle | None = None

    @classmethod
    def of(cls, shooting: Shooting, cycle: Cycle, tol: float) -> DirectResult:
        path, system, cycles = cycle.path, shooting.task.system, shooting.marcher.cycles
        rounding = shooting.rounding / (shooting.scale or 1.0)
        rest = tol, 0.0, rounding, shooting.scale, shooting, cycle
        return cls(system, path, path.vectors, cycle.edges, cycles, *rest)

    def verified(self, tol: float) -> DirectResult:
        """With steps that are known to meet `tol`."""
        if self.shooting is None or self.cycle is None:
            return self
        with self.shooting:
            cycle, error = self.shooting.verified(self.cycle, tol)
        finer = replace(
            DirectResult.of(self.shooting, cycle, tol), error=error, shooting=None, cycle=None
        )
        return finer if finer.vectors is not None else replace(finer, vectors=self.vectors)

    def release(self) -> None:
        if self.shooting:
            self.shooting.__exit__()

    def multipliers(self) -> tuple[Array, Array]:
        """Those of a periodic state, and the mode of the largest, in the full system's unknowns."""
        if (
            isinstance(self.coefficients, SteppedCoefficients)
            and self.coefficients.vectors is not None
        ):
            return floquet(self.system, self.coefficients, self.edges)
        found, mode = floquet(self.system, lambda t: self.coefficients.values(t).T, self.edges)
        return found, mode if self.vectors is None else mode @ self.vectors


def solve_directly(
    task: ShootingProblem, start: Array, tol: float, scale: float = 0.0
) -> DirectResult:
    """The solution, with an error in time that is aimed at `tol` but not yet `verified`.

    A `scale` says that `start` is from a solution of that size, and so is good already.
    """
    system, functional = task.system, task.functional
    if system.size <= EXACT_SIZE and is_switched(task) and (exact := solve_switched(task, start)):
        coefficients, rounding = exact
        knots, passes = system.signal.knots, 1 if task.explicit else 2
        return DirectResult(system, coefficients, None, knots, passes, EPS, rounding, rounding)
    loose = min(LOOSEST, 0.3 * tol**0.5)
    shooting = Shooting(task, start, tol, scale)
    try:
        iterated = functional.at_start and not task.explicit
        if not scale and iterated and (short := smoothed(system, functional.times)):
            with Shooting(replace(task, system=short), start, tol) as first:
                shooting.continue_from(first, first.settle(max(loose, tol)), max(loose, tol))
        elif not scale and not (task.explicit and loose < LEAST_SAVING * tol):
            shooting.settle(max(loose, tol))
        return DirectResult.of(shooting, shooting.settle(tol), tol)
    except BaseException:
        shooting.__exit__()
        raise
