"""The equation on a subspace, which grows until the solution in it stops changing.

New directions come from the residual. As in a rational Krylov method, its leading shapes are solved
for with a few fixed shifts of the mean operator, which are factorized once.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..._base.checks import EPS, Array
from ..._linalg.pattern import CORRECTION_ACCURACY
from ..._linalg.pencil import Pencil
from ..._numerics.low_rank import leading_directions
from ..._numerics.norms import Extent, Norm
from ..._numerics.sequences import convergence_ratio, geometric_tail
from ..._semidiscrete import EDGE, StageTimes
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial, graded_times
from ..system import TemporalCoefficients
from .direct import DirectResult, solved_directly
from .surrogate import MeanOperator, windowed_surrogate
from .system import ShootingProblem, VaryingSystem, relative

# This part of tol goes to the error of the subspace. The rest is for the steps in time.
SUBSPACE_SHARE = 0.4
# A solution that needs more vectors than this is not of low rank, and is solved at full size.
MOST_VECTORS = 320
MOST_ROUNDS = 40
MOST_LOADS = 24
# Work is counted in solves at full size. A factorization costs about so many of them, and a solve
# on a subspace as much as one on so many unknowns would, since it is mostly overhead.
FACTORIZATION_WORK = 15
SMALL_SOLVE_SIZE = 300
# A search for u(0) takes about so many times the cycles that it does from the last round's start.
COLD_SEARCH = 5


def is_worthwhile(problem: ShootingProblem) -> bool:
    """Whether the solution is likely of low rank, and a small system much cheaper to evaluate."""
    system = problem.system
    # A subspace has some dozens of vectors, and far more if a front of melting travels.
    if system.size < 100 or system.has_kinks or not system.regular:
        return False
    # Loads of so many shapes travel. From an initial value, one pass of steps is then less work.
    if problem.is_initial_value and system.operator.loads.any(axis=1).sum() > MOST_LOADS:
        return False
    if system.linear:
        return True
    # Nonlinear terms are evaluated at full size even on a subspace, which so saves only the solves.
    if system.pattern.uses_lapack and system.size < 1000:
        return False
    nonlinear_dofs = sum(len(placed.term.dofs) for placed in system.operator.terms)
    if nonlinear_dofs <= system.size / 2:
        return True
    if problem.is_initial_value:  # Each round would cost about as much as the only pass does.
        return False
    gram = system.pattern.values(system.norm.gram)
    return system.pattern.pencil(gram, gram).factorization_seconds() > 1.0


class ReducedBasisIteration:
    """Solves on a subspace in rounds. After each, the residual gives new directions for it."""

    def __init__(self, problem: ShootingProblem, start: Array, tol: float) -> None:
        self.cycles = 0
        self._problem = problem
        self._norm = problem.system.norm
        self._tol = tol
        self._subspace_tol = SUBSPACE_SHARE * tol
        self._steps_tol = tol - self._subspace_tol
        # These two are the latest u(0), and the latest scale of the solution.
        self._start = start
        self._scale = 0.0
        self._basis = np.zeros((0, problem.system.size), problem.dtype)
        self._permanent = 0  # how many of the first vectors are never dropped

    def solve(self) -> DirectResult | None:
        """The solution, or None if it is not of low rank."""
        system = self._problem.system
        functional = self._problem.functional
        mean = MeanOperator.at_rest(system, system.mean_nodes(), self._start)
        with system.pattern.open_pencil(mean.mass, mean.stiffness) as pencil:
            enrichment = ResidualEnrichment(mean, pencil, functional)
            self._seed(enrichment)
            # Under a long record, most rounds are done on a short surrogate.
            surrogate = None
            if functional.at_start:
                surrogate = windowed_surrogate(system, functional.times)
            if surrogate and not self._converge(surrogate, enrichment):
                return None
            return self._converge(system, enrichment, after_surrogate=surrogate is not None)

    def _seed(self, enrichment: ResidualEnrichment) -> None:
        """Start the basis with the vectors that it must never lack."""
        seeds = [self._norm.unit, self._problem.target, self._start]
        if self._problem.functional.periodic:
            seeds.append(enrichment.slow_modes(self._norm))
        for rows in seeds:
            if rows is not None:
                self._extend(np.atleast_2d(rows))
        if not len(self._basis):
            self._extend(np.ones((1, self._problem.system.size)))
        self._permanent = len(self._basis)

    def _converge(
        self, system: VaryingSystem, enrichment: ResidualEnrichment, after_surrogate: bool = False
    ) -> DirectResult | None:
        """Grow the basis until it suffices for this system. The result is None if it never does."""
        # The layer after a jump gets more times than it has shapes, or `_trim` would drop some.
        times = _sample_times(system.signal, enrichment.fastest_rate, even=200, knots=24, ratio=1.2)
        wanted = self._subspace_tol
        previous_values: Array | None = None
        change = np.inf
        error = wanted if after_surrogate else np.inf
        expected_error = min(error, 1.0)
        indications: list[float] = []
        for _ in range(MOST_ROUNDS):
            # The steps are a hundred times as accurate as the subspace is expected to be, so that
            # the change from one round to the next shows the subspace alone.
            tol = float(np.clip(1e-2 * expected_error, self._steps_tol, max(1e-3, self._tol)))
            with self._solved(system, tol) as found:
                values = found.coefficients.values(times).T
                extent = Extent().including(found.system.norm, values)
                scale = self._scale = max(extent.scale(self._tol), found.scale)
                if previous_values is not None:
                    previous_change = change
                    change = relative(found.system.norm(_less(values, previous_values)), scale)
                    # The changes fall geometrically, so the error left is the tail of that series.
                    ratio = convergence_ratio(change, previous_change)
                    error = geometric_tail(change, ratio, safety=1.2, least_share=0.3)
                directions, indicated = enrichment.corrections(
                    system, self._basis, found.coefficients
                )
                indicated = relative(indicated, scale)
                rounding = 10 * found.rounding + relative(100 * EPS * extent.size, scale)

                small_enough = max(error, indicated) <= wanted or change <= rounding
                # A round over a long record is dear. So after a surrogate, a residual that is
                # clearly small is believed without a second round to compare with.
                confirmed = previous_values is not None or (
                    after_surrogate and indicated <= wanted / 2
                )
                if small_enough and confirmed and tol <= max(self._tol, found.tol):
                    return self._finish(system, found, values, max(min(error, change), indicated))
            self.cycles += found.cycles
            indications.append(indicated)
            if system is self._problem.system and self._steps_pay(found, indications, directions):
                break
            # The expectation falls in every round. Otherwise the error of loose steps might pass
            # for that of the subspace, and keep the steps loose for ever.
            expected_error = min(expected_error / 3, error)
            negligible = 1e-3 * max(expected_error, wanted) ** 1.25
            previous_values = self._trim(values, negligible * scale)
            self._extend(directions)
            if len(self._basis) > min(MOST_VECTORS, system.size):
                break
        return None

    def _steps_pay(self, found: DirectResult, indications: list[float], directions: Array) -> bool:
        """Whether steps at full size would be less work than the rounds that seem to be left.

        Where the solution travels, the indicated errors fall slowly. Steps at full size would take
        about as many solves and factorizations as they did on the subspace in the last round.
        """
        if len(indications) < 4 or found.unverified is None or not min(indications) > 0:
            return False
        gain_per_round = max(np.log(indications[-4] / indications[-1]) / 3, 1e-3)
        rounds_left = np.log(indications[-1] / self._subspace_tol) / gain_per_round
        counts = found.system.work
        steps_work = counts.solves + FACTORIZATION_WORK * counts.factorizations
        small_size = SMALL_SOLVE_SIZE + len(self._basis) ** 2 / 30
        round_work = len(directions) + counts.solves * small_size / self._problem.system.size
        if not self._problem.is_initial_value:
            steps_work *= COLD_SEARCH
        return bool(min(rounds_left, MOST_ROUNDS) * round_work > steps_work)

    def _finish(
        self, system: VaryingSystem, found: DirectResult, values: Array, subspace_error: float
    ) -> DirectResult:
        """End the rounds on a surrogate by trimming the basis, and the last ones by verifying."""
        if system is not self._problem.system:
            self._trim(values, 0.2 * self._subspace_tol * self._scale)
            return found
        found = found.verified(self._steps_tol)
        self.cycles += found.cycles
        error = found.error + min(subspace_error, self._subspace_tol)
        return replace(found, error=error, cycles=self.cycles)

    @contextmanager
    def _solved(self, system: VaryingSystem, tol: float) -> Iterator[DirectResult]:
        """The solution of the system's projection on the present basis."""
        target = self._coordinates(self._problem.target)
        small = replace(self._problem, system=system.projected(self._basis), target=target)
        with solved_directly(small, self._coordinates(self._start), tol, self._scale) as found:
            found = replace(found, vectors=self._basis)
            self._start = found.initial_state()
            yield found

    def _coordinates(self, vector: Array) -> Array:
        return self._basis.conj() @ self._norm.weighted(vector)

    def _extend(self, rows: Array) -> None:
        self._basis = self._norm.extended(self._basis, rows)

    def _trim(self, values: Array, least: float) -> Array:
        """Drop the directions that the columns `values` hardly use. Returns their new values."""
        first = self._permanent
        if len(values) == first:
            return values
        directions = leading_directions(values[first:].T, absolute=least)
        self._basis = np.vstack([self._basis[:first], directions @ self._basis[first:]])
        return np.vstack([values[:first], directions.conj() @ values[first:]])


def _less(values: Array, previous: Array) -> Array:
    """The difference of two arrays of coordinates, of which the second has a shorter basis."""
    return values - np.pad(previous, ((0, len(values) - len(previous)), (0, 0)))


class ResidualEnrichment:
    """Turns residuals into corrections, by solves with the `pencil` of a `mean` operator."""

    def __init__(self, mean: MeanOperator, pencil: Pencil, functional: Functional) -> None:
        self.fastest_rate = mean.fastest_rate
        self._mean = mean
        self._pencil = pencil
        self._rounds = 0

        # A shift serves the rates within a factor of about five, so neighbours are 25 apart. Both
        # ends of the range from 1/T to the fastest rate are left to the nearest shift.
        T = functional.T
        lowest = 10 / T
        highest = max(mean.fastest_rate / 10, lowest)
        count = int(np.ceil(np.log(highest / lowest) / np.log(25.0))) + 1
        self._shifts = np.geomspace(lowest, highest, count).tolist()

        # The residual's mean over time moves u(0) too: by K⁻¹ times itself in a periodic state,
        # and by T M⁻¹ under an average. Either is a gain times the solve at one extreme shift.
        self._gain_at_shift: dict[float, float] = {}
        if not functional.at_start:
            huge_shift = 100 * mean.fastest_rate
            self._gain_at_shift[huge_shift] = huge_shift * T
        elif functional.periodic:
            self._gain_at_shift[mean.slow_shift] = 1.0

    def slow_modes(self, norm: Norm) -> Array:
        """Modes that the data may not excite, but that decide a periodic state's stability."""

        def solve(block: Array) -> Array:
            return self._pencil.solve([self._mean.slow_shift], [block])[0]

        return self._mean.slow_modes(solve, norm, count=3)

    def corrections(
        self, system: VaryingSystem, basis: Array, solution: TemporalCoefficients
    ) -> tuple[Array, float]:
        """Rows to add to the basis, and the norm of the largest error that they correct."""
        T = system.signal.T
        # Each round has new times, or the residual would vanish at those and not between them.
        self._rounds += 1
        times = _sample_times(
            system.signal, self.fastest_rate, even=32, knots=4, ratio=1.6, seed=self._rounds
        )
        durations = np.diff(np.concatenate([[0.0], (times[1:] + times[:-1]) / 2, [T]]))
        residuals = _residuals(system, basis, solution, times)

        loads = self._leading_shapes(residuals, durations, system.norm)
        mean_residual = residuals @ durations / T
        loads += [gain * mean_residual[None] for gain in self._gain_at_shift.values()]
        shifts = [*self._shifts, *self._gain_at_shift]
        corrections = self._pencil.solve(shifts, loads, CORRECTION_ACCURACY)

        # Corrections far below the largest would enlarge the basis to no purpose.
        lengths = [np.sqrt(system.norm.squares(block.T)) for block in corrections]
        largest = max(length.max() for length in lengths)
        useful = [
            block[length > 1e-3 * largest]
            for block, length in zip(corrections, lengths, strict=True)
        ]
        # One more Krylov step from each leading correction is cheaper than another round.
        leading = [self._pencil.mass(block[-1:]) for block in useful]
        further = self._pencil.solve(shifts, leading, CORRECTION_ACCURACY)
        return np.vstack([*useful, *further]), float(largest)

    def _leading_shapes(self, residuals: Array, durations: Array, norm: Norm) -> list[Array]:
        """For each shift, rows that span the residuals which matter there. The largest is last."""
        scaled = residuals / norm.weights[:, None]
        gram = scaled.conj().T @ scaled
        shapes = []
        for shift in self._shifts:
            # A residual that lasts less than 1/σ has that much less effect at the rate σ.
            effects = np.minimum(shift * durations, 1.0)
            squares, mixtures = np.linalg.eigh(gram * np.outer(effects, effects))
            # One round takes up to 16 shapes, down to 0.5% of the largest.
            leading = mixtures[:, squares >= 0.005**2 * squares[-1]][:, -16:]
            # Times its largest coefficient, a shape has the size that it reaches at some time.
            peaks = np.abs(leading).max(axis=0)
            shapes.append((residuals @ (effects[:, None] * leading * peaks)).T)
        return shapes


def _residuals(
    system: VaryingSystem, basis: Array, solution: TemporalCoefficients, times: Array
) -> Array:
    """The full system's residuals at some times, as columns, for a solution on the basis."""
    signal = system.signal
    inner_times = np.clip(times, EDGE * signal.T, (1 - EDGE) * signal.T)
    nodes = StageTimes(inner_times, signal(times).T)
    slopes = StageTimes(inner_times, signal.derivatives(times).T)
    states = system.states(nodes, basis.T @ solution.values(times).T)
    rates = system.states(slopes, basis.T @ solution.derivatives(times).T)
    residuals = system.operator.residual(nodes, states, rates)
    # The part within the subspace is the error of the steps in time, which no new vector mends.
    return residuals - system.norm.weighted(basis.T @ (basis.conj() @ residuals))


def _sample_times(
    signal: PiecewisePolynomial,
    fastest_rate: float,
    *,
    even: int,
    knots: int,
    ratio: float,
    seed: int = 0,
) -> Array:
    """Times at which to look at a solution. Each `seed` gives others.

    `even` of them are spread over [0, T]. The rest crowd in by the factor `ratio` after some
    `knots`: after 0, and after those where the signal changes most suddenly.
    """
    draw = np.random.default_rng(seed).uniform
    suddenness = signal.suddenness()
    suddenness[0] = np.inf
    # The ranks are shuffled a little, so that rises and falls alike are among many equal jumps.
    chosen = np.argsort(-suddenness * draw(0.5, 1, len(suddenness)))[:knots]
    spread = (np.arange(even) + draw(size=even)) * signal.T / even
    times = [spread, np.array([0.0, signal.T])]
    for piece in chosen[suddenness[chosen] > 1e-6]:
        width = signal.widths[piece]
        longest = width * ratio ** -draw(0.1, 1)
        # Nothing happens in much less than the time that the fastest mode takes to decay.
        shortest = width / np.clip(10 * fastest_rate * width, 1, 1e10)
        times.append(graded_times(signal.knots[piece], longest, shortest, ratio))
    return np.unique(np.concatenate(times))
