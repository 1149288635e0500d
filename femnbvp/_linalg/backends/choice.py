"""Which back end solves a given problem."""

import reprlib
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.errors import InputError
from ..dissection import Cells, postorder
from ..fronts import assembly_tree
from ..matrices import Matrices, as_dense, on_one_pattern
from ..ordering import LEAST_OPERATIONS, nested_dissection
from .banded import Banded
from .base import Backend, DirectBackend, SparseBackend
from .cholesky import BandCholesky
from .cost import Cost, estimate_cost
from .custom import Custom
from .dense import Dense
from .iterative import EXPECTED_SOLVES, Jacobi, JacobiForLargeShifts
from .mkl import load_mkl
from .multifrontal import Multifrontal
from .multigrid import Multigrid, load_pyamg
from .pardiso import Pardiso
from .superlu import SuperLU

NAMES = ("superlu", "pardiso", "amg")
# All tuned, on the sizes of benchmarks/run.py.
# Above this share of nonzero entries a matrix is treated as dense, however it is stored.
DENSE_SHARE = 0.15
# Up to this many diagonals beside the main one, the band is quicker than a general solver.
MAX_BANDWIDTH = 40
# So is a symmetric band with at most so many entries, and so many times those of SuperLU.
BAND_ENTRIES, BAND_EXCESS = 2e6, 2.5
# A factorization this quick is not worth loading another library, or iterating, to avoid.
QUICK_SECONDS = 0.15
QUICK_MASS_SECONDS = 0.002
# From so many operations on, dense fronts are quicker than SuperLU, though not than PARDISO.
FRONTAL_OPERATIONS = 6e8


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
    mass: Any,
    stiffness: Any,
    hermitian: bool,
    linear_solver: Any,
    dimension: int | None,
    cells: Cells | None,
) -> Backend:
    """The back end that was asked for, or else the quickest one installed."""
    size = stiffness.shape[0]
    if linear_solver is None and max(map(_entries, (mass, stiffness))) > DENSE_SHARE * size**2:
        return Dense(Matrices(as_dense(mass), as_dense(stiffness), hermitian))
    given = on_one_pattern(mass, stiffness, hermitian)
    narrow = given.narrow_order()
    below, above = given.row_bandwidths(narrow)
    band = size * int(below.max())
    small = linear_solver is None and hermitian and given.real and band <= BAND_ENTRIES
    if linear_solver is None and below.max() + above.max() <= MAX_BANDWIDTH:
        banded = Banded(given.renumbered(narrow))
        return BandCholesky(banded) if small else banded
    cut = 1 + float(below.mean())
    cost = estimate_cost(given, cut, dimension)
    if callable(linear_solver):
        return Custom(given, cost, linear_solver)
    if linear_solver == "amg":
        return Multigrid(given.renumbered(narrow), None)
    if linear_solver is None:
        direct = _best_direct(given, cost)
    else:
        direct = (Pardiso if linear_solver == "pardiso" else SuperLU)(given, cost)
    if small and band <= BAND_EXCESS * SuperLU(given, cost).factor_entries():
        return BandCholesky(_after_iteration(direct.on(given.renumbered(narrow))))
    if linear_solver is None and _multigrid_pays(direct):
        matrices = given.renumbered(narrow)
        return Jacobi(matrices, Multigrid(matrices, direct.on(matrices)))
    parts = None
    if _worth_dissecting(direct, cells):
        parts = nested_dissection(given.stiffness, cells or Cells.of_graph(given.stiffness), cut)
    order = narrow if parts is None else postorder(parts)
    direct = direct.on(given.renumbered(order, reduces_fill=parts is not None))
    if linear_solver is not None:
        return direct
    if parts is not None and _worth_fronts(direct):
        direct = Multifrontal(direct, assembly_tree(direct.matrices.stiffness, parts[order]))
    return _after_iteration(direct)


def _quick(matrices: Matrices, cost: Cost) -> bool:
    return SuperLU(matrices, cost).timing()[0] < QUICK_SECONDS


def _best_direct(matrices: Matrices, cost: Cost) -> DirectBackend:
    worth_loading = not _quick(matrices, cost) and installed("pypardiso")
    return (Pardiso if worth_loading else SuperLU)(matrices, cost)


def _multigrid_pays(direct: DirectBackend) -> bool:
    if _quick(direct.matrices, direct.cost) or not installed("pyamg"):
        return False
    if not direct.fits():
        return True
    multigrid = Multigrid(direct.matrices, direct)
    return direct.cost.solid and _run_seconds(multigrid) < _run_seconds(direct)


def _after_iteration(direct: DirectBackend) -> SparseBackend:
    """Jacobi iteration, which gives way to `direct` when it fails or does not pay."""
    if _quick(direct.matrices, direct.cost):
        return direct
    plane = direct.fits() and not direct.cost.solid
    return (JacobiForLargeShifts if plane else Jacobi)(direct.matrices, direct)


def _worth_dissecting(direct: DirectBackend, cells: Cells | None) -> bool:
    if direct.cost.operations < LEAST_OPERATIONS:
        return False
    # In 3D PARDISO's own dissection fills less, and in 2D one without coordinates gains nothing.
    return isinstance(direct, SuperLU) if direct.cost.solid else cells is not None


def _worth_fronts(direct: DirectBackend) -> bool:
    large = direct.cost.operations >= FRONTAL_OPERATIONS
    return large and isinstance(direct, SuperLU) and Multifrontal.takes(direct.matrices)


def choose_mass_backend(backend: Backend, dimension: int | None) -> Backend:
    """A back end whose shift 0 solves with M, for the pencil that `backend` solves."""
    matrices = backend.matrices
    alone = Matrices(matrices.mass, matrices.mass, True, matrices.renumbering)
    if isinstance(backend, Dense | Banded | BandCholesky):
        return backend.on(alone)
    if dimension and dimension > 1:
        return _for_mesh_mass(alone, dimension)
    cut = 1 + float(alone.row_bandwidths(alone.narrow_order())[0].mean())
    return _for_mass(alone, estimate_cost(alone, cut, None))


def mesh_mass_backend(mass: Any, dimension: int) -> Backend:
    """The same for a large mesh, without waiting for the analysis of the pencil."""
    return _for_mesh_mass(on_one_pattern(mass, mass, True), dimension)


def _for_mesh_mass(alone: Matrices, dimension: int) -> Backend:
    return _for_mass(alone, estimate_cost(alone, alone.size ** (1 - 1 / dimension), dimension))


def _for_mass(alone: Matrices, cost: Cost) -> Backend:
    direct = SuperLU(alone, cost)
    return direct if direct.timing()[0] < QUICK_MASS_SECONDS else Jacobi(alone, direct, solves=1)


def installed(package: str) -> bool:
    return find_spec(package) is not None


def _run_seconds(backend: SparseBackend) -> float:
    setup, each = backend.timing()
    return setup + EXPECTED_SOLVES * each


def _entries(matrix: Any) -> int:
    return int(matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix))
