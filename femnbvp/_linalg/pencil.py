"""The one interface through which the methods reach linear algebra."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._base.checks import Array

Result = TypeVar("Result")
# work(shift, solve) is a task at one shift, where solve(block) applies (K + σM)⁻¹.
Work = Callable[[complex, Callable[[Array], Array]], Result]


class SingularShiftError(ArithmeticError):
    """K + σM is singular. The methods turn this into a message about the problem."""

    def __init__(self, shift: complex) -> None:
        super().__init__(shift)
        self.shift = shift


class Pencil(ABC):
    """The matrices of M u' + K u = b, and an inner product. That is M, if the pencil is `regular`.

    A block of vectors is an array of shape (count, local_size), one vector a row, real or complex
    whatever the matrices are. Under MPI a process holds its own part of each vector, and every
    process makes the same calls. The outermost `with` of a pencil releases it on exit.
    """

    size: int
    local_size: int
    offset: int = 0  # global index of the first local entry
    dtype: np.dtype[Any]
    hermitian: bool  # K and M are Hermitian, to rounding
    regular = True  # M is Hermitian and positive definite
    factorizations: int = 0
    solves: int = 0
    _depth = 0  # how many `with` blocks are open

    @abstractmethod
    def mass(self, block: Array) -> Array:
        """M times each vector."""

    @abstractmethod
    def stiffness(self, block: Array) -> Array:
        """K times each vector."""

    @abstractmethod
    def solve_mass(self, block: Array) -> Array:
        """M⁻¹ times each vector, to rounding, if the pencil is `regular`."""

    @abstractmethod
    def row_scales(self) -> tuple[Array, Array]:
        """The diagonal of M, and the size of each row of K: Σⱼ |Kᵢⱼ| √(Mᵢᵢ/Mⱼⱼ), or near it.

        Unless the pencil is `regular`, the matrix of the inner product stands for M.
        """

    @abstractmethod
    def solve(
        self,
        shifts: Sequence[complex],
        blocks: Sequence[Array],
        accuracy: float = 1e-12,
        adjoint: bool = False,
    ) -> list[Array]:
        """(K + σM)⁻¹ times a block for each shift σ, side by side, keeping the factors.

        An iterative back end may stop at the relative `accuracy`. With `adjoint` the matrix is
        (K + σM)ᴴ = Kᴴ + σ̄M, and the factors of K + σM serve where the back end allows it.
        """

    def at_shifts(
        self, shifts: Sequence[complex], works: Sequence[Work[Result]], accuracy: float
    ) -> list[Result]:
        """The result of one task at each shift. The tasks may run side by side."""

        def solve(shift: complex, block: Array) -> Array:
            return self.solve([shift], [block], accuracy)[0]

        return [work(s, partial(solve, s)) for s, work in zip(shifts, works, strict=True)]

    def dense(self) -> tuple[Array, Array] | None:
        """M and K as arrays, not to be modified, or None if they are distributed."""
        return None

    def matrices(self) -> tuple[Any, Any, Any] | None:
        """M, K and the Gram matrix, not to be modified, or None if they are distributed."""
        return None

    def with_matrices(self, mass: Any, stiffness: Any) -> "Pencil":
        """The pencil of other matrices, with this one's ordering if they have the same pattern."""
        raise NotImplementedError

    @property
    def factored(self) -> list[complex]:
        """The shifts at which a solve needs no new factorization. Ask within `with`."""
        return []

    @abstractmethod
    def multishift_solve(
        self, shifts: Array, block: Array, executor: Any, advance: Callable[[int], object]
    ) -> Array:
        """(K + σM)⁻¹ times one block for many shifts, keeping no factor.

        The result has shape (len(shifts), count, local_size). `advance` counts finished shifts.
        """

    @abstractmethod
    def factorization_seconds(self) -> float:
        """A rough cost of one complex shift among many, from the pattern alone."""

    def total(self, local: Array) -> Array:
        """The sum of a small array over all processes."""
        return local

    def largest(self, local: float) -> float:
        """The maximum of a number over all processes."""
        return local

    def max_norms(self, block: Array) -> Array:
        """The largest magnitude in each vector of a block, over all processes."""
        return np.abs(block).max(axis=1, initial=0.0)

    @abstractmethod
    def release(self) -> None:
        """Free the factors and threads, or leave them to the equation. The pencil stays usable."""

    def __enter__(self) -> "Pencil":
        self._depth += 1
        return self

    def __exit__(self, *exception: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.release()

    def inner_product(self, block: Array) -> Array:
        """The Gram matrix of the inner product times each vector."""
        return self.mass(block)

    def inner(self, left: Array, right: Array) -> Array:
        """The matrix of plain products leftᵢᴴ rightⱼ."""
        if left.dtype.kind == "c":
            return self.total((left @ right.conj().T).conj())
        return self.total(left @ right.T)

    def combine(self, factors: Array, block: Array) -> Array:
        """The combinations `factors @ block` of the vectors."""
        return factors @ block

    def norms(self, block: Array) -> Array:
        """The norm of each vector, in the inner product."""
        squares = np.einsum("ij,ij->i", block.conj(), self.inner_product(block)).real
        return np.sqrt(np.abs(self.total(squares)))
