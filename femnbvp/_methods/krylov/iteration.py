"""The rational Krylov iteration: enrich the subspace, solve in it, estimate the error, repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError
from .. import wellposedness
from ..reduced.ode import ReducedSolution
from ..reduced.rounding import peak
from .base_state import BaseState
from .basis import Subspace
from .enrichment import KrylovEnrichment
from .error_grid import ErrorGrid
from .estimates import Errors, Estimator, Iterate, observers

# Tuned, and held by benchmarks/survey.py and benchmarks/many_records.py.
MANY_INPUTS = 24
NEGLIGIBLE = 1e-4  # of the error, for what a compression drops
SOLVE_ACCURACIES = 1e-13, 1e-5
SOLVE_SHARE = 1e-3  # of tol, for an inexact solve: a chain of solves amplifies its error


class KrylovIteration:
    """Galerkin projection on a rational Krylov subspace (Ruhe, Linear Algebra Appl. 58, 1984)."""

    def __init__(self, base: BaseState, tol: float, max_size: int) -> None:
        self.system = system = base.system
        self.tol, self.max_size = tol, max_size
        functional = system.functional
        self._holds_mean = functional.is_average or not (len(functional.times) or base.rest is None)
        self.subspace = Subspace(system, observers(base))
        self.subspace.add(self._start_vectors())
        self.grid = ErrorGrid.of(self.subspace.signal, system.strengths, system.spectral_radius)
        self.enrichment = KrylovEnrichment(self.subspace, self.grid, tol)
        self.estimator = Estimator(base, self.enrichment, tol)

    def run(
        self, advance: Callable[[int], object], enough: float = np.inf
    ) -> tuple[Iterate, Errors]:
        """Iterate to the tolerance, to the floor that rounding sets, or to `enough` vectors."""
        iterate, errors = self._solve(None), Errors()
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

    def eigenvalues(self) -> Array:
        """The Ritz values of A = −M⁻¹K."""
        return np.linalg.eigvals(-np.nan_to_num(self.subspace.matrix, posinf=0, neginf=0))

    def _start_vectors(self) -> Array:
        """The rough parts of u that no shifted solve would give exactly."""
        system, signal = self.system, self.system.signal
        moments = [system.mean_drift()[None]] if self._holds_mean else []
        weights = system.pencil.total(np.abs(system.rate_loads).sum(axis=1))
        if weights.any():
            jumps = signal.jumps()[0 if system.functional.periodic else 1 :] * weights
            floor = self.tol / 100 * peak(signal.peaks * weights)
            jumps = jumps[np.abs(jumps).max(axis=1, initial=0.0) > floor / 100]
            if len(jumps):
                _, sizes, mixtures = np.linalg.svd(jumps, full_matrices=False)
                moments.append(
                    mixtures[sizes > floor] / np.where(weights, weights, 1) @ system.rate_loads
                )
        solved = [system.pencil.solve_mass(block) for block in moments if len(block)]
        return np.concatenate([system.loads[:0], *solved])

    def _enrich(self, iterate: Iterate, errors: Errors) -> None:
        """A round is never cut short, since it would then change little and look settled."""
        count = self.estimator.planned(
            iterate, errors.truncation, self.max_size - self.subspace.size
        )
        if min(self.subspace.size + count, self.system.pencil.size) > self.max_size:
            error = min(1, errors.truncation / iterate.goal * self.tol)
            raise ConvergenceError(
                f"The Krylov subspace would pass its limit of {self.max_size} vectors, at a "
                f"relative error of about {error:.0e}, above tol = {self.tol:g}. "
                f"Raise tol, shorten T, or pass method=Krylov(max_size=...) with a higher limit."
            )
        # Late solves only correct small errors, so an iterative back end may stop early.
        needed = self.tol * SOLVE_SHARE / max(iterate.relative_change, self.tol)
        accuracy = min(max(needed, SOLVE_ACCURACIES[0]), SOLVE_ACCURACIES[1])
        self.enrichment.round(iterate.solution, iterate.values, accuracy, count)
        if self.estimator.expects_last(iterate, errors.truncation):
            self.enrichment.add_constant()

    def _solve(self, previous: Iterate | None) -> Iterate:
        """The Galerkin solution, and how far it lies from the one before."""
        rotation = self.subspace.rayleigh_ritz(self.tol)
        solution = ReducedSolution(self.subspace.reduced_system())
        values = solution.values(self.grid.times)
        scale = self.estimator.scale(values)
        if previous is None:
            return Iterate(solution, values, scale, self.tol * scale.divisor(self.tol))
        known = previous.values.shape[1]
        if rotation is None:
            difference = values.copy()
            difference[:, :known] -= previous.values
        else:
            difference = values - previous.values @ rotation[:known]
        goal, added = self.tol * scale.divisor(self.tol), self.subspace.size - known
        return Iterate(solution, values, scale, goal, peak(difference), added)

    def _compressed(self, iterate: Iterate) -> Iterate:
        """With many inputs, most of what a round adds is of no use to the solution."""
        inputs = self.system.signal.count
        if inputs < MANY_INPUTS or self.subspace.size < 3 * inputs or iterate.relative_change >= 1:
            return iterate
        rotation = self.subspace.compress(
            iterate.values, NEGLIGIBLE * max(iterate.goal, iterate.change)
        )
        if rotation is None:
            return iterate
        smaller = self._solve(replace(iterate, values=iterate.values @ rotation))
        return replace(smaller, change=iterate.change, added=iterate.added)
