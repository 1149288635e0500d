"""The size of an iterate, its errors from truncation and rounding, and how much to add next."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.checks import EPS, Array
from ..._numerics.norms import Extent
from ..reduced.ode import ReducedSolution
from ..reduced.rounding import peak, rounding_error
from ..wellposedness import HOPELESS, may_hide_trouble
from .base_state import BaseState
from .bound import residual_bound
from .enrichment import KrylovEnrichment

# All tuned, and held by benchmarks/survey.py. Those in pairs go by whether K is Hermitian.
STALLED = {True: 0.5, False: 0.15}  # the ratio of successive changes
LEAST_SHARE = {True: 0.5, False: 1.5}  # of the last change, that counts as error still to come
TAIL_SAFETY = 2.0
LOOSENESS = 10.0  # of the bound, typically
WORTH_BOUNDING = 30.0  # times the goal; a larger error is only foretold
ROUNDING_SAFETY = 10.0  # of the estimate that needs no second solve
HOPELESS_CHECKS = 5  # rounds in a row that rounding swamps, before the problem is called ill posed
NOISE_BAND = 10.0  # changes within this factor of the rounding error are noise
FAR_ABOVE_NOISE = 1e3  # such changes need no fresh estimate of that error
SHORTEST_ROUND, VECTORS_PER_ROUND, LONGEST_ROUND = 4, 6, 60
SLOWEST_DECAY = 0.1  # of the logarithm of the error, for each vector and input, that a plan assumes
# A check of a nonsymmetric H costs this many times its size³, and a vector this many times the
# number of unknowns, besides its orthogonalisation.
CHECK_COST, VECTOR_COST = 300, 2000
# Below this many unknowns a check costs more than a dozen vectors, so rounds are longer.
SMALL = 5000


@dataclass(frozen=True, eq=False)
class Iterate:
    """The solution in the present subspace. Errors and changes are absolute."""

    solution: ReducedSolution
    values: Array  # at the times of the error grid
    scale: Extent
    goal: float  # the error that `tol` allows
    change: float = np.inf  # since the iterate before
    added: int = 0  # vectors, likewise

    @cached_property
    def relative_change(self) -> float:
        """At most 2, which is also that of an iterate that is first or has overflowed."""
        if not self.change < np.inf:
            return 2.0
        return self.change and self.change / max(peak(self.values), self.change / 2)


@dataclass(frozen=True)
class Errors:
    """The absolute errors of an iterate, and what follows from them."""

    truncation: float = np.inf
    rounding: float = 0.0
    settled: bool = False  # within the goal, or as close as rounding allows
    stalled: bool = False  # the present shifts hardly help
    hopeless: bool = False  # rounding swamps the solution

    def after(self, iterate: Iterate) -> "Errors":
        """Those of the next iterate, by the triangle inequality."""
        truncation = self.truncation + iterate.change
        noise = max(iterate.change, iterate.goal) <= NOISE_BAND * self.rounding
        settled = noise or truncation + self.rounding <= iterate.goal
        return replace(self, truncation=truncation, settled=settled)


def observers(base: BaseState) -> Array:
    """M times the unit constant and M times the rest of the base state, which give the scale."""
    system = base.system
    rows = system.constant.weights[None] * system.constant.norm
    return (
        rows if base.rest is None else np.concatenate([rows, system.pencil.mass(base.rest[None])])
    )


class Estimator:
    """Judges each iterate, and plans the next round from the rate of convergence so far."""

    def __init__(self, base: BaseState, enrichment: KrylovEnrichment, tol: float) -> None:
        self.base, self.enrichment, self.tol = base, enrichment, tol
        self.subspace, self.system, self.grid = enrichment.subspace, base.system, enrichment.grid
        self._level = base.level * self.system.constant.norm
        self._rest = 0.0 if base.rest is None else self.system.norm(base.rest)
        self._hermitian = self.system.pencil.hermitian
        self.bounded = (
            self._hermitian and self.system.dissipative and not may_hide_trouble(self.system)
        )
        # The logarithm of the factor by which one more vector cuts the error.
        self._decay, self._last_bound = 0.0, np.inf
        self._noise = np.inf, 0.0  # the last estimate of rounding, and the size of u then
        self._swamped = 0  # checks in a row
        self._small = self.system.pencil.size < SMALL

    def scale(self, values: Array) -> Extent:
        """From the parts of u(t) along the constant and across it."""
        unit = max(float(np.abs(values).max(initial=0.0)), self._rest)
        if not 0 < unit < np.inf:
            return Extent(abs(self._level), 0.0) if unit == 0 else Extent(np.inf, np.inf)
        values = values / unit
        products = values @ self.subspace.observed.conj()
        along = products[:, 0]
        squares = np.einsum("ij,ij->i", values.conj(), values).real - np.abs(along) ** 2
        if self._rest:
            squares += (self._rest / unit) ** 2 + 2 * products[:, 1].real / unit
        across = np.sqrt(np.maximum(squares, 0))
        size = np.hypot(unit * across, np.abs(unit * along + self._level)).max()
        swing = max(across.max(), np.abs(along - along[along.real.argmin()]).max() / 2)
        return Extent(float(size), float(unit * swing))

    def errors(self, iterate: Iterate, previous: Iterate) -> Errors:
        truncation, size = self.truncation(iterate, previous), iterate.scale.size
        if truncation > iterate.goal:
            if _ratio(iterate, previous) < STALLED[self._hermitian]:
                return Errors(truncation)
            noise, size_then = self._noise
            if size < 3 * size_then and FAR_ABOVE_NOISE * noise < min(iterate.change, size):
                return Errors(truncation, stalled=True)
        rounding = self.rounding(iterate)
        self._noise = rounding, size
        swamped = rounding > 0 and not rounding < HOPELESS * size
        self._swamped = self._swamped + 1 if swamped else 0
        if swamped:
            hopeless = self._swamped >= HOPELESS_CHECKS or not truncation
            return Errors(truncation, rounding, stalled=True, hopeless=hopeless)
        if truncation + rounding <= iterate.goal or truncation <= rounding / NOISE_BAND:
            return Errors(truncation, rounding, settled=True)
        if max(iterate.change, previous.change, iterate.goal) <= NOISE_BAND * rounding:
            return Errors(min(truncation, iterate.change), rounding, settled=True)
        return Errors(truncation, rounding, stalled=truncation > iterate.goal)

    def truncation(self, iterate: Iterate, previous: Iterate) -> float:
        """The residual's bound where there is one, and else what the last two changes foretell.

        A change is about the error of the iterate before it, and the rest is a geometric series.
        """
        if self.subspace.complete or not iterate.added:
            return 0.0
        ratio = _ratio(iterate, previous)
        self._decay = -np.log(max(ratio, EPS)) / max(previous.added, VECTORS_PER_ROUND)
        exact = self._hermitian and self.enrichment.shifts.harmonics
        tail = iterate.change * max(LEAST_SHARE[self._hermitian], TAIL_SAFETY * ratio / (1 - ratio))
        if previous.relative_change >= 1 and not exact:
            tail = np.inf
        if not self.bounded:
            return tail
        foretold = LOOSENESS * iterate.change * np.exp(-self._decay * iterate.added)
        if foretold > WORTH_BOUNDING * iterate.goal and not exact:
            return float(foretold)
        before, self._last_bound = self._last_bound, self._bound(iterate)
        # Where rates span many decades, rounding in the residual keeps the bound from falling.
        noise = EPS * self.system.spectral_radius * self.system.T * peak(iterate.values)
        looseness = LOOSENESS if self._last_bound < FAR_ABOVE_NOISE * noise else FAR_ABOVE_NOISE
        if self._last_bound > max(before / 2, looseness * (tail + previous.change)):
            return tail + previous.change
        return self._last_bound

    def planned(self, iterate: Iterate, truncation: float, room: int) -> int:
        """How many vectors the next round should add.

        An estimate from changes needs rounds of even length. The bound lets them aim at `tol`.
        """
        size, breadth = self.subspace.size, self.enrichment.breadth
        even = max(VECTORS_PER_ROUND, size // 10)
        if not self._hermitian:
            like_a_check = CHECK_COST * size**3 / self.system.pencil.size / (VECTOR_COST + 8 * size)
            even = int(max(even, min(like_a_check, size / 2, room)))
        if not self.bounded:
            return max(even, 2 * breadth)
        most = max(2 * even, min(size, LONGEST_ROUND)) if self._small else even + 2
        decay = max(self._decay, SLOWEST_DECAY / self.enrichment.rank)
        needed = np.log(2 * truncation / iterate.goal) / decay + 1
        return int(max(min(max(most, 2 * breadth), needed, room), SHORTEST_ROUND, breadth))

    def expects_last(self, previous: Iterate, truncation: float) -> bool:
        """Whether the round that has just ended is likely to reach the goal."""
        if not self.bounded:
            return False
        if truncation == np.inf:
            shifts = self.enrichment.shifts
            one_time_scale = shifts.smooth and len(shifts.log_spaced) == 1
            return self._small and self.enrichment.rank == 1 and one_time_scale
        added = self.subspace.size - previous.values.shape[1]
        return bool(truncation * np.exp(-self._decay * added) < previous.goal / 2)

    def _bound(self, iterate: Iterate) -> float:
        if not 0 < iterate.scale.size < np.inf:
            return iterate.scale.size
        shift = self.enrichment.shifts.log_spaced[0]
        # One mixture more than the rank samples what rounding and inexact solves have added.
        # With the root, each time counts in the norm of (K + σM)⁻¹ as its error does.
        residuals = self.enrichment.residuals(
            iterate.solution, iterate.values, [shift], [self.enrichment.rank + 1], power=0.5
        )[0]
        # Instead of a harmonic, the mean's factor serves.
        real = 0.0 if shift.imag else shift.real
        return residual_bound(self.subspace, residuals, real, self.grid.times, iterate.values)

    def rounding(self, iterate: Iterate) -> float:
        """By a second solve with perturbed data, unless it is plainly below `tol`."""
        size, reduced, T = iterate.scale.size, iterate.solution.system, self.system.T
        if not size < np.inf:
            return np.inf
        known = self.base.rounding + EPS * size
        if not self.subspace.size:
            return known
        if self.bounded:
            memory = (
                max(T, 1 / abs(reduced.eigenpairs[0]).min()) if reduced.functional.periodic else T
            )
            drive = self.system.spectral_radius * size + peak(
                reduced.signal.peaks @ abs(reduced.loads)
            )
            if (most := known + ROUNDING_SAFETY * EPS * memory * drive) < iterate.goal / 10:
                return most
        matrix, load = self.subspace.uncertainties(self.base.load_rounding)
        return known + rounding_error(
            reduced, matrix, load, self.base.target_rounding, self.grid.times, iterate.values
        )


def _ratio(iterate: Iterate, previous: Iterate) -> float:
    before = previous.relative_change
    return min(iterate.relative_change / before, 0.9) if before else 0.0
