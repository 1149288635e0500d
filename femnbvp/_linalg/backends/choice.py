"""Which back end solves a given problem."""

import reprlib
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.errors import InputError
from ..matrices import Matrices, on_one_pattern
from .banded import Banded
from .base import Backend, DirectBackend, SparseBackend
from .cost import Cost, estimate_cost
from .custom import Custom
from .dense import Dense
from .iterative import EXPECTED_SOLVES, Jacobi, JacobiForLargeShifts
from .mkl import load_mkl
from .multigrid import Multigrid, load_pyamg
from .pardiso import Pardiso
from .superlu import SuperLU

NAMES = ("superlu", "pardiso", "amg")
# Above this share of nonzero entries a matrix is treated as dense, however it is stored.
DENSE_SHARE = 0.15
# Up to this many diagonals beside the main one, the band is quicker than a general solver.
MAX_BANDWIDTH = 40
# A factorization this quick is not worth loading another library, or iterating, to avoid.
QUICK_SECONDS = 0.15
QUICK_MASS_SECONDS = 0.02


def check_linear_solver(linear_solver: Any) -> None:
    """Refuse what is neither a known name nor a callable."""
    named = isinstance(linear_solver, str) and linear_solver in NAMES
    if not (linear_solver is None or named or callable(linear_solver)):
        raise InputError(
            f"linear_solver must be one of {', '.join(map(repr, NAMES))}, None for the best one "
            "installed, or a function like scipy.sparse.linalg.splu that factorizes a matrix; "
            f"got {reprlib.repr(linear_solver)}."
        )
    if linear_solver == "amg":
        load_pyamg()
    elif linear_solver == "pardiso":
        load_mkl()


def choose_backend(
    mass: Any, stiffness: Any, hermitian: bool, linear_solver: Any, dimension: int | None
) -> Backend:
    """The back end that was asked for, or else the quickest one installed."""
    size = stiffness.shape[0]
    if linear_solver is None and max(map(_entries, (mass, stiffness))) > DENSE_SHARE * size**2:
        return Dense(Matrices(_dense(mass), _dense(stiffness), hermitian))
    given = on_one_pattern(mass, stiffness, hermitian)
    matrices = given.bandwidth_reduced()
    if (
        linear_solver is None
        and sum(side.max() for side in matrices.row_bandwidths()) <= MAX_BANDWIDTH
    ):
        return Banded(matrices)
    cost = estimate_cost(matrices, dimension)
    if callable(linear_solver):
        return Custom(given, cost, linear_solver)
    if linear_solver == "amg":
        return Multigrid(matrices, None)
    if linear_solver is not None:
        return (Pardiso if linear_solver == "pardiso" else SuperLU)(matrices, cost)
    return _quickest(matrices, cost)


def _quickest(matrices: Matrices, cost: Cost) -> Backend:
    """A chain of back ends, each of which gives way to the next when it fails or does not pay."""
    direct: DirectBackend = SuperLU(matrices, cost)
    if direct.timing()[0] < QUICK_SECONDS:
        return direct
    if installed("pypardiso"):
        direct = Pardiso(matrices, cost)
    fits = direct.fits()
    if fits and not cost.solid:
        return JacobiForLargeShifts(matrices, direct)
    multigrid = Multigrid(matrices, direct)
    if installed("pyamg") and (not fits or _run_seconds(multigrid) < _run_seconds(direct)):
        return Jacobi(matrices, multigrid)
    return Jacobi(matrices, direct)


def choose_mass_backend(backend: Backend) -> Backend:
    """A back end whose shift 0 solves with M, for the pencil that `backend` solves."""
    matrices = backend.matrices
    alone = Matrices(matrices.mass, matrices.mass, True, matrices.order)
    if isinstance(backend, Dense):
        return Dense(alone)
    if isinstance(backend, Banded):
        return Banded(alone)
    direct = SuperLU(alone, estimate_cost(alone, None))
    return direct if direct.timing()[0] < QUICK_MASS_SECONDS else Jacobi(alone, direct, solves=1)


def installed(package: str) -> bool:
    return find_spec(package) is not None


def _run_seconds(backend: SparseBackend) -> float:
    setup, each = backend.timing()
    return setup + EXPECTED_SOLVES * each


def _entries(matrix: Any) -> int:
    return int(matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix))


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
