"""The loop of `adapt`: solve, estimate, mark and refine, and when to give up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from skfem.assembly import Dofs

from .._base.errors import ConvergenceError, IllPosedError, InputError
from .._mesh.mapping import place
from .._mesh.subdivision import halved, subdivided
from .difference import difference
from .estimate import MeshError, estimate
from .marking import refinement, toward_swings
from .runs import Run, run_on

ROUNDING = 1e-10  # tuned: differences below this share of ‖u‖ are the solver's
# The rest are tuned with benchmarks/adaptivity.py. A step aims at this share of tol, since a near
# miss costs two more solves. It multiplies the cells by at most GROWTH, and may add FEW_CELLS.
AIM = 0.75
GROWTH, FEW_CELLS = 6, 200
LEAST_GROWTH = 1.15  # with less room than this below max_dofs, a step is not worth its cost
# Meshes this small cost little, and may be too coarse to solve on or to show the data at all.
SMALL_CELLS, SMALL_DOFS, RETRIES = 500, 100_000, 4
# The error has stopped falling if so many steps have not cut it to STALLED of what it was. Above
# UNRESOLVED it may first have to rise.
PATIENCE, STALLED, UNRESOLVED = 4, 0.8, 0.1
MOST_STEPS = 40
# A rate of convergence is believed from this share of max_dofs. It is taken while the dofs grew by
# each of SPANS, and is SLOW below that share of the rate for a smooth solution.
TRIAL, SPANS, SLOW = 0.02, (4, 16), 0.6

STOPPED = (
    "It has stopped falling, as it does where u is unbounded or the data are noisy. Spread a point "
    "source over its true size, or raise tol."
)
TOO_SLOW = (
    "It falls too slowly to get there within max_dofs, as it does where u jumps. Later times are "
    "more accurate. Smooth the jump in the initial or boundary values, or raise tol."
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A result, and its error in space and time together."""

    run: Run
    error: float
    estimate: MeshError

    def describe(self) -> str:
        found, time = self.estimate, self.estimate.worst_time
        when = f" at t = {found.times[time]:.4g}" if len(self.run.knots) else ""
        return (
            f"the error is about {self.error:.1e} on {self.run.space.size:,} dofs, and largest "
            f"near {place(found.worst_place)}{when}."
        )


class Search:
    """Each step solves on a coarse mesh and on its uniform refinement, whose result counts."""

    def __init__(self, run: Callable[[Any], object], tol: float, max_dofs: int) -> None:
        self._run, self._tol, self._max_dofs = run, tol, max_dofs
        self._history: list[tuple[int, float]] = []  # the dofs and the error of each step
        self._at_limit = f"More would exceed max_dofs = {max_dofs:,}: raise it, tol or the degree."

    def result(
        self, mesh: Any, advance: Callable[[int, str], object]
    ) -> tuple[Run, float | None, str | None]:
        """The best run, its error if that is known, and an account of any miss."""
        mesh, coarse = self._first(mesh)
        if coarse.swings:  # an estimate on this mesh would tell less than their depths do
            finer = subdivided(mesh, toward_swings(mesh, coarse.swings, coarse.periodic_vertices()))
            growth = 2 ** mesh.dim() * finer.nelements / mesh.nelements
            if growth * coarse.space.size <= self._max_dofs:
                mesh, coarse = self._first(finer)
        if coarse.space.size * 2 ** mesh.dim() > max(self._max_dofs, SMALL_DOFS):
            unknown = f"the error on the given {coarse.space.size:,} dofs could not be estimated."
            return coarse, None, f"{unknown} {self._at_limit}"
        best, obstacle = self._refine_until_done(mesh, coarse, advance)
        return best.run, best.error, obstacle and f"{best.describe()} {obstacle}"

    def _refine_until_done(
        self, mesh: Any, coarse: Run, advance: Callable[[int, str], object]
    ) -> tuple[Outcome, str | None]:
        latest = self._step(mesh, coarse)
        best = replace(latest, run=coarse, error=latest.error + latest.estimate.difference)
        if best.error <= self._tol and not self._may_be_blind(latest):
            return best, None
        if latest.run.space.size > self._max_dofs:
            return best, self._at_limit
        while True:
            advance(1, f"{latest.run.space.size:,} dofs, error {latest.error:.1e}")
            blind = self._may_be_blind(latest)
            if latest.error <= self._tol and not blind:
                return latest, None
            # An early estimate is low by chance more often than refinement does harm.
            if latest.error < 2 * best.error or best.error <= self._tol:
                best = latest
            if not blind and (obstacle := self._obstacle(latest)):
                return best, obstacle
            finer = subdivided(mesh, halved(mesh)) if blind else self._refined(mesh, coarse, latest)
            if isinstance(finer, str):
                return best, finer
            try:
                mesh, coarse = finer, run_on(self._run, finer)
                latest = self._step(mesh, coarse)
            except (ConvergenceError, IllPosedError, MemoryError) as failure:
                return best, f"On the next mesh, run failed with {failure!r}."

    def _first(self, mesh: Any) -> tuple[Any, Run]:
        """The first of `mesh` and a few refinements on which the problem can be solved at all."""
        failures: list[Exception] = []
        while True:
            try:
                return mesh, run_on(self._run, mesh)
            except (InputError, ConvergenceError, IllPosedError) as failure:
                failures.append(failure)
            if mesh.nelements > SMALL_CELLS or len(failures) > RETRIES:
                raise failures[0]
            mesh = subdivided(mesh, halved(mesh))

    def _step(self, mesh: Any, coarse: Run) -> Outcome:
        halves = halved(mesh)
        fine = run_on(self._run, subdivided(mesh, halves))
        found = estimate(difference(coarse, fine, halves), coarse, ROUNDING / self._tol)
        error = found.error + fine.result.info.error_estimate
        self._history.append((fine.space.size, error))
        return Outcome(fine, error, found)

    def _may_be_blind(self, latest: Outcome) -> bool:
        """Whether the two meshes may agree only because the data lie between their nodes."""
        space = latest.run.space
        room = space.size * 2 ** space.mesh.dim() <= self._max_dofs
        if not room or space.mesh.nelements >= SMALL_CELLS:
            return False
        agree = latest.error <= self._tol
        return bool(latest.estimate.constant or (agree and latest.run.misses_boundary_values()))

    def _refined(self, mesh: Any, coarse: Run, latest: Outcome) -> Any:
        """The next coarse mesh, or why there is none."""
        space, images = latest.run.space, coarse.periodic_vertices()
        room = self._max_dofs / space.size * mesh.nelements
        target = AIM * (self._tol - min(latest.run.result.info.error_estimate, self._tol / 2))
        while room > LEAST_GROWTH * mesh.nelements:
            most = min(room, GROWTH * mesh.nelements + FEW_CELLS)
            finer = subdivided(mesh, refinement(mesh, latest.estimate, target, most, images))
            if finer.nelements == mesh.nelements:
                return STOPPED if most < room else self._at_limit
            if finer.nelements < room / 2:
                return finer
            dofs = Dofs(subdivided(finer, halved(finer)), space.element).N
            dofs *= space.size / Dofs(space.mesh, space.element).N  # a cut has more
            if dofs <= self._max_dofs:
                return finer
            room = 0.97 * finer.nelements * self._max_dofs / dofs
        return self._at_limit

    def _obstacle(self, latest: Outcome) -> str | None:
        """Why further steps would be in vain."""
        space, in_time = latest.run.space, latest.run.result.info.error_estimate
        if in_time > max(0.9 * self._tol, latest.estimate.error):
            return f"Of that, {in_time:.1e} is the error in time: give solve a smaller tol."
        errors = [error for _, error in self._history]
        believed = space.size >= TRIAL * self._max_dofs
        stalled = (
            len(errors) > PATIENCE and min(errors[-PATIENCE:]) > STALLED * errors[-PATIENCE - 1]
        )
        if (stalled and (believed or latest.error < UNRESOLVED)) or len(errors) > MOST_STEPS:
            return STOPPED
        sudden = latest.estimate.times[latest.estimate.worst_time] in latest.run.knots
        if not (sudden and believed and (rate := self._recent_rate()) is not None):
            return None
        hopeless = latest.error * (space.size / self._max_dofs) ** rate > self._tol
        slow = rate < SLOW * (space.degree + 1) / space.mesh.dim()
        return TOO_SLOW if hopeless and slow else None

    def _recent_rate(self) -> float | None:
        """The power of the dofs with which the error falls: the better of two spans of steps."""
        dofs, errors = np.transpose(self._history)
        if SPANS[-1] * dofs[0] > dofs[-1]:
            return None
        starts = [np.flatnonzero(span * dofs <= dofs[-1])[-1] for span in SPANS]
        return float((np.log(errors[starts] / errors[-1]) / np.log(dofs[-1] / dofs[starts])).max())
