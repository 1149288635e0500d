"""The size of an iterate, its errors from truncation and rounding, and how much to add next.

The safety factors are tuned on benchmarks/surveys/linear.py, which compares the estimates with the
true errors. The lengths of the rounds are tuned on benchmarks/speed/comparisons.py.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.checks import EPS, Array
from ..._numerics.norms import Extent, largest_norm
from ..._numerics.sequences import convergence_ratio, geometric_tail
from ..reduced.ode import ReducedSolution
from ..reduced.rounding import rounding_a_priori, rounding_error
from ..wellposedness import HOPELESS, may_hide_trouble
from .base_state import BaseState
from .bound import residual_bound
from .enrichment import KrylovEnrichment

# The residual's bound typically exceeds the true error by this factor.
LOOSENESS = 10.0
# A change within this factor of the rounding error is noise, which no further round would reduce.
NOISE_BAND = 10.0
# A change this many times the rounding error is clearly no noise, however rough that estimate is.
FAR_ABOVE_NOISE = 1e3
# A round of fewer vectors changes the solution too little to show its error.
VECTORS_PER_ROUND = 6


@dataclass(frozen=True, eq=False)
class Iterate:
    """The solution in the present subspace. Errors and changes are absolute."""

    solution: ReducedSolution
    values: Array  # The coefficients at the times of the error grid.
    extent: Extent
    goal: float  # The error that `tol` allows.
    change: float = np.inf  # The distance from the iterate before.
    added: int = 0  # The number of vectors added since the iterate before.

    @cached_property
    def relative_change(self) -> float:
        """The change over the size, capped at 2. A first or overflowed iterate has that cap."""
        if not self.change < np.inf:
            return 2.0
        if not self.change:
            return 0.0
        return self.change / max(largest_norm(self.values), self.change / 2)

    def ratio_to(self, previous: Iterate) -> float:
        """The factor by which the relative change has fallen since the previous iterate."""
        return convergence_ratio(self.relative_change, previous.relative_change)


@dataclass(frozen=True)
class Errors:
    """The absolute errors of an iterate, and what follows from them."""

    truncation: float = np.inf
    rounding: float = 0.0
    settled: bool = False  # The iterate is within the goal, or as close as rounding allows.
    stalled: bool = False  # The present shifts hardly help.
    hopeless: bool = False  # Rounding swamps the solution.

    def after(self, iterate: Iterate) -> Errors:
        """The errors of the next iterate, by the triangle inequality."""
        truncation = self.truncation + iterate.change
        only_noise = max(iterate.change, iterate.goal) <= NOISE_BAND * self.rounding
        settled = only_noise or truncation + self.rounding <= iterate.goal
        return replace(self, truncation=truncation, settled=settled)


def observers(base: BaseState) -> Array:
    """The rows whose products with the basis `Estimator.extent` needs.

    They take the inner product with the constant of norm 1, and with the rest of the base state.
    """
    system = base.system
    along_constant = system.constant.weights[None] * system.constant.norm
    if base.rest is None:
        return along_constant
    return np.concatenate([along_constant, system.pencil.inner_product(base.rest[None])])


class Estimator:
    """Judges each iterate, and plans the next round from the rate of convergence so far.

    `bounded` says whether the residual gives a bound on the error. Without one, the error is
    estimated from the changes between iterates.
    """

    def __init__(self, base: BaseState, enrichment: KrylovEnrichment, tol: float) -> None:
        system = base.system
        self.base = base
        self.system = system
        self.enrichment = enrichment
        self.subspace = enrichment.subspace
        self.grid = enrichment.grid
        self.tol = tol
        self._hermitian = system.pencil.hermitian
        self.bounded = self._hermitian and system.dissipative and not may_hide_trouble(system)
        # Below this size, judging an iterate costs more than a dozen vectors, so rounds are longer.
        self._small = system.pencil.size < 5000
        self._base_level = base.level * system.constant.norm
        self._base_rest = 0.0 if base.rest is None else system.norm(base.rest)
        self._decay = 0.0  # One more vector cuts the error by the factor exp(−decay).
        self._last_bound = np.inf
        self._last_rounding = np.inf
        self._size_at_last_rounding = 0.0
        self._swamped_rounds = 0

    def extent(self, values: Array) -> Extent:
        """The extent of u, from its parts along the constant and across it at each time."""
        # All is computed in this unit, so that no square overflows.
        unit = max(float(np.abs(values).max(initial=0.0)), self._base_rest)
        if unit == 0:
            return Extent(abs(self._base_level), 0.0)
        if not unit < np.inf:
            return Extent(np.inf, np.inf)
        values = values / unit
        products = values @ self.subspace.observed.conj()
        along = products[:, 0]
        squares = np.einsum("ij,ij->i", values.conj(), values).real - np.abs(along) ** 2
        if self._base_rest:
            squares += (self._base_rest / unit) ** 2 + 2 * products[:, 1].real / unit
        across = np.sqrt(np.maximum(squares, 0))
        size = np.hypot(unit * across, np.abs(unit * along + self._base_level)).max()
        drift = np.abs(along - along[along.real.argmin()]).max()
        swing = max(across.max(), drift / 2)
        return Extent(float(size), float(unit * swing))

    def errors(self, iterate: Iterate, previous: Iterate) -> Errors:
        """The verdict on an iterate. Rounding is estimated only where it could matter."""
        truncation = self._truncation(iterate, previous)
        size = iterate.extent.size
        if truncation > iterate.goal:
            stalling_ratio = 0.5 if self._hermitian else 0.15
            if iterate.ratio_to(previous) < stalling_ratio:
                return Errors(truncation)
            still_valid = size < 3 * self._size_at_last_rounding
            if still_valid and FAR_ABOVE_NOISE * self._last_rounding < min(iterate.change, size):
                return Errors(truncation, stalled=True)

        rounding = self._rounding(iterate)
        self._last_rounding = rounding
        self._size_at_last_rounding = size
        swamped = rounding > 0 and not rounding < HOPELESS * size
        self._swamped_rounds = self._swamped_rounds + 1 if swamped else 0
        if swamped:
            # A stray Ritz value can swamp a few iterates of a problem that is well posed.
            hopeless = self._swamped_rounds >= 5 or not truncation
            return Errors(truncation, rounding, stalled=True, hopeless=hopeless)
        if truncation + rounding <= iterate.goal or truncation <= rounding / NOISE_BAND:
            return Errors(truncation, rounding, settled=True)
        if max(iterate.change, previous.change, iterate.goal) <= NOISE_BAND * rounding:
            return Errors(min(truncation, iterate.change), rounding, settled=True)
        return Errors(truncation, rounding, stalled=truncation > iterate.goal)

    def first_errors(self, iterate: Iterate) -> Errors:
        """The verdict on an iterate that has none before it, which only a bound can settle."""
        if not self.bounded:
            return Errors()
        bound = self._bound(iterate)
        rounding = self._rounding(iterate) if bound <= iterate.goal else 0.0
        return Errors(bound, rounding, settled=bound + rounding <= iterate.goal)

    def _truncation(self, iterate: Iterate, previous: Iterate) -> float:
        """The residual's bound where there is one, and otherwise what the changes foretell."""
        if self.subspace.complete or not iterate.added:
            return 0.0
        ratio = iterate.ratio_to(previous)
        self._decay = -np.log(max(ratio, EPS)) / max(previous.added, VECTORS_PER_ROUND)
        # The last change is about the error of the previous iterate. The changes fall
        # geometrically, so the error that remains is the tail of that series.
        least_share = 0.5 if self._hermitian else 1.5
        tail = geometric_tail(iterate.change, ratio, safety=2.0, least_share=least_share)
        solves_are_exact = self._hermitian and self.enrichment.shifts.harmonics
        if previous.relative_change >= 1 and not solves_are_exact:
            tail = np.inf
        if not self.bounded:
            return tail

        # The bound costs a solve, which is wasted while the goal is plainly far away.
        expected_bound = LOOSENESS * iterate.change * np.exp(-self._decay * iterate.added)
        if expected_bound > 30 * iterate.goal and not solves_are_exact:
            return float(expected_bound)
        previous_bound = self._last_bound
        bound = self._last_bound = self._bound(iterate)
        # Where the rates span many decades, rounding in the residual keeps the bound from
        # falling. The changes take over if it has stopped falling, and lies far above them.
        noise = EPS * self.system.spectral_radius * self.system.T * largest_norm(iterate.values)
        looseness = LOOSENESS if bound < FAR_ABOVE_NOISE * noise else FAR_ABOVE_NOISE
        by_changes = tail + previous.change
        return by_changes if bound > max(previous_bound / 2, looseness * by_changes) else bound

    def _bound(self, iterate: Iterate) -> float:
        """The bound on the error from the residual."""
        if not 0 < iterate.extent.size < np.inf:
            return iterate.extent.size
        shift = self.enrichment.shifts.log_spaced[0]
        # One mixture more than the rank samples what rounding and inexact solves have added.
        width = self.enrichment.rank + 1
        # With the power ½, each time counts in the norm of (K + σM)⁻¹ as much as its error does.
        [residuals] = self.enrichment.residuals(
            iterate.solution, iterate.values, [shift], [width], power=0.5
        )
        # The bound needs a real shift. Where the shifts are the harmonics of a periodic load, it
        # takes σ = 0, at which K was factorized for the mean of u.
        real_shift = 0.0 if shift.imag else shift.real
        return residual_bound(self.subspace, residuals, real_shift, self.grid.times, iterate.values)

    def _rounding(self, iterate: Iterate) -> float:
        """The error from rounding, by a second solve unless it is plainly below the goal."""
        size = iterate.extent.size
        if not size < np.inf:
            return np.inf
        known = self.base.rounding + EPS * size
        if not self.subspace.size:
            return known
        reduced = iterate.solution.system
        if self.bounded:
            # An error lasts until T, or in a periodic state until the slowest mode has decayed.
            memory = self.system.T
            if reduced.functional.periodic:
                memory = max(memory, 1 / abs(reduced.eigenpairs[0]).min())
            forcing = largest_norm(reduced.signal.peaks @ abs(reduced.loads))
            drive = self.system.spectral_radius * size + forcing
            at_most = known + rounding_a_priori(memory * drive)
            if at_most < iterate.goal / 10:
                return at_most
        in_matrix, in_load = self.subspace.uncertainties(self.base.load_rounding)
        return known + rounding_error(
            reduced, in_matrix, in_load, self.base.target_rounding, self.grid.times, iterate.values
        )

    def planned(self, iterate: Iterate, truncation: float, room: int) -> int:
        """How many vectors the next round should add, if the subspace has this much `room`.

        An estimate from changes needs rounds of about equal length. With a bound, a round can
        aim at the goal.
        """
        size = self.subspace.size
        breadth = self.enrichment.breadth
        usual = max(VECTORS_PER_ROUND, size // 10)
        if not self._hermitian:
            # A round should cost at least as much as the dense solve that judges it. That solve
            # takes about 300 size³ operations, and a vector 2000 + 8 size for each unknown.
            like_dense_solve = 300 * size**3 / self.system.pencil.size / (2000 + 8 * size)
            usual = int(max(usual, min(like_dense_solve, size / 2, room)))
        if not self.bounded:
            return max(usual, 2 * breadth)
        longest = max(2 * usual, min(size, 60)) if self._small else usual + 2
        longest = max(longest, 2 * breadth)
        shortest = max(4, breadth)
        # However slow the last round was, expect the error to fall by 10% for each block.
        decay = max(self._decay, 0.1 / self.enrichment.rank)
        to_half_the_goal = np.log(2 * truncation / iterate.goal) / decay + 1
        return int(max(min(longest, to_half_the_goal, room), shortest))

    def expects_last(self, previous: Iterate, truncation: float) -> bool:
        """Whether the round that has just ended is likely to reach the goal."""
        if not self.bounded:
            return False
        if truncation == np.inf:
            # No rate is known yet. One round suffices for smooth data with one time scale.
            shifts = self.enrichment.shifts
            one_time_scale = shifts.smooth and len(shifts.log_spaced) == 1
            return self._small and self.enrichment.rank == 1 and one_time_scale
        added = self.subspace.size - previous.values.shape[1]
        return bool(truncation * np.exp(-self._decay * added) < previous.goal / 2)
