"""The loop of `adapt`: solve, estimate, mark and refine, and when to give up."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from skfem.assembly import Dofs

from .._base.errors import ConvergenceError, IllPosedError, InputError, format_point
from .._mesh.subdivision import halved, subdivided
from .difference import difference
from .estimate import MeshError, estimate
from .marking import refinement, toward_swings
from .runs import ROUNDING, Run, run_on

# A mesh with so few cells costs little, and may be too coarse to solve on or to show the data.
SMALL_CELLS = 500
# The error has stopped falling if so many steps have not cut it by a fifth.
PATIENCE = 4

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
        found = self.estimate
        time = self.run.clock.shown(found.times[found.worst_time], 4)
        when = f" at t = {time}" if len(self.run.knots) else ""
        return (
            f"the error is about {self.error:.1e} on {self.run.space.size:,} dofs, and largest "
            f"near {format_point(found.worst_place, 5)}{when}."
        )


class Search:
    """Each step solves on a coarse mesh and on its uniform refinement, whose result counts."""

    def __init__(self, run: Callable[[Any], object], tol: float, max_dofs: int) -> None:
        self._run = run
        self._tol = tol
        self._max_dofs = max_dofs
        self._history: list[tuple[int, float]] = []  # the dofs and the error of each step
        self._at_limit = f"More would exceed max_dofs = {max_dofs:,}: raise it, tol or the degree."

    def result(
        self, mesh: Any, advance: Callable[[int, str], object]
    ) -> tuple[Run, float | None, str | None]:
        """The best run, its error if that is known, and an account of any miss."""
        mesh, coarse = self._first_solvable(mesh)
        if coarse.swings:  # Their known depths tell more than an estimate on this mesh would.
            finer = subdivided(mesh, toward_swings(mesh, coarse.swings, coarse.periodic_vertices()))
            if _dofs_if_halved(coarse) * finer.nelements / mesh.nelements <= self._max_dofs:
                mesh, coarse = self._first_solvable(finer)
        # A solve that is cheap anyway may exceed max_dofs, for the sake of an estimate.
        if _dofs_if_halved(coarse) > max(self._max_dofs, 100_000):
            unknown = f"the error on the given {coarse.space.size:,} dofs could not be estimated."
            return coarse, None, f"{unknown} {self._at_limit}"
        best, obstacle = self._refine_until_done(mesh, coarse, advance)
        miss = f"{best.describe()} {obstacle}" if obstacle else None
        return best.run, best.error, miss

    def _refine_until_done(
        self, mesh: Any, coarse: Run, advance: Callable[[int, str], object]
    ) -> tuple[Outcome, str | None]:
        """The best outcome, and what kept it from meeting the tolerance, if anything."""
        latest = self._step(mesh, coarse)
        # The given mesh is returned itself if it is good enough, or if the finer one is too large.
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
            if blind:
                finer = _halved_mesh(mesh)
            else:
                finer = self._obstacle(latest) or self._refined(mesh, coarse, latest)
            if isinstance(finer, str):
                return best, finer
            mesh = finer
            try:
                coarse = run_on(self._run, mesh)
                latest = self._step(mesh, coarse)
            except (ConvergenceError, IllPosedError, MemoryError) as failure:
                return best, f"On the next mesh, run failed with {failure!r}."

    def _first_solvable(self, mesh: Any) -> tuple[Any, Run]:
        """The first of `mesh` and four refinements on which the problem can be solved at all."""
        failures: list[Exception] = []
        while True:
            try:
                return mesh, run_on(self._run, mesh)
            except (InputError, ConvergenceError, IllPosedError) as failure:
                failures.append(failure)
            if mesh.nelements > SMALL_CELLS or len(failures) > 4:
                raise failures[0]
            mesh = _halved_mesh(mesh)

    def _step(self, mesh: Any, coarse: Run) -> Outcome:
        """Solve on the uniform refinement of `mesh`, and estimate the error of that result."""
        halves = halved(mesh)
        fine = run_on(self._run, subdivided(mesh, halves))
        found = estimate(difference(coarse, fine, halves), coarse, ROUNDING / self._tol)
        error = found.error + fine.result.info.error_estimate
        self._history.append((fine.space.size, error))
        return Outcome(fine, error, found)

    def _may_be_blind(self, latest: Outcome) -> bool:
        """Whether the two meshes may agree only because the data lie between their nodes."""
        run = latest.run
        if _dofs_if_halved(run) > self._max_dofs or run.space.mesh.nelements >= SMALL_CELLS:
            return False
        if latest.estimate.constant:
            return True
        with run.clock.running():
            return latest.error <= self._tol and run.misses_boundary_values()

    def _refined(self, mesh: Any, coarse: Run, latest: Outcome) -> Any:
        """The next coarse mesh, or a sentence on why there is none."""
        space = latest.run.space
        images = coarse.periodic_vertices()
        allowed_cells = self._max_dofs / space.size * mesh.nelements
        error_in_time = min(latest.run.result.info.error_estimate, self._tol / 2)
        # A step aims below the tolerance, since a near miss costs two more solves.
        target = 0.75 * (self._tol - error_in_time)
        # An estimate does not see further ahead than this many cells.
        foreseeable_cells = 6 * mesh.nelements + 200
        if mesh.dim() == 3:
            # An estimate takes an unresolved layer for a singularity, and then asks for far too
            # many cells. That costs most in 3D, so there the trend so far limits a step too.
            needed_cells = self._growth_to(target, latest) * mesh.nelements + 50
            foreseeable_cells = min(foreseeable_cells, needed_cells)
        # With room for under 15% more cells, a step is not worth its cost.
        while allowed_cells > 1.15 * mesh.nelements:
            most_cells = min(allowed_cells, foreseeable_cells)
            finer = subdivided(mesh, refinement(mesh, latest.estimate, target, most_cells, images))
            if finer.nelements == mesh.nelements:
                return STOPPED if most_cells < allowed_cells else self._at_limit
            if finer.nelements < allowed_cells / 2:
                return finer
            # Near the limit the dofs are counted. A space with a cut has more than its element.
            dofs = Dofs(_halved_mesh(finer), space.element).N
            dofs *= space.size / Dofs(space.mesh, space.element).N
            if dofs <= self._max_dofs:
                return finer
            allowed_cells = 0.97 * finer.nelements * self._max_dofs / dofs
        return self._at_limit

    def _growth_to(self, target: float, latest: Outcome) -> float:
        """The growth in dofs that reaches `target`, if the error falls as in the last step."""
        space = latest.run.space
        rate = (space.degree + 1) / space.mesh.dim()
        if len(self._history) > 1:
            gained_dofs, gained_error = np.diff(np.log(self._history[-2:]), axis=0)[0]
            rate = np.clip(-gained_error / gained_dofs, 0.1, 1.3 * rate)
        # A step that is smaller than this would not repay its two solves.
        return max(float((latest.error / target) ** (1 / rate)), 1.5)

    def _obstacle(self, latest: Outcome) -> str | None:
        """Why further steps would be in vain."""
        in_time = latest.run.result.info.error_estimate
        if in_time > max(0.9 * self._tol, latest.estimate.error):
            return f"Of that, {in_time:.1e} is the error in time: give solve a smaller tol."
        # Far below max_dofs, more steps are cheap and the trend of the error means little.
        trend_is_reliable = latest.run.space.size >= 0.02 * self._max_dofs
        # An error above 10% may first have to rise, as the mesh begins to show the solution.
        if self._has_stalled() and (trend_is_reliable or latest.error < 0.1):
            return STOPPED
        if len(self._history) > 40:
            return STOPPED
        if trend_is_reliable and self._is_held_up_by_a_jump(latest):
            return TOO_SLOW
        return None

    def _has_stalled(self) -> bool:
        errors = [error for _, error in self._history]
        return len(errors) > PATIENCE and min(errors[-PATIENCE:]) > 0.8 * errors[-PATIENCE - 1]

    def _is_held_up_by_a_jump(self, latest: Outcome) -> bool:
        """Whether the error peaks at a knot of the data, and falls too slowly to reach `tol`."""
        worst_time = latest.estimate.times[latest.estimate.worst_time]
        rate = self._recent_rate()
        if worst_time not in latest.run.knots or rate is None:
            return False
        space = latest.run.space
        error_at_limit = latest.error * (space.size / self._max_dofs) ** rate
        smooth_rate = (space.degree + 1) / space.mesh.dim()
        return bool(error_at_limit > self._tol and rate < 0.6 * smooth_rate)

    def _recent_rate(self) -> float | None:
        """The power of the dofs with which the error falls, or None if it is too early to tell.

        The rate is taken over the last fourfold and sixteenfold growth, and the better one counts.
        """
        dofs, errors = np.transpose(self._history)
        if 16 * dofs[0] > dofs[-1]:
            return None
        starts = [np.flatnonzero(growth * dofs <= dofs[-1])[-1] for growth in (4, 16)]
        rates = np.log(errors[starts] / errors[-1]) / np.log(dofs[-1] / dofs[starts])
        return float(rates.max())


def _halved_mesh(mesh: Any) -> Any:
    return subdivided(mesh, halved(mesh))


def _dofs_if_halved(run: Run) -> int:
    """About how many dofs the run would have on the uniform refinement of its mesh."""
    return run.space.size * 2 ** run.space.mesh.dim()
