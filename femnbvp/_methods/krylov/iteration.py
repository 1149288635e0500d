"""The rational Krylov iteration: enrich the subspace, solve in it, estimate the error, repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError
from ..._numerics.low_rank import leading_directions
from ..._numerics.norms import largest_norm
from .. import wellposedness
from ..reduced.ode import ReducedSolution
from ..system import FULL_ACCURACY
from .base_state import BaseState
from .basis import KrylovBasis
from .enrichment import KrylovEnrichment
from .error_grid import ErrorGrid
from .estimates import Errors, Estimator, Iterate, observers
from .laguerre import laguerre_vectors


class KrylovIteration:
    """Galerkin projection on a rational Krylov subspace (Ruhe, Linear Algebra Appl. 58, 1984)."""

    def __init__(self, base: BaseState, tol: float, max_size: int) -> None:
        system = base.system
        self.system = system
        self.tol = tol
        self.max_size = max_size
        self.subspace = KrylovBasis(system, observers(base))
        self.subspace.add(_start_vectors(base, tol))
        self.grid = ErrorGrid.of(self.subspace.signal, system.strengths, system.spectral_radius)
        self.enrichment = KrylovEnrichment(self.subspace, self.grid, tol)
        self.estimator = Estimator(base, self.enrichment, tol)

    def run(
        self, advance: Callable[[int], object], enough: float = np.inf
    ) -> tuple[Iterate, Errors]:
        """Iterate to the tolerance, to the floor that rounding sets, or to `enough` vectors."""
        iterate, errors = self._start()
        while not errors.settled and self.subspace.size < enough:
            previous = self._compressed(iterate)
            self._enrich(previous, errors)
            iterate = self._solve(previous)
            errors = self.estimator.errors(iterate, previous)
            if errors.hopeless:
                raise wellposedness.ill_posed(self.system.functional, self.eigenvalues())
            if errors.stalled:
                self.enrichment.shifts.adapt(iterate.solution.system, iterate.added)
            advance(iterate.added)
            if errors.settled and self.enrichment.add_constant():
                iterate = self._solve(iterate)
                errors = errors.after(iterate)
        return iterate, errors

    def _start(self) -> tuple[Iterate, Errors]:
        """The first iterate. For loads from a solution, it is often the last too."""
        system = self.system
        functional = system.functional
        many_loads = self.enrichment.rank > max(8, self.subspace.size)
        if functional.periodic or not (system.from_solution and system.dissipative and many_loads):
            return self._solve(None), Errors()
        shifts = self.enrichment.shifts.log_spaced
        start = system.target if functional.latest else system.target / functional.of_constant
        self.subspace.add(laguerre_vectors(system, shifts, start))
        if functional.latest:
            # The condition leaves u(0) open, so a first solution must estimate it.
            start = self._solve(None).solution.values(np.zeros(1))[0] @ self.subspace.vectors
            self.subspace.add(laguerre_vectors(system, shifts, start))
        self.enrichment.add_constant()
        iterate = self._solve(None)
        return iterate, self.estimator.first_errors(iterate)

    def eigenvalues(self) -> Array:
        """The Ritz values of A = −M⁻¹K."""
        return np.linalg.eigvals(-np.nan_to_num(self.subspace.matrix, posinf=0, neginf=0))

    def _enrich(self, iterate: Iterate, errors: Errors) -> None:
        """Add one round of vectors.

        A round that would pass the limit is refused. If it were cut short, it would change the
        solution little, and the solution would look settled.
        """
        size = self.subspace.size
        count = self.estimator.planned(iterate, errors.truncation, room=self.max_size - size)
        if min(size + count, self.system.pencil.size) > self.max_size:
            error = min(1, errors.truncation / iterate.goal * self.tol)
            raise ConvergenceError(
                f"The Krylov subspace would pass its limit of {self.max_size} vectors, at a "
                f"relative error of about {error:.0e}, above tol = {self.tol:g}. "
                f"Raise tol, shorten T, or pass method=Krylov(max_size=...) with a higher limit."
            )
        # Late solves only correct small errors, so an iterative back end may stop early. A chain
        # of solves amplifies their errors, for which the factor 1e-3 leaves room.
        needed = self.tol * 1e-3 / max(iterate.relative_change, self.tol)
        accuracy = min(max(needed, FULL_ACCURACY), 1e-5)
        self.enrichment.round(iterate.solution, iterate.values, accuracy, count)
        if self.estimator.expects_last(iterate, errors.truncation):
            self.enrichment.add_constant()

    def _solve(self, previous: Iterate | None) -> Iterate:
        """The Galerkin solution, and how far it lies from the previous one."""
        rotation = self.subspace.rayleigh_ritz(self.tol)
        solution = ReducedSolution(self.subspace.reduced_system())
        values = solution.values(self.grid.times)
        extent = self.estimator.extent(values)
        goal = self.tol * extent.divisor(self.tol)
        if previous is None:
            return Iterate(solution, values, extent, goal)
        previous_size = previous.values.shape[1]
        if rotation is None:
            difference = values.copy()
            difference[:, :previous_size] -= previous.values
        else:
            difference = values - previous.values @ rotation[:previous_size]
        added = self.subspace.size - previous_size
        return Iterate(solution, values, extent, goal, largest_norm(difference), added)

    def _compressed(self, iterate: Iterate) -> Iterate:
        """The iterate in a smaller subspace, without the directions that it hardly uses.

        With many inputs, most of what a round adds is of no use to the solution. The point from
        which dropping it pays is tuned on benchmarks/speed/many_records.py.
        """
        inputs = self.system.signal.count
        if inputs < 24 or self.subspace.size < 3 * inputs or iterate.relative_change >= 1:
            return iterate
        negligible = 1e-4 * max(iterate.goal, iterate.change)
        rotation = self.subspace.compress(iterate.values, negligible)
        if rotation is None:
            return iterate
        smaller = self._solve(replace(iterate, values=iterate.values @ rotation))
        return replace(smaller, change=iterate.change, added=iterate.added)


def _start_vectors(base: BaseState, tol: float) -> Array:
    """The rough parts of u that no shifted solve would give exactly.

    These are the mean of u', where the condition fixes it, and the jumps that u makes when a
    Dirichlet value jumps.
    """
    system = base.system
    functional = system.functional
    mass_images = []
    mean_is_known = not len(functional.times) and base.rest is not None
    if functional.is_average or mean_is_known:
        mass_images.append(system.mean_drift()[None])
    strengths = system.rate_strengths
    if strengths.any():
        # The jump at t = 0 is the one from s(T), which only a periodic state makes.
        first_knot = 0 if functional.periodic else 1
        jumps = system.signal.jumps()[first_knot:] * strengths
        negligible = tol / 100 * largest_norm(system.signal.peaks * strengths)
        jumps = jumps[np.abs(jumps).max(axis=1, initial=0.0) > negligible / 100]
        mixtures = leading_directions(jumps, absolute=negligible)
        mass_images.append(mixtures / np.where(strengths, strengths, 1) @ system.rate_loads)
    solved = [system.pencil.solve_mass(block) for block in mass_images if len(block)]
    return np.concatenate([system.loads[:0], *solved])
