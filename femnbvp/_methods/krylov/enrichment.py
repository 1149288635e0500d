"""New directions for the subspace: solves with K + σM for the residual, and for what that added.

With one input this builds a rational Krylov space. With many, the residual picks the mixtures that
matter, and it repairs whatever inexact solves have spoilt. The widths of the blocks are tuned on
benchmarks/surveys/linear.py.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import ceil

import numpy as np

from ..._base.checks import Array
from ..._linalg.pencil import Result, SingularShiftError, Work
from ..._numerics.norms import largest_norm
from .. import wellposedness
from ..reduced.ode import ReducedSolution
from .basis import KrylovBasis
from .error_grid import ErrorGrid
from .shifts import Shifts

Solve = Callable[[Array], Array]
# For each shift, the numbers of the vectors of V that its next solves start from.
ChainEnds = dict[complex, Array]


class KrylovEnrichment:
    """Grows the subspace, with a block for each shift that is as wide as its residual needs.

    `rank` bounds the rank of the residual over time, which a shifted solve does not raise.
    """

    def __init__(self, subspace: KrylovBasis, grid: ErrorGrid, tol: float) -> None:
        system = subspace.system
        self.system = system
        self.subspace = subspace
        self.grid = grid
        data_rate = float(np.abs(subspace.matrix).max(initial=0.0))
        self.shifts = Shifts(system, data_rate, tol)
        acting = np.count_nonzero(system.strengths > 0)
        if system.from_solution:  # Most of its inputs may act through their rates alone.
            acting = np.count_nonzero(system.loads.any(axis=1))
        through_mass = np.count_nonzero(system.rate_strengths > 0)
        has_target = subspace.reduced_system().target.any()
        self.rank = max(int(acting + through_mass + has_target), 1)
        self._missing_constant = system.unit
        self._widths: dict[complex, int] = {}
        self._random = np.random.default_rng(0)

    def _width(self, shift: complex) -> int:
        """How many right sides a shift gets. With too few, a large direction hides the others."""
        return min(self.rank, self._widths.get(shift, 6))

    @property
    def breadth(self) -> int:
        """The number of vectors that one solve with each shift gives."""
        return sum(map(self._width, self.shifts.lasting))

    def round(self, solution: ReducedSolution, values: Array, accuracy: float, count: int) -> None:
        """Add `count` vectors or more. `values` are those of the solution on the error grid."""
        goal = min(self.subspace.size + count, self.system.pencil.size)
        poles = self.shifts.take_poles()
        shifts = self.shifts.lasting + poles
        blocks = self.residuals(solution, values, shifts, [self._width(s) for s in shifts])
        works = [partial(self._real_solutions, block) for block in blocks]
        corrections = self._at_shifts(shifts, works, poles, accuracy)
        ends = self._add_corrections(shifts, corrections, poles)
        if self.shifts.harmonics == shifts:
            return  # One solve at each harmonic is exact.
        while ends and self.subspace.size < goal:
            ends = self._continue_chains(ends, goal, accuracy)

    def add_constant(self) -> bool:
        """Add the function 1, which makes the balance of heat exact. Returns whether it was new.

        The function raises the rank of the residual, so it is best added late.
        """
        if self._missing_constant is None:
            return False
        rows, _ = self.subspace.add(self._missing_constant[None])
        self._missing_constant = None
        self.rank += len(rows)
        return len(rows) > 0

    def _add_corrections(
        self, shifts: list[complex], corrections: list[Array], poles: list[complex]
    ) -> ChainEnds:
        """Add each shift's block, and fit the width of its next block to how much was new."""
        first = self.subspace.size
        rows, sizes = self.subspace.add(np.concatenate(corrections))
        owners = _owners(corrections)[rows]
        major = _is_major(sizes)
        # The lowest shift serves the slow modes, whose error its corrections understate. They are
        # therefore compared only with each other.
        major[owners == 0] = _is_major(sizes[owners == 0])
        ends = {}
        for number, shift in enumerate(shifts):
            own = first + np.flatnonzero(major & (owners == number))
            needed = len(own) // self._vectors_per_solve(shift)
            all_were_needed = needed >= self._width(shift)
            self._widths[shift] = 2 * needed if all_were_needed else needed + 1
            if len(own) and shift not in poles:
                ends[shift] = own[: self._width(shift)]
        return ends

    def _continue_chains(self, ends: ChainEnds, goal: int, accuracy: float) -> ChainEnds:
        """Apply (K + σM)⁻¹M a few times to the end of each shift's chain, and add the results."""
        subspace = self.subspace
        shifts = list(ends)
        widths = [len(own) for own in ends.values()]
        per_step = sum(len(own) * self._vectors_per_solve(shift) for shift, own in ends.items())
        # Each solve in a row loses about a digit of what is new, so orthogonalise after four.
        steps = min(ceil((goal - subspace.size) / per_step), 4)
        works = [partial(self._chain, own, steps) for own in ends.values()]
        chains = self._at_shifts(shifts, works, [], accuracy)
        # The order is step by step, so that Gram–Schmidt takes the least dependent vectors first.
        links = [chain[step] for step in range(steps) for chain in chains]
        blocks, mass_images = zip(*links, strict=True)
        first = subspace.size
        rows, _ = subspace.add(np.concatenate(blocks), np.concatenate(mass_images))
        owners = _owners(blocks)[rows] % len(shifts)
        new_ends = {}
        for number, shift in enumerate(shifts):
            newest = first + np.flatnonzero(owners == number)[-widths[number] :]
            if len(newest):
                new_ends[shift] = newest
        return new_ends

    def _vectors_per_solve(self, shift: complex) -> int:
        """A complex solve of a real problem gives two vectors: its real and imaginary parts."""
        return 2 if shift.imag and self.system.dtype.kind != "c" else 1

    def _chain(
        self, own: Array, steps: int, shift: complex, solve: Solve
    ) -> list[tuple[Array, Array]]:
        """The first powers of (K + σM)⁻¹M on the vectors `own` of V, each with M times it."""
        mass = self.system.pencil.mass
        # This factor keeps the size of the vectors, whatever the unit of time.
        rate = abs(shift) + 1 / self.system.T
        mass_image = mass(self.subspace.vectors[own])
        links = []
        for _ in range(steps):
            block = self._real_solutions(mass_image[: len(own)] * rate, shift, solve)
            mass_image = mass(block)
            links.append((block, mass_image))
        return links

    def _real_solutions(self, block: Array, shift: complex, solve: Solve) -> Array:
        """The solutions for a block, split into imaginary and real parts if the problem is real."""
        solved = solve(block)
        if self._vectors_per_solve(shift) == 2:
            return np.stack([solved.imag, solved.real], axis=1).reshape(2 * len(solved), -1)
        return solved

    def _at_shifts(
        self,
        shifts: list[complex],
        works: Sequence[Work[Result]],
        poles: list[complex],
        accuracy: float,
    ) -> list[Result]:
        """The result of each shift's work. A shift that hits an eigenvalue is moved, in `shifts`.

        An eigenvalue on one of the `poles` makes the problem ill posed.
        """
        while True:
            try:
                return self.system.pencil.at_shifts(shifts, works, accuracy)
            except SingularShiftError as error:
                if error.shift in poles:
                    eigenvalues = np.array([error.shift])
                    raise wellposedness.ill_posed(self.system.functional, eigenvalues) from None
                shifts[shifts.index(error.shift)] = self.shifts.step_aside(error.shift)

    def residuals(
        self,
        solution: ReducedSolution,
        values: Array,
        shifts: list[complex],
        widths: list[int],
        power: float = 1.0,
    ) -> list[Array]:
        """For each shift, a block of random mixtures of the residual over the times that it serves.

        A time whose scale τ is below 1/σ is weighted by this `power` of στ.
        """
        T = self.system.T
        inputs, input_rates = self._inputs_on_grid
        size = largest_norm(values)
        overflowed = not size < np.inf
        if overflowed:
            # A stray Ritz value has made the solution overflow. The residual of any other state
            # points the same way, so a random one serves.
            values = self._random.standard_normal(values.shape)
            inputs = input_rates = 0 * inputs
            size = 1.0

        shift_rates = np.maximum(np.abs(shifts), 1 / T).repeat(widths)
        weights = np.minimum(1, shift_rates[:, None] * self.grid.ages) ** power / (size or 1.0)
        if not overflowed:
            weights = weights * self._growth_ahead(values, size)
        mixtures = weights * self._random.standard_normal(weights.shape)
        states = mixtures @ values
        inputs = mixtures @ inputs
        input_rates = mixtures @ input_rates

        starts = list(accumulate(widths, initial=0))
        if 0 in shifts and self.system.functional.periodic and not overflowed:
            # At the pole 0, a solve for the mean of the residual gives the mean of u exactly.
            row = starts[shifts.index(0)]
            states[row] = solution.mean() / (size or 1.0)
            inputs[row] = self.subspace.signal.integral() / T / (size or 1.0)
            input_rates[row] = 0

        reduced = solution.system
        forcing = inputs @ reduced.loads + input_rates @ reduced.rate_loads
        rates = forcing - states @ reduced.matrix.T
        rows = self.subspace.residuals(states, rates, inputs, input_rates)
        return [rows[start:end] for start, end in pairwise(starts)]

    @cached_property
    def _inputs_on_grid(self) -> tuple[Array, Array]:
        """The signal s and its derivative on the error grid."""
        signal = self.subspace.signal
        return signal(self.grid.times), signal.derivatives(self.grid.times)

    def _growth_ahead(self, values: Array, size: float) -> Array | float:
        """How much an error made at each time grows, where no condition holds it down."""
        functional = self.system.functional
        if self.system.dissipative or functional.latest == functional.T or not size:
            return 1.0
        decay_rates, _ = self.subspace.reduced_system().eigenpairs
        growth_rate = max(0.0, -decay_rates.min())
        time_left = functional.T - np.maximum(self.grid.times, functional.latest)
        possible = np.exp(growth_rate * time_left)
        peak_so_far = np.maximum.accumulate(np.abs(values).max(axis=1))
        observed = peak_so_far[-1] / np.maximum(peak_so_far, 1e-300 * size)
        return np.minimum(possible, observed)


def _is_major(sizes: Array) -> Array:
    """Which corrections are worth following up. Those under 1% of the largest are only kept."""
    return sizes > 1e-2 * sizes.max(initial=0.0)


def _owners(blocks: Sequence[Array]) -> Array:
    """For each row of the joined blocks, the number of the block that it came from."""
    return np.arange(len(blocks)).repeat([len(block) for block in blocks])
