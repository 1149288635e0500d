"""The equation on a subspace that grows until its solution settles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._numerics.norms import Extent
from .direct import DirectResult, solve_directly
from .enrichment import ResidualEnrichment, sample_times
from .shooting import ShootingProblem
from .surrogate import surrogate
from .system import VaryingSystem

# All tuned (benchmarks/varying.py), and held by the survey in tests/nonlinear.
SMALLEST_SIZE = 100  # below this a subspace saves nothing
DEAR_FACTORIZATION = 1.0  # seconds: above this it pays even where all cells are nonlinear
MOST_VECTORS = 320
MOST_ROUNDS = 40
SUBSPACE_SHARE = 0.4  # of tol; the rest is for the steps in time
ROUND_GAIN = 1e-2  # what one round is hoped to leave of the error
LOOSEST = 1e-3
COMPARED_TIMES, COMPARED_KNOTS = 200, 24
# More times in the layer after a jump than it has shapes, or trimming would drop some of those.
COMPARED_GRADING = 1.2
HANDOVER_SHARE = 0.2  # of the subspace's tolerance, for the shapes that a stand-in passes on
TRIM_SHARE = 1e-3  # of the present error: what a shape must add to the solution to be kept


def is_worthwhile(task: ShootingProblem) -> bool:
    """Whether the solution is likely of low rank, and a small system much cheaper to evaluate."""
    system = task.system
    if system.size < SMALLEST_SIZE or system.has_kinks:
        return False
    if system.linear:
        return True
    if system.pattern.quick and system.size < 10 * SMALLEST_SIZE:
        return False
    if sum(len(placed.term.dofs) for placed in system.operator.terms) <= system.size / 2:
        return True
    identity = system.pattern.values(system.norm.gram)
    return system.pattern.pencil(identity, identity).factorization_seconds() > DEAR_FACTORIZATION


class ReducedBasisIteration:
    def __init__(self, task: ShootingProblem, start: Array, tol: float) -> None:
        self.task, self.tol, self.cycles = task, tol, 0
        self._start, self._scale = start, 0.0
        self.basis = np.zeros((0, task.system.size), task.dtype)
        self._kept = 0  # the first vectors are never trimmed

    def solve(self) -> DirectResult | None:
        """The solution, or None if it is not of low rank."""
        system, functional = self.task.system, self.task.functional
        with ResidualEnrichment(system, functional, self._start) as enrichment:
            for rows in (system.norm.unit, self.task.target, self._start, enrichment.slow_modes()):
                if rows is not None:
                    self.basis = system.norm.extended(self.basis, np.atleast_2d(rows))
            if not len(self.basis):
                self.basis = system.norm.extended(self.basis, np.ones((1, system.size)))
            self._kept = len(self.basis)
            short = surrogate(system, functional.times) if functional.at_start else None
            if short and not self._settle(short, enrichment, final=False):
                return None
            return self._settle(system, enrichment, final=True, warm=short is not None)

    def _settle(
        self, system: VaryingSystem, enrichment: ResidualEnrichment, final: bool, warm: bool = False
    ) -> DirectResult | None:
        times = sample_times(
            system.signal, enrichment.fastest, COMPARED_TIMES, COMPARED_KNOTS, COMPARED_GRADING
        )
        wanted = SUBSPACE_SHARE * self.tol
        before: Array | None = None
        change, error = np.inf, wanted if warm else np.inf
        # The error that is expected. It always falls, lest the steps in time pass for the subspace.
        level = min(error, 1.0)
        for _ in range(MOST_ROUNDS):
            tol = float(np.clip(ROUND_GAIN * level, self.tol - wanted, max(LOOSEST, self.tol)))
            found = self._solved(system, tol)
            values = found.coefficients.values(times).T
            extent = Extent().including(found.system.norm, values)
            self._scale = scale = max(extent.scale(self.tol), found.scale)
            if before is not None:
                moved = values - np.pad(before, ((0, len(values) - len(before)), (0, 0)))
                change, earlier = found.system.norm(moved) / (scale or 1.0), change
                # The change is the error of the last round; what is left follows from the rate.
                rate = min(change / earlier, 0.9) if earlier else 0.0
                error = change * max(0.3, 1.2 * rate / (1 - rate))
            rows, residual = enrichment.corrections(system, self.basis, found.coefficients)
            rounding = 10 * found.rounding + 100 * EPS * extent.size / (scale or 1.0)
            settled = max(error, residual / (scale or 1.0)) <= wanted or change <= rounding
            # The stand-in has had its rounds, and one over a long record is dear.
            checked = before is not None or (warm and residual <= wanted * scale / 2)
            if settled and checked and tol <= max(self.tol, found.tol):
                if not final:
                    self._trim(values, HANDOVER_SHARE * wanted * scale)
                    return found
                found = found.verified(self.tol - wanted)
                self.cycles += found.cycles
                left = min(max(min(error, change), residual / (scale or 1.0)), wanted)
                return replace(found, error=found.error + left, cycles=self.cycles)
            self.cycles += found.cycles
            found.release()
            level = min(level / 3, error)
            before = self._trim(values, TRIM_SHARE * max(level, wanted) ** 1.25 * scale)
            self.basis = system.norm.extended(self.basis, rows)
            if len(self.basis) > min(MOST_VECTORS, system.size):
                break
        return None

    def _solved(self, system: VaryingSystem, tol: float) -> DirectResult:
        basis, weighted = self.basis, system.norm.weighted
        small = replace(
            self.task,
            system=system.projected(basis),
            target=basis.conj() @ weighted(self.task.target),
        )
        found = solve_directly(small, basis.conj() @ weighted(self._start), tol, self._scale)
        self._start = found.coefficients.values(np.zeros(1))[0] @ basis
        return replace(found, vectors=basis)

    def _trim(self, values: Array, least: float) -> Array:
        """Drop the directions that the columns `values` hardly use, and return them without."""
        kept = self._kept
        if len(values) == kept:
            return values
        directions, sizes, _ = np.linalg.svd(values[kept:], full_matrices=False)
        directions = directions[:, sizes > least]
        self.basis = np.vstack([self.basis[:kept], directions.T @ self.basis[kept:]])
        return np.vstack([values[:kept], directions.conj().T @ values[kept:]])
