"""What a linear solver has to offer, and the estimate of cost by which solvers are compared."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..._base.checks import Array
from ..matrices import Matrices
from ..memory import memory_for_factors, within_memory

# factor(block, accuracy) solves for each row of a block that has the type of the matrix.
# Only iterations use the accuracy.
Factor = Callable[[Array, float], Array]


@dataclass(frozen=True, eq=False)
class TwoWayFactor:
    """A factor that also solves with the adjoint of its matrix, by `solve(block, adjoint)`."""

    solve: Callable[[Array, bool], Array]

    def __call__(self, block: Array, accuracy: float, adjoint: bool = False) -> Array:
        return self.solve(block, adjoint)


class BreakdownError(Exception):
    """The back end cannot solve at this shift. The message says why."""


class ZeroPivotError(BreakdownError):
    """Elimination with full row exchanges met an exact zero."""


@dataclass(frozen=True)
class Cost:
    """The size of one triangular factor in a good order, and the operations that make it."""

    entries: float
    operations: float
    solid: bool  # whether the graph is like that of a 3D mesh


def estimate_cost(matrices: Matrices, cut: float, dimension: int | None) -> Cost:
    """The cost of a sparse factorization, if a cut through the mesh meets `cut` unknowns.

    The laws are those of nested dissection (George, SIAM J. Numer. Anal. 10, 1973). Their
    factors are fitted to P1 and P2 meshes.
    """
    size = matrices.size
    # A cut meets about √n unknowns of a plane mesh, and far more of a solid one.
    solid = dimension == 3 if dimension else cut > 2.5 * math.sqrt(size)
    dissected_row = 10 * math.sqrt(cut) if solid else 5 * math.log2(1 + cut)
    # A row of the factor is no longer than the band. The factor holds at least one triangle of
    # the matrix, and the dense triangle of the cut.
    least_row = max(matrices.stiffness.nnz, cut**2) / size / 2
    entries = size * max(min(dissected_row, cut), least_row)
    return Cost(entries, entries * cut * (0.8 if solid else 0.33), solid)


class Backend(ABC):
    """A way to solve with K + σM. It holds no factor, so it can be sent to another process.

    Its results are not trusted: `ShiftedSystem` checks and refines them.
    """

    name: str
    exact = True  # whether solves are meant to be accurate to rounding
    most_threads: int | None = None  # how many shifts may be worked on at once

    def __init__(self, matrices: Matrices) -> None:
        self.matrices = matrices

    @abstractmethod
    def factor(self, shift: complex) -> Factor:
        """Prepare to solve with K + σM. A real shift comes as a float."""

    @abstractmethod
    def seconds(self) -> float:
        """A rough cost of one complex shift among many."""

    def on(self, matrices: Matrices) -> Backend:
        """This back end, with its analysis, for other matrices in the same numbering."""
        other = copy.copy(self)
        other.matrices = matrices
        return other

    def ordered(self) -> Backend:
        """This back end with its fill-reducing order fixed, for many factors to share."""
        return self

    def recycling(self) -> Backend:
        """This back end for one thread that drops each factor before it makes the next."""
        return self

    def fallback(self) -> Backend | None:
        """A slower and safer back end for a shift at which this one fails."""
        return None

    def for_shifts(self, count: int) -> Backend:
        """The back end for `count` shifts, with the work that they share done."""
        return self

    def solve_all(self, shifts: Array, block: Array) -> Array | None:
        """The solutions at many shifts, if there is a quicker way than one at a time."""
        return None


class SparseBackend(Backend):
    """A back end for any sparse pattern, whose cost can be weighed against another's."""

    @abstractmethod
    def timing(self) -> tuple[float, float]:
        """Rough seconds to prepare for a real shift, and for each solve after that."""

    def fits(self) -> bool:
        """Whether there is memory for as many factors as a solve usually keeps."""
        return True

    def seconds(self) -> float:
        # Complex arithmetic takes about twice as long as real.
        return 2 * sum(self.timing())

    @abstractmethod
    def on(self, matrices: Matrices) -> SparseBackend: ...

    @abstractmethod
    def for_shifts(self, count: int) -> SparseBackend: ...


class DirectBackend(SparseBackend):
    """A sparse factorization, which is started only if it will fit in memory."""

    def __init__(self, matrices: Matrices, cost: Cost) -> None:
        super().__init__(matrices)
        self.cost = cost
        self._ordered: DirectBackend | None = None

    @abstractmethod
    def factorize(self, shift: complex) -> Factor:
        """Make the factor, without regard to memory."""

    @abstractmethod
    def factor_entries(self) -> float:
        """About how many numbers one factorization stores."""

    @abstractmethod
    def with_order(self) -> DirectBackend:
        """Find a fill-reducing order, and return this back end with that order fixed."""

    def ordered(self) -> DirectBackend:
        if self.matrices.fill_reduced:
            return self
        if self._ordered is None:
            self._ordered = self.with_order()
        return self._ordered

    def on(self, matrices: Matrices) -> DirectBackend:
        other = copy.copy(self)
        other.matrices = matrices
        other._ordered = None
        return other

    def fits(self) -> bool:
        # A Krylov solve seldom has more than four shifts.
        return 4 * self._factor_bytes(real_shift=True) <= memory_for_factors()

    def _factor_bytes(self, real_shift: bool) -> float:
        # An entry takes 8 or 16 bytes for its value, and the rest for indices and workspace.
        per_entry = 13 if real_shift and self.matrices.real else 22
        return self.factor_entries() * per_entry

    def factor(self, shift: complex) -> Factor:
        size = self._factor_bytes(real_shift=not shift.imag)
        return within_memory(self.name, size, lambda: self.factorize(shift))

    def for_shifts(self, count: int) -> DirectBackend:
        fitting = memory_for_factors() / self._factor_bytes(real_shift=False)
        # To order beforehand costs about as much as to order within four factorizations.
        ordering_pays = self._ordered is not None or (count >= 4 and fitting >= 1)
        backend = copy.copy(self.ordered() if ordering_pays else self)
        backend.most_threads = max(1, int(min(fitting, count)))
        return backend
