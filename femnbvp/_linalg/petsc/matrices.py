"""Matrices whose rows are spread over MPI processes, as PETSc spreads them."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array, finite_array
from ..._base.errors import InputError
from ..._numerics.sequences import fixed_noise
from ..matrices import ASSEMBLY_ROUNDING, Matrices, entry_rows, magnitudes


def is_petsc(value: Any) -> bool:
    """Whether `value` is a petsc4py object, found without importing PETSc."""
    return any(kind.__module__.startswith("petsc4py") for kind in type(value).__mro__)


def petsc() -> Any:
    from petsc4py import PETSc

    return PETSc


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Raise one process's `InputError` in all of them, or the others would wait for ever."""
    message = None
    try:
        yield
    except InputError as error:
        message = str(error) + (f" (On rank {comm.rank}.)" if comm.size > 1 else "")
    for reported in comm.allgather(message):
        if reported:
            raise InputError(reported)


class DistributedCsr:
    """This process's rows of a square matrix, as CSR with global column numbers."""

    def __init__(self, local: Any, comm: Any) -> None:
        self.local = local
        self.comm = comm
        self.dtype = local.dtype
        self.count = local.shape[0]  # the rows that this process holds
        self.shape = (local.shape[1],) * 2

    @cached_property
    def offset(self) -> int:
        return int(self.mat.getOwnershipRange()[0])

    @cached_property
    def mat(self) -> Any:
        """The matrix as a PETSc Mat, which all processes must ask for together."""
        local = self.local.sorted_indices()
        starts = local.indptr.astype(petsc().IntType)
        columns = local.indices.astype(petsc().IntType)
        values = local.data.astype(petsc().ScalarType)
        sizes = (self.count, self.shape[0])
        return (
            petsc().Mat().createAIJ((sizes, sizes), csr=(starts, columns, values), comm=self.comm)
        )

    def like(self, local: Any) -> DistributedCsr:
        """A matrix on the same processes, of which this process holds the rows `local`."""
        return DistributedCsr(sparse.csr_matrix(local), self.comm)

    def identity(self) -> DistributedCsr:
        return self.like(sparse.eye(*self.local.shape, k=self.offset, dtype=self.dtype))

    def diagonal(self) -> Array:
        return np.array(self.mat.getDiagonal().array_r)

    @cached_property
    def sums(self) -> Array:
        """The sum of the magnitudes along each row."""
        rows = entry_rows(self.local)
        return np.bincount(rows, np.abs(self.local.data), self.count).astype(float)

    def times(self, block: Array) -> Array:
        """The matrix times each row of `block`."""
        if np.iscomplexobj(block) and self.dtype.kind != "c":
            return self.times(block.real) + 1j * self.times(block.imag)
        return self.apply(self.mat.mult, block)

    def apply(self, operation: Callable[[Any, Any], object], block: Array) -> Array:
        """The results of a PETSc `operation(given, result)` on each row of `block`."""
        given, result = self._vectors
        results = np.empty(block.shape, self.dtype)
        for number, row in enumerate(block):
            given.setArray(row)
            operation(given, result)
            results[number] = result.array_r
        return results

    @cached_property
    def _vectors(self) -> Any:
        return self.mat.createVecs()

    @cached_property
    def hermitian(self) -> bool:
        probe = fixed_noise(self.count, self.offset)[None]
        difference = self.times(probe) - self.apply(self.mat.multTranspose, probe).conj()
        return not self.anywhere((np.abs(difference) > ASSEMBLY_ROUNDING * self.sums).any())

    def anywhere(self, here: object) -> bool:
        """Whether something is true in any process."""
        return bool(self.comm.allreduce(int(bool(here))))

    def local_part(self, value: Any, name: str) -> Array:
        """This process's entries of a user's vector: a PETSc Vec, an array of them, or a number."""
        with together(self.comm):
            vector = finite_array(value.array_r if isinstance(value, petsc().Vec) else value, name)
            if vector.shape not in ((), (self.count,)):
                raise InputError(
                    f"{name} must have the {self.count} entries of this process's rows of A, "
                    f"without ghosts; got shape {vector.shape}. Make it with A.createVecLeft()."
                )
        dtype = complex if self.anywhere(np.iscomplexobj(vector)) else float
        return np.full(self.count, vector, dtype)


class DistributedMatrices(Matrices):
    """`Matrices` made of two `DistributedCsr`, for vectors of which each process holds a part."""

    def row_sizes(self, shifts: Any) -> Array:
        return np.asarray(self.stiffness.sums + abs(shifts) * self.mass.sums)

    def shifted(self, shift: complex) -> Any:
        return self.mass.like(self.stiffness.local + shift * self.mass.local)

    def product(self, shift: complex) -> Callable[[Array], Array]:
        return lambda block: self.stiffness.times(block) + shift * self.mass.times(block)

    def term_sizes(self, shift: complex, block: Array) -> Array:
        terms = magnitudes(self.stiffness.local) + abs(shift) * magnitudes(self.mass.local)
        return np.asarray(self.mass.like(terms.astype(self.mass.dtype)).times(np.abs(block)))

    def peaks(self, block: Array) -> Array:
        return np.asarray(self.mass.comm.allreduce(super().peaks(block), np.maximum))


def distributed_matrices(A: Any, M: Any) -> tuple[DistributedCsr, DistributedCsr]:
    """Checked copies of M and K = −A, from a user's PETSc matrices. M = None is the identity."""
    operator = _rows(A, "A")
    mass = operator.identity() if M is None else _rows(M, "M")
    with together(operator.comm):
        if (mass.shape, mass.count) != (operator.shape, operator.count):
            raise InputError(
                f"M must have the size and the row distribution of A, {operator.count} of "
                f"{operator.shape[0]} rows here; got {mass.count} of {mass.shape[0]}."
            )
    # These two take all processes, so they must come before a check that only some may fail.
    hermitian = mass.hermitian
    diagonal = mass.diagonal()
    with together(operator.comm):
        if not hermitian or (diagonal.real <= 0).any():
            fault = "has a diagonal entry ≤ 0" if hermitian else "is not symmetric"
            raise InputError(
                f"A PETSc M must be symmetric and positive definite; this one {fault}. For a "
                "Dirichlet dof, zero its row and its column, and put 1 on the diagonal."
            )
    return mass, operator.like(-operator.local)


def _rows(matrix: Any, name: str) -> DistributedCsr:
    if not isinstance(matrix, petsc().Mat) or not (matrix.handle and matrix.isAssembled()):
        raise InputError(
            f"With PETSc, A and M must both be assembled PETSc matrices; {name} is "
            f"{reprlib.repr(matrix)}. Make it a Mat, and call its assemble()."
        )
    comm = matrix.comm.tompi4py()
    rows, columns = matrix.getSizes()
    with together(comm):
        if rows != columns or not rows[1]:
            raise InputError(
                f"{name} must be square and not empty, with rows and columns distributed alike; "
                f"got (local, global) sizes {rows} and {columns}."
            )
    try:
        starts, indices, values = matrix.convert("aij", petsc().Mat()).getValuesCSR()
    except petsc().Error:
        raise InputError(
            f"{name} must hold its entries, since it is factorized; got a PETSc matrix of type "
            f"{matrix.getType()!r}. Assemble it as 'aij'."
        ) from None
    with together(comm):
        values = finite_array(values, f"{name}'s stored values")
    return DistributedCsr(sparse.csr_matrix((values, indices, starts), shape=rows), comm)
