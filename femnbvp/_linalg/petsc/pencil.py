"""A pencil on distributed matrices, and PETSc's solvers for it.

PETSc's options with the prefix `femnbvp_` can change the solvers.
"""

import reprlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..backends.base import Backend, BreakdownError, Factor, ZeroPivotError
from ..factor_cache import FactorCache
from ..matrices import magnitudes
from ..pencil import Pencil
from ..shifted import BACKWARD_ERROR, ShiftedSystem, empty_solutions
from .matrices import DistributedCsr, DistributedMatrices, petsc

PREFIX = "femnbvp_"
# For each linear_solver, the packages that can serve it, best first. PETSc always has gamg.
PACKAGES = {None: ("mumps", "hypre"), "amg": ("hypre",)}
# From the MUMPS manual: the values of INFOG(1) for a singular matrix, and the ICNTL that holds
# the percentage of spare workspace, of which pivoting can need more than the default.
MUMPS_SINGULAR = -6, -10
MUMPS_WORKSPACE = 14


def choose_package(linear_solver: Any) -> str:
    """The package of this PETSc build that stands for `linear_solver`."""
    if not isinstance(linear_solver, str | None) or linear_solver not in PACKAGES:
        raise InputError(
            'With PETSc matrices, linear_solver must be "amg" or None; got '
            f"{reprlib.repr(linear_solver)}. Choose any other solver by PETSc's options, such as "
            f"-{PREFIX}pc_type."
        )
    return next(filter(petsc().Sys.hasExternalPackage, PACKAGES[linear_solver]), "gamg")


class Ksp(Backend):
    """A factorization, or GMRES with a preconditioner. Every process makes the same calls."""

    exact = False  # the options may turn any solver into an iteration

    def __init__(self, matrices: DistributedMatrices, package: str, prefix: str = PREFIX) -> None:
        super().__init__(matrices)
        self.name = f"PETSc's solver (options -{prefix}…)"
        self._package = package
        self._prefix = prefix

    def factor(self, shift: complex) -> Factor:
        # A real PETSc takes each complex entry as a 2×2 block, and a vector as (re, im) pairs.
        paired = self.matrices.real and bool(shift.imag)
        if paired:
            rows, approximation = self._paired(shift)
        else:
            rows = approximation = self.matrices.shifted(shift)
        solver = self._solver(rows, approximation, paired)

        def solve_one(load: Any, solution: Any) -> None:
            solver.solve(load, solution)
            _raise_if_failed(solver)

        # The user's tolerance holds for each pass, and the caller refines to `accuracy`.
        has_tolerance = petsc().Options(self._prefix).hasName("ksp_rtol")

        def solve(block: Array, accuracy: float) -> Array:
            if not has_tolerance:
                solver.setTolerances(rtol=max(accuracy / 4, 100 * EPS))
            if paired:
                return rows.apply(solve_one, block.view(float)).view(complex)
            return rows.apply(solve_one, block)

        return solve

    def _paired(self, shift: complex) -> tuple[DistributedCsr, DistributedCsr]:
        """The real form of K + σM, and the matrix from which to make its preconditioner."""
        mass = self.matrices.mass
        stiffness = self.matrices.stiffness
        # These two blocks stand for the numbers 1 and i.
        one = sparse.identity(2)
        i = sparse.csr_matrix([[0.0, -1.0], [1.0, 0.0]])
        real_part = sparse.kron(stiffness.local + shift.real * mass.local, one, "csr")
        rows = mass.like(real_part + shift.imag * sparse.kron(mass.local, i, "csr"))
        if self._package == "mumps":
            return rows, rows
        # Multigrid works well on K + (Re σ + |Im σ|) M, which is near enough to precondition.
        definite = real_part + abs(shift.imag) * sparse.kron(mass.local, one, "csr")
        return rows, mass.like(definite)

    def _solver(self, rows: DistributedCsr, approximation: DistributedCsr, paired: bool) -> Any:
        solver = petsc().KSP().create(rows.comm)
        solver.setOptionsPrefix(self._prefix)
        solver.setOperators(rows.mat, approximation.mat)
        if self._package != "mumps":
            solver.setType("gmres")
            solver.pc.setType(self._package)
            # Multigrid needs far fewer steps, and a failure is still prompt.
            solver.setTolerances(atol=0, max_it=1000)
        else:
            symmetric = self.matrices.hermitian and self.matrices.real and not paired
            solver.setType("preonly")
            solver.pc.setType("cholesky" if symmetric else "lu")
            solver.pc.setFactorSolverType(self._package)
        solver.setFromOptions()
        factors = _mumps_factors(solver)
        if factors is not None:
            factors.setMumpsIcntl(MUMPS_WORKSPACE, 100)
        return solver

    def seconds(self) -> float:
        # The estimate ignores the number of processes, so that the choice of method does too.
        return float(2e-3 + 3e-7 * self.matrices.size**1.4)


def _raise_if_failed(solver: Any) -> None:
    reason = solver.getConvergedReason()
    if reason >= 0:
        return
    factors = _mumps_factors(solver)
    if factors is not None and factors.getMumpsInfog(1) in MUMPS_SINGULAR:
        raise ZeroPivotError
    names = (name for name, code in vars(solver.ConvergedReason).items() if code == reason)
    raise BreakdownError(f"it stopped with {next(names, reason)}")


def _mumps_factors(solver: Any) -> Any:
    """The factor matrix if MUMPS makes it, and otherwise None."""
    if solver.pc.getType() not in ("lu", "cholesky") or solver.pc.getFactorSolverType() != "mumps":
        return None
    solver.pc.setFactorSetUpSolverType()
    return solver.pc.getFactorMatrix()


class PetscPencil(Pencil):
    """Each process holds its own rows, and solves one shift after another with the others."""

    def __init__(self, mass: DistributedCsr, stiffness: DistributedCsr, linear_solver: Any) -> None:
        self._mass = mass
        self._stiffness = stiffness
        self._comm = stiffness.comm
        self.size = stiffness.shape[0]
        self.local_size = stiffness.count
        self.offset = stiffness.offset
        self.dtype = stiffness.dtype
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
        # One process sums and sends the result, so that all get the same bits and decide alike.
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
