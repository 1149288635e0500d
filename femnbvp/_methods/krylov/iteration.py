"""Grow a subspace until the projected solution settles at every time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import ConvergenceError
from .. import wellposedness
from ..reduced.ode import ReducedSolution
from ..reduced.rounding import peak, rounding_error
from ..system import System
from .basis import Subspace
from .enrichment import Enrichment
from .error_grid import ErrorGrid
from .mean import MeanDeflation

HOPELESS_CHECKS = 5
MANY_INPUTS = 24
# The ratio of successive changes that counts as a stall, by whether K is Hermitian.
STALLED = {True: 0.5, False: 0.15}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The solution in the present subspace."""

    solution: ReducedSolution
    values: Array  # at the watched times
    change: float  # relative, since the check before


class Projection:
    """Enriches the subspace and solves in it, round after round."""

    def __init__(self, system: System, tol: float, max_size: int) -> None:
        self.system, self.tol, self.max_size = system, tol, max_size
        self.subspace = Subspace(system)
        self.subspace.add(self._start_vectors())
        loads = np.abs(system.loads) + np.abs(system.rate_loads) / system.T
        strengths = system.pencil.total(loads.sum(axis=1))
        self.grid = ErrorGrid.of(self.subspace.signal, strengths, system.spectral_radius)
        self.enrichment = Enrichment(self.subspace, self.grid, tol)
        self.truncation = self.rounding = np.inf
        harmonics = self.enrichment.shifts.harmonics
        # Without resonance, the first round at the harmonics of the forcing is already exact.
        self._exact = system.pencil.hermitian and bool(harmonics)
        forced = system.functional.periodic and system.signal.count
        self._deflation = MeanDeflation(self.subspace) if forced and not harmonics else None

    def run(self, advance: Callable[[int], object]) -> Estimate:
        """Iterate to the tolerance, or to the floor that rounding sets."""
        subspace, hopeless = self.subspace, 0
        estimate = self._check(None)
        while True:
            before = self._compressed(estimate)
            size = subspace.size
            estimate = self._enriched(before)
            advance(subspace.size - size)
            ratio = min(estimate.change / before.change, 0.9) if before.change else 0.0
            # The change is the error of the last estimate; what is left follows from the rate.
            self.truncation = estimate.change * max(0.3, 1.2 * ratio / (1 - ratio))
            if subspace.complete or subspace.size == size:
                self.truncation = 0.0
            if self._deflation and self._deflation.size > (fluctuation := peak(estimate.values)):
                self.truncation *= fluctuation / self._deflation.size
            credible = self._exact or before.change < 1 or not self.truncation
            settled = credible and self.truncation <= self.tol
            if not settled and ratio < STALLED[self.system.pencil.hermitian]:
                continue
            if self._deflation and settled:
                estimate = self._with_mean(self._deflation, estimate)
                if estimate.change > self.tol:
                    continue
            self.rounding = self._rounding(estimate)
            done = settled or max(estimate.change, before.change) <= 10 * self.rounding
            hopeless = hopeless + 1 if self.rounding > wellposedness.HOPELESS else 0
            if self._deflation and (done or hopeless):
                # Only the whole solution can tell how much rounding matters.
                estimate = replace(self._with_mean(self._deflation, estimate), change=2.0)
            elif hopeless >= HOPELESS_CHECKS or (hopeless and not self.truncation):
                raise wellposedness.ill_posed(self.system.functional, self.eigenvalues())
            elif hopeless or not done:
                self.enrichment.shifts.adapt(estimate.solution.system, subspace.size - size)
            else:
                # The unit comes last, since it would only distract the residual.
                if self.system.unit is None or not len(subspace.add(self.system.unit[None])[0]):
                    return estimate
                estimate = self._check(estimate)
                if estimate.change <= max(self.tol, 10 * self.rounding):
                    return estimate

    def _enriched(self, estimate: Estimate) -> Estimate:
        self._check_room()
        # Late solves only correct small errors, so an iterative back end may stop early.
        accuracy = float(np.clip(self.tol / 10 / max(estimate.change, self.tol), 1e-13, 1e-4))
        self.enrichment.round(estimate.solution, estimate.values, accuracy)
        return self._check(estimate)

    def _with_mean(self, deflation: MeanDeflation, fluctuation: Estimate) -> Estimate:
        self._deflation = None
        return self._check(replace(fluctuation, values=deflation.restore(fluctuation.values)))

    def eigenvalues(self) -> Array:
        """The Ritz values of A = −M⁻¹K."""
        return np.linalg.eigvals(-np.nan_to_num(self.subspace.matrix, posinf=0, neginf=0))

    def _start_vectors(self) -> Array:
        """The rough parts of u that no shifted solve would give exactly."""
        system, signal = self.system, self.system.signal
        moments = [system.mean_drift()[None]] if system.functional.is_average else []
        time_dependent = system.pencil.total(np.abs(system.rate_loads).sum(axis=1))
        jumps = signal.jumps()[0 if system.functional.periodic else 1 :] * (time_dependent > 0)
        if jumps.any():
            _, sizes, mixtures = np.linalg.svd(jumps * time_dependent, full_matrices=False)
            matters = sizes > self.tol / 100 * peak(signal.coefficients[:, 0] * time_dependent)
            moments.append(
                mixtures[matters] / np.where(time_dependent, time_dependent, 1) @ system.rate_loads
            )
        solved = [system.pencil.solve_mass(block) for block in moments if len(block)]
        return np.vstack([system.loads[:0], *solved])

    def _check(self, before: Estimate | None) -> Estimate:
        old = np.zeros((len(self.grid.times), self.subspace.size), self.system.dtype)
        if before:
            old[:, : before.values.shape[1]] = before.values
        rotation = self.subspace.rayleigh_ritz(self.tol)
        solution = ReducedSolution(self.subspace.reduced_system())
        values = solution.values(self.grid.times)
        difference = peak(values - (old if rotation is None else old @ rotation))
        if not before or not np.isfinite(difference):
            return Estimate(solution, values, 2.0)
        return Estimate(
            solution, values, difference and difference / max(peak(values), difference / 2)
        )

    def _compressed(self, estimate: Estimate) -> Estimate:
        """With many inputs, most of what a round adds is of no use to the solution."""
        inputs, size = self.system.signal.count, peak(estimate.values)
        if inputs < MANY_INPUTS or self.subspace.size < 3 * inputs or not estimate.change < 1:
            return estimate
        rotation = self.subspace.compress(
            estimate.values, 1e-4 * max(self.tol, estimate.change) * size
        )
        if rotation is None:
            return estimate
        smaller = self._check(replace(estimate, values=estimate.values @ rotation))
        return replace(smaller, change=estimate.change)

    def _rounding(self, estimate: Estimate) -> float:
        size = peak(estimate.values)
        if not 0 < size < np.inf:
            return size
        reduced, uncertainty = estimate.solution.system, self.subspace.uncertainty
        error = rounding_error(reduced, uncertainty, self.grid.times, estimate.values)
        return max(error, self.subspace.orthogonality_loss)

    def _check_room(self) -> None:
        """A round is never cut short, since it would then change little and look settled."""
        if (
            min(self.subspace.size + self.enrichment.planned, self.system.pencil.size)
            > self.max_size
        ):
            raise ConvergenceError(
                f"The Krylov subspace would pass its limit of {self.max_size} vectors, at a "
                f"relative error of about {min(self.truncation, 1):.0e}, above tol = {self.tol:g}. "
                f"Raise tol, shorten T, or pass method=Krylov(max_size=...) with a higher limit."
            )
