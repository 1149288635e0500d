"""What a linear solver has to offer."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..._base.checks import Array
from ..matrices import Matrices
from ..memory import memory_for_factors, within_memory
from .cost import Cost

# Solves for each row of a block of the matrix's own type. Only iterations use the accuracy.
Factor = Callable[[Array, float], Array]
# Tuned: ordering beforehand costs about as much as ordering within this many factorizations.
ORDERING_SHIFTS = 4
# Chosen: a Krylov solve seldom has more shifts than this.
KEPT_FACTORS = 4


@dataclass(frozen=True, eq=False)
class TwoWayFactor:
    """A factor that also solves with the adjoint of its matrix."""

    solve: Callable[[Array, bool], Array]

    def __call__(self, block: Array, accuracy: float, adjoint: bool = False) -> Array:
        return self.solve(block, adjoint)


class BreakdownError(Exception):
    """The back end cannot solve at this shift. The message says why."""


class ZeroPivotError(BreakdownError):
    """Elimination with full row exchanges met an exact zero."""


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
        """A rough cost of one complex shift in a sweep."""

    def on(self, matrices: Matrices) -> Backend:
        """The same back end for other matrices in the same numbering, with its analysis."""
        other = copy.copy(self)
        other.matrices = matrices
        return other

    def ordered(self) -> Backend:
        """The same back end with its fill-reducing order fixed, for many factors to share."""
        return self

    def recycling(self) -> Backend:
        """The same back end for one thread that drops each factor before it makes the next."""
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
        """`factor`, without regard to memory."""

    @abstractmethod
    def factor_entries(self) -> float:
        """About how many numbers one factorization stores."""

    @abstractmethod
    def with_order(self) -> DirectBackend:
        """`ordered`, made anew."""

    def ordered(self) -> DirectBackend:
        if self.matrices.fill_reduced:
            return self
        self._ordered = self._ordered or self.with_order()
        return self._ordered

    def on(self, matrices: Matrices) -> DirectBackend:
        other = copy.copy(self)
        other.matrices, other._ordered = matrices, None
        return other

    def fits(self) -> bool:
        return KEPT_FACTORS * self._bytes(real=True) <= memory_for_factors()

    def _bytes(self, real: bool) -> float:
        return self.factor_entries() * (13 if real and self.matrices.real else 22)

    def factor(self, shift: complex) -> Factor:
        return within_memory(self.name, self._bytes(not shift.imag), lambda: self.factorize(shift))

    def for_shifts(self, count: int) -> DirectBackend:
        fitting = memory_for_factors() / self._bytes(real=False)
        shared = self._ordered or (count >= ORDERING_SHIFTS and fitting >= 1)
        backend = copy.copy(self.ordered() if shared else self)
        backend.most_threads = max(1, int(min(fitting, count)))
        return backend
