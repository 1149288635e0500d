"""A pencil on distributed PETSc matrices."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..factor_cache import FactorCache
from ..matrices import magnitudes
from ..pencil import Pencil
from ..shifted import BACKWARD_ERROR, ShiftedSystem, empty_solutions
from .ksp import PREFIX, Ksp, choose_package
from .matrices import DistributedCsr, DistributedMatrices, petsc


class PetscPencil(Pencil):
    """Each process holds its own rows, and solves one shift after another with the others."""

    def __init__(self, mass: DistributedCsr, stiffness: DistributedCsr, linear_solver: Any) -> None:
        self._mass, self._stiffness, self._comm = mass, stiffness, stiffness.comm
        self.size, self.local_size = stiffness.shape[0], stiffness.count
        self.offset, self.dtype = stiffness.offset, stiffness.dtype
        self.hermitian = stiffness.hermitian
        package = choose_package(linear_solver)
        self._backend = Ksp(DistributedMatrices(mass, stiffness, self.hermitian), package)
        self._cache = FactorCache(self._backend)
        self._mass_system: ShiftedSystem | None = None

    def mass(self, block: Array) -> Array:
        return self._mass.times(block)

    def stiffness(self, block: Array) -> Array:
        return self._stiffness.times(block)

    def solve_mass(self, block: Array) -> Array:
        if self._mass_system is None:
            alone = DistributedMatrices(self._mass, self._mass, True)
            self._mass_system = ShiftedSystem(Ksp(alone, "jacobi", PREFIX + "mass_"), 0.0)
        return self._mass_system.solve(block, 0.0)

    def row_scales(self) -> tuple[Array, Array]:
        return self._row_scales

    @cached_property
    def _row_scales(self) -> tuple[Array, Array]:
        diagonal = self._mass.diagonal().real
        units = np.sqrt(diagonal)
        sizes = self._stiffness.like(magnitudes(self._stiffness.local).astype(self.dtype))
        return diagonal, units * sizes.times(1 / units[None])[0].real

    def solve(
        self,
        shifts: Sequence[complex],
        blocks: Sequence[Array],
        accuracy: float = 1e-12,
        adjoint: bool = False,
    ) -> list[Array]:
        if adjoint and not self.hermitian:
            raise InputError("Adjoint solves with PETSc matrices need a symmetric operator.")
        before = self._cache.factorizations
        shifts = [shift.conjugate() for shift in shifts] if adjoint else shifts
        solve = partial(ShiftedSystem.solve, accuracy=accuracy)
        solutions = self._cache.map(shifts, [partial(solve, block=block) for block in blocks])
        self.factorizations += self._cache.factorizations - before
        self.solves += sum(map(len, blocks))
        return solutions

    def multishift_solve(
        self, shifts: Array, block: Array, executor: Any, advance: Callable[[int], object]
    ) -> Array:
        if executor is not None:
            raise InputError(
                "PETSc matrices cannot be sent to an executor, since all MPI processes share each "
                "solve. Leave executor out."
            )
        solutions = empty_solutions(self._backend, shifts, block)
        for number, shift in enumerate(shifts):
            solutions[number] = ShiftedSystem(self._backend, shift).solve(block, BACKWARD_ERROR)
            self._collect()
            advance(1)
        self.factorizations += len(shifts)
        self.solves += len(shifts) * len(block)
        return solutions

    def factorization_seconds(self) -> float:
        return self._backend.seconds()

    def total(self, local: Array) -> Array:
        # Summed once and sent to all, so that all get the same bits and decide alike.
        return np.asarray(self._comm.bcast(self._comm.reduce(local)))

    def largest(self, local: float) -> float:
        return float(self._comm.allreduce(local, np.maximum))

    def max_norms(self, block: Array) -> Array:
        return np.asarray(self._comm.allreduce(super().max_norms(block), np.maximum))

    def release(self) -> None:
        self._cache.keep_latest(0)
        self._mass_system = None
        self._collect()

    def __exit__(self, *exception: object) -> None:
        # After an error of this process alone, the others would never join a collective call.
        if exception[0] is None:
            super().__exit__(*exception)
        else:
            self._depth -= 1

    def _collect(self) -> None:
        """Since version 3.18 PETSc frees a dropped parallel object only when all ask together."""
        if hasattr(petsc(), "garbage_cleanup"):
            petsc().garbage_cleanup(self._stiffness.mat.comm)
