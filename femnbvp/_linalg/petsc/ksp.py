"""PETSc's solvers, which the options with the prefix `femnbvp_` can change."""

import reprlib
from typing import Any

from scipy import sparse

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..backends.base import Backend, BreakdownError, Factor, ZeroPivotError
from .matrices import DistributedCsr, DistributedMatrices, petsc

PREFIX = "femnbvp_"
MAX_STEPS = 1000  # tuned: far more than multigrid needs, and a failure is still prompt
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
        self._package, self._prefix = package, prefix

    def factor(self, shift: complex) -> Factor:
        # A real PETSc takes each complex entry as a 2×2 block, and a vector as (re, im) pairs.
        paired = self.matrices.real and bool(shift.imag)
        rows, approximation = self._paired(shift) if paired else (self.matrices.shifted(shift),) * 2
        solver = self._solver(rows, approximation, paired)

        def solve_one(load: Any, solution: Any) -> None:
            solver.solve(load, solution)
            if (reason := solver.getConvergedReason()) < 0:
                factors = _mumps_factors(solver)
                if factors is not None and factors.getMumpsInfog(1) in MUMPS_SINGULAR:
                    raise ZeroPivotError
                names = [
                    name for name, code in vars(solver.ConvergedReason).items() if code == reason
                ]
                raise BreakdownError(f"it stopped with {names[0] if names else reason}")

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
        mass, stiffness = self.matrices.mass, self.matrices.stiffness
        same, turn = sparse.identity(2), sparse.csr_matrix([[0.0, -1.0], [1.0, 0.0]])
        real = sparse.kron(stiffness.local + shift.real * mass.local, same, "csr")
        rows = mass.like(real + shift.imag * sparse.kron(mass.local, turn, "csr"))
        if self._package == "mumps":
            return rows, rows
        return rows, mass.like(real + abs(shift.imag) * sparse.kron(mass.local, same, "csr"))

    def _solver(self, rows: DistributedCsr, approximation: DistributedCsr, paired: bool) -> Any:
        solver = petsc().KSP().create(rows.comm)
        solver.setOptionsPrefix(self._prefix)
        solver.setOperators(rows.mat, approximation.mat)
        if self._package != "mumps":
            solver.setType("gmres")
            solver.pc.setType(self._package)
            solver.setTolerances(atol=0, max_it=MAX_STEPS)
        else:
            symmetric = self.matrices.hermitian and self.matrices.real and not paired
            solver.setType("preonly")
            solver.pc.setType("cholesky" if symmetric else "lu")
            solver.pc.setFactorSolverType(self._package)
        solver.setFromOptions()
        if (factors := _mumps_factors(solver)) is not None:
            factors.setMumpsIcntl(MUMPS_WORKSPACE, 100)
        return solver

    def seconds(self) -> float:
        # The same on any number of processes, so that they all choose the same method.
        return float(2e-3 + 3e-7 * self.matrices.size**1.4)


def _mumps_factors(solver: Any) -> Any:
    """The factor matrix if MUMPS makes it, and otherwise None."""
    if solver.pc.getType() not in ("lu", "cholesky") or solver.pc.getFactorSolverType() != "mumps":
        return None
    solver.pc.setFactorSetUpSolverType()
    return solver.pc.getFactorMatrix()
