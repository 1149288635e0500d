"""New directions for the subspace: solves with K + σM for the residual, and for what that added.

With one input this builds a rational Krylov space. With many, the residual picks the mixtures that
matter, and it repairs whatever inexact solves have spoilt.
"""

import numpy as np

from ..._base.checks import Array
from ..._linalg.pencil import SingularShiftError
from .. import wellposedness
from ..reduced.ode import ReducedSolution
from ..reduced.rounding import peak
from .basis import Subspace
from .error_grid import ErrorGrid
from .shifts import Shifts

VECTORS_PER_ROUND = 6
FIRST_WIDTH = 6
# A correction this much smaller than the largest of its round is kept, but not followed up.
MINOR = 1e-2


class Enrichment:
    def __init__(self, subspace: Subspace, grid: ErrorGrid, tol: float) -> None:
        self.subspace, self.system, self.grid = subspace, subspace.system, grid
        self.shifts = Shifts(self.system, float(np.abs(subspace.matrix).max(initial=0.0)), tol)
        self._has_target = bool(subspace.reduced_system().target.any())
        self._widths: dict[complex, int] = {}
        self._generator = np.random.default_rng(0)

    def _width(self, shift: complex) -> int:
        """At most the rank of the residual. Too few, and a large direction hides the others."""
        inputs = self.subspace.signal.active + self._has_target
        return min(max(inputs, 1), self._widths.get(shift, FIRST_WIDTH))

    @property
    def planned(self) -> int:
        """About how many vectors the next round adds."""
        return max(self._least, 2 * sum(map(self._width, self.shifts.lasting)))

    @property
    def _least(self) -> int:
        return max(VECTORS_PER_ROUND, self.subspace.size // 10)

    def round(self, solution: ReducedSolution, values: Array, accuracy: float) -> None:
        """`values` are those of the present solution at the watched times."""
        poles, self.shifts.poles = self.shifts.poles, []
        shifts = self.shifts.lasting + poles
        goal = min(self.subspace.size + self._least, self.system.pencil.size)
        blocks = self._residuals(solution, values, shifts)
        owners, sizes, weighted = self._step(shifts, blocks, poles, accuracy)
        major = sizes > MINOR * sizes.max(initial=0.0)
        # The lowest shift serves slow modes, whose error its correction understates.
        major[owners == 0] = sizes[owners == 0] > MINOR * sizes[owners == 0].max(initial=0.0)
        for number, shift in enumerate(shifts):
            needed = int(major[owners == number].sum()) // (2 if self._splits(shift) else 1)
            self._widths[shift] = 2 * needed if needed >= self._width(shift) else needed + 1
        if self.shifts.harmonics == shifts:
            return
        owners, weighted = owners[major], weighted[major]
        while going := [i for i in np.unique(owners) if shifts[i] not in poles]:
            shifts = [shifts[i] for i in going]
            blocks = [
                weighted[owners == i][: self._width(s)] for i, s in zip(going, shifts, strict=True)
            ]
            owners, _, weighted = self._step(shifts, blocks, [], accuracy)
            if self.subspace.size >= goal:
                break

    def _splits(self, shift: complex) -> bool:
        """A complex solve of a real problem gives two vectors."""
        return bool(shift.imag) and self.system.dtype.kind != "c"

    def _step(
        self, shifts: list[complex], blocks: list[Array], poles: list[complex], accuracy: float
    ) -> tuple[Array, Array, Array]:
        """Solve and add. Returns each new vector's shift number, its size, and M times it."""
        while True:
            try:
                solved = self.system.pencil.solve(shifts, blocks, accuracy)
                break
            except SingularShiftError as error:
                if error.shift in poles:
                    raise wellposedness.ill_posed(
                        self.system.functional, np.array([error.shift])
                    ) from None
                shifts[shifts.index(error.shift)] = self.shifts.step_aside(error.shift)
        for number, shift in enumerate(shifts):
            if self._splits(shift):
                parts = np.stack([solved[number].imag, solved[number].real], axis=1)
                solved[number] = parts.reshape(2 * len(parts), -1)
        rows, sizes, weighted = self.subspace.add(np.vstack(solved))
        owners = np.repeat(np.arange(len(shifts)), [len(block) for block in solved])
        return owners[rows], sizes, weighted

    def _residuals(
        self, solution: ReducedSolution, values: Array, shifts: list[complex]
    ) -> list[Array]:
        """Random mixtures of the residual over time, each shift with the times that it serves."""
        times, signal, T = self.grid.times, self.subspace.signal, self.system.T
        rates, inputs, input_rates = (
            solution.derivatives(times),
            signal(times),
            signal.derivative()(times),
        )
        if overflowed := not np.isfinite(peak(rates)):
            # A stray Ritz value did that. The residual of any state points the same way.
            values = self._generator.standard_normal(values.shape)
            rates, inputs, input_rates = -values @ self.subspace.matrix.T, 0 * inputs, 0 * inputs
        widths = [self._width(shift) for shift in shifts]
        starts = np.cumsum([0, *widths[:-1]])
        scales = np.maximum(np.abs(np.repeat(shifts, widths)), 1 / T)
        shares = np.minimum(1, scales[:, None] * self.grid.ages) / (peak(values) or 1.0)
        if not overflowed:
            shares = shares * self._growth_ahead(values)
        mixtures = shares * self._generator.standard_normal(shares.shape)
        mixed = [mixtures @ part for part in (values, rates, inputs, input_rates)]
        if 0 in shifts and self.system.functional.periodic and not overflowed:
            # At this pole the mean of the residual gives the mean of u exactly.
            means: list[Array | float] = [solution.mean(), 0, signal.integral() / T, 0]
            for part, mean in zip(mixed, means, strict=True):
                part[starts[shifts.index(0)]] = mean / (peak(values) or 1.0)
        return np.split(self.subspace.residuals(*mixed), starts[1:])

    def _growth_ahead(self, values: Array) -> Array | float:
        """How much an error made at each watched time grows, where no condition holds it down."""
        functional, matrix, size = self.system.functional, self.subspace.matrix, peak(values)
        if self.system.dissipative or functional.latest == functional.T or not size:
            return 1.0
        rate = max(0.0, -np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[0])
        possible = np.exp(rate * (functional.T - np.maximum(self.grid.times, functional.latest)))
        so_far = np.maximum.accumulate(np.abs(values).max(axis=1))
        return np.asarray(np.minimum(possible, so_far[-1] / np.maximum(so_far, 1e-300 * size)))
