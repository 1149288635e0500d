"""New directions for the subspace: solves with K + σM for the residual, and for what that added.

With one input this builds a rational Krylov space. With many, the residual picks the mixtures that
matter, and it repairs whatever inexact solves have spoilt.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np

from ..._base.checks import Array
from ..._linalg.pencil import Result, SingularShiftError, Work
from .. import wellposedness
from ..reduced.ode import ReducedSolution
from ..reduced.rounding import peak
from .basis import Subspace
from .error_grid import ErrorGrid
from .shifts import Shifts

# Tuned, and held by benchmarks/survey.py.
FIRST_WIDTH = 6
# A correction this much smaller than the largest of its round is kept, but not followed up.
MINOR = 1e-2
# Solves in a row between orthogonalisations. Each loses about a digit of what is new in it.
STEPS_AT_ONCE = 4


class KrylovEnrichment:
    """Grows the subspace, with a block for each shift that is as wide as its residual needs."""

    def __init__(self, subspace: Subspace, grid: ErrorGrid, tol: float) -> None:
        self.subspace, self.system, self.grid = subspace, subspace.system, grid
        self.shifts = Shifts(self.system, float(np.abs(subspace.matrix).max(initial=0.0)), tol)
        has_target = subspace.reduced_system().target.any()
        acting = self.system.strengths > 0
        through_mass = self.system.pencil.total(np.abs(self.system.rate_loads).sum(axis=1)) > 0
        # That of the residual over time, at most: a shifted solve does not raise it.
        self.rank = max(int(acting.sum() + through_mass.sum() + has_target), 1)
        self._unit = self.system.unit
        self._widths: dict[complex, int] = {}
        self._generator = np.random.default_rng(0)

    def _width(self, shift: complex) -> int:
        """At most the rank of the residual. Too few, and a large direction hides the others."""
        return min(self.rank, self._widths.get(shift, FIRST_WIDTH))

    @property
    def breadth(self) -> int:
        """The vectors that one solve with each shift gives."""
        return sum(map(self._width, self.shifts.lasting))

    def round(self, solution: ReducedSolution, values: Array, accuracy: float, count: int) -> None:
        """Add `count` vectors or more. `values` are those of the solution on the error grid."""
        subspace, first = self.subspace, self.subspace.size
        poles, self.shifts.poles = self.shifts.poles, []
        shifts = self.shifts.lasting + poles
        blocks = self.residuals(solution, values, shifts, [self._width(s) for s in shifts])
        solved = self._at_shifts(
            shifts, [partial(self._solved, b) for b in blocks], poles, accuracy
        )
        rows, sizes = subspace.add(np.concatenate(solved))
        owners = _owners(solved)[rows]
        major = sizes > MINOR * sizes.max(initial=0.0)
        # The lowest shift serves slow modes, whose error its correction understates.
        major[owners == 0] = sizes[owners == 0] > MINOR * sizes[owners == 0].max(initial=0.0)
        starts = {}
        for number, shift in enumerate(shifts):
            own = first + np.flatnonzero(major & (owners == number))
            needed = len(own) // (2 if self._splits(shift) else 1)
            self._widths[shift] = 2 * needed if needed >= self._width(shift) else needed + 1
            if len(own) and shift not in poles:
                starts[shift] = own[: self._width(shift)]
        goal = min(first + count, self.system.pencil.size)
        while starts and subspace.size < goal and self.shifts.harmonics != shifts:
            starts = self._continued(starts, goal, accuracy)

    def add_constant(self) -> bool:
        """Make the balance of heat exact. That raises the rank of the residual, so do it late."""
        unit, self._unit = self._unit, None
        added = unit is not None and len(self.subspace.add(unit[None])[0]) > 0
        self.rank += added
        return added

    def _continued(
        self, starts: dict[complex, Array], goal: int, accuracy: float
    ) -> dict[complex, Array]:
        """Apply (K + σM)⁻¹M a few times to the vectors `starts[σ]` of V. Returns the next ones."""
        subspace, shifts = self.subspace, list(starts)
        widths = [len(own) for own in starts.values()]
        each = sum(w * (1 + self._splits(s)) for s, w in zip(shifts, widths, strict=True))
        steps = min(max(-((subspace.size - goal) // each), 1), STEPS_AT_ONCE)
        works = [partial(self._powers, own, steps) for own in starts.values()]
        chains = self._at_shifts(shifts, works, [], accuracy)
        # Step by step, so that Gram–Schmidt takes the least dependent vectors first.
        made, images = zip(*(chain[step] for step in range(steps) for chain in chains), strict=True)
        first = subspace.size
        rows = subspace.add(np.concatenate(made), np.concatenate(images))[0]
        owners = _owners(made)[rows] % len(shifts)
        newest = [first + np.flatnonzero(owners == i)[-width:] for i, width in enumerate(widths)]
        return {shift: own for shift, own in zip(shifts, newest, strict=True) if len(own)}

    def _splits(self, shift: complex) -> bool:
        """A complex solve of a real problem gives two vectors."""
        return bool(shift.imag) and self.system.dtype.kind != "c"

    def _powers(
        self, own: Array, steps: int, shift: complex, solve: Callable[[Array], Array]
    ) -> list[tuple[Array, Array]]:
        """Each of so many powers of (K + σM)⁻¹M on the vectors `own` of V, and M times it."""
        mass, powers = self.system.pencil.mass, []
        weighted = mass(self.subspace.vectors[own])
        for _ in range(steps):
            # Scaled so that the vectors keep their size, whatever the unit of time.
            load = weighted[: len(own)] * (abs(shift) + 1 / self.system.T)
            solved = self._solved(load, shift, solve)
            powers.append((solved, weighted := mass(solved)))
        return powers

    def _solved(self, block: Array, shift: complex, solve: Callable[[Array], Array]) -> Array:
        solved = solve(block)
        if self._splits(shift):
            return np.stack([solved.imag, solved.real], axis=1).reshape(2 * len(solved), -1)
        return solved

    def _at_shifts(
        self,
        shifts: list[complex],
        works: Sequence[Work[Result]],
        poles: list[complex],
        accuracy: float,
    ) -> list[Result]:
        """The results of the works. A shift that hits an eigenvalue is moved, in `shifts`."""
        while True:
            try:
                return self.system.pencil.at_shifts(shifts, works, accuracy)
            except SingularShiftError as error:
                if error.shift in poles:
                    raise wellposedness.ill_posed(
                        self.system.functional, np.array([error.shift])
                    ) from None
                shifts[shifts.index(error.shift)] = self.shifts.step_aside(error.shift)

    def residuals(
        self,
        solution: ReducedSolution,
        values: Array,
        shifts: list[complex],
        widths: list[int],
        power: float = 1.0,
    ) -> list[Array]:
        """Random mixtures of the residual over time, each shift with the times that it serves.

        Time scales τ below 1/σ are weighted by this `power` of στ.
        """
        signal, T = self.subspace.signal, self.system.T
        size, (inputs, input_rates) = peak(values), self._inputs
        if overflowed := not size < np.inf:
            # A stray Ritz value did that. The residual of any state points the same way.
            values, size = self._generator.standard_normal(values.shape), 1.0
            inputs, input_rates = 0 * inputs, 0 * inputs
        starts = list(accumulate(widths, initial=0))
        scales = np.maximum(np.abs(shifts), 1 / T).repeat(widths)
        shares = np.minimum(1, scales[:, None] * self.grid.ages) ** power / (size or 1.0)
        if not overflowed:
            shares = shares * self._growth_ahead(values, size)
        mixtures = shares * self._generator.standard_normal(shares.shape)
        mixed = [mixtures @ part for part in (values, inputs, input_rates)]
        if 0 in shifts and self.system.functional.periodic and not overflowed:
            # At this pole the mean of the residual gives the mean of u exactly.
            means = solution.mean(), signal.integral() / T, np.zeros(1)
            for part, mean in zip(mixed, means, strict=True):
                part[starts[shifts.index(0)]] = mean / (size or 1.0)
        reduced, (state, inputs, input_rates) = solution.system, mixed
        rates = inputs @ reduced.loads + input_rates @ reduced.rate_loads - state @ reduced.matrix.T
        rows = self.subspace.residuals(state, rates, inputs, input_rates)
        return [rows[start:end] for start, end in pairwise(starts)]

    @cached_property
    def _inputs(self) -> tuple[Array, Array]:
        """s and s' on the error grid."""
        signal = self.subspace.signal
        return signal(self.grid.times), signal.slopes(self.grid.times)

    def _growth_ahead(self, values: Array, size: float) -> Array | float:
        """How much an error made at each time grows, where no condition holds it down."""
        functional = self.system.functional
        if self.system.dissipative or functional.latest == functional.T or not size:
            return 1.0
        rate = max(0.0, -self.subspace.reduced_system().eigenpairs[0].min())
        possible = np.exp(rate * (functional.T - np.maximum(self.grid.times, functional.latest)))
        so_far = np.maximum.accumulate(np.abs(values).max(axis=1))
        return np.asarray(np.minimum(possible, so_far[-1] / np.maximum(so_far, 1e-300 * size)))


def _owners(blocks: Sequence[Array]) -> Array:
    """The number of the block that each of their rows belongs to."""
    return np.arange(len(blocks)).repeat([len(block) for block in blocks])
