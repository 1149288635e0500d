"""Which back end solves a given problem."""

import reprlib
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import InputError
from ..dissection import MeshTopology, postorder
from ..fronts import assembly_tree
from ..matrices import Matrices, as_dense, on_one_pattern
from ..ordering import LEAST_OPERATIONS, nested_dissection
from .base import Backend, Cost, DirectBackend, SparseBackend, estimate_cost
from .iterative import EXPECTED_SOLVES, Jacobi, JacobiForLargeShifts, Multigrid, load_pyamg
from .lapack import Banded, Dense
from .mkl import load_mkl
from .multifrontal import Multifrontal
from .pardiso import Pardiso
from .superlu import Custom, SuperLU

NAMES = ("superlu", "pardiso", "amg")
# The limits below mark where one solver overtakes another on the sizes of the benchmarks.
# Above this share of nonzero entries a matrix is treated as dense, however it is stored.
DENSE_SHARE = 0.15
# Up to this many diagonals beside the main one, the band is quicker than a general solver.
MAX_BANDWIDTH = 40
# A factorization this quick is not worth loading another library, or iterating, to avoid.
QUICK_SECONDS = 0.15
# With M alone iteration takes few steps, so it wins against a much quicker factorization.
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
    cells: MeshTopology | None,
) -> Backend:
    """The back end that was asked for, or else the quickest one installed."""
    if linear_solver is None and (_is_dense(mass) or _is_dense(stiffness)):
        return Dense(Matrices(as_dense(mass), as_dense(stiffness), hermitian))
    given = on_one_pattern(mass, stiffness, hermitian)
    band = _narrowest_band(given)
    if linear_solver is None and band.diagonals <= MAX_BANDWIDTH:
        return Banded(given.renumbered(band.order))
    cost = estimate_cost(given, band.mean_width, dimension)
    if linear_solver is None:
        return _quickest_sparse(given, band, cost, cells)
    if callable(linear_solver):
        return Custom(given, cost, linear_solver)
    if linear_solver == "amg":
        return Multigrid(given.renumbered(band.order), None)
    named = Pardiso if linear_solver == "pardiso" else SuperLU
    direct, _ = _in_best_order(named(given, cost), band, cells)
    return direct


class _Band(NamedTuple):
    """An order of the unknowns that keeps the entries near the diagonal, and how near."""

    order: Array
    diagonals: int  # beside the main one
    mean_width: float  # of the lower triangle's rows: about the unknowns on a cut through the mesh


def _narrowest_band(matrices: Matrices) -> _Band:
    order = matrices.narrow_order()
    below, above = matrices.row_bandwidths(order)
    return _Band(order, int(below.max() + above.max()), 1 + float(below.mean()))


def _is_dense(matrix: Any) -> bool:
    entries = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return bool(entries > DENSE_SHARE * matrix.shape[0] ** 2)


def _quickest_sparse(
    given: Matrices, band: _Band, cost: Cost, cells: MeshTopology | None
) -> SparseBackend:
    """The quickest chain of back ends, in which each gives way to a safer one."""
    worth_loading = not _is_quick(given, cost) and installed("pypardiso")
    direct = Pardiso(given, cost) if worth_loading else SuperLU(given, cost)
    if _multigrid_pays(direct):
        matrices = given.renumbered(band.order)
        return Jacobi(matrices, Multigrid(matrices, direct.on(matrices)))
    ordered, parts = _in_best_order(direct, band, cells)
    if parts is not None and _worth_fronts(ordered):
        ordered = Multifrontal(ordered, assembly_tree(ordered.matrices.stiffness, parts))
    return _with_iteration_first(ordered)


def _in_best_order(
    direct: DirectBackend, band: _Band, cells: MeshTopology | None
) -> tuple[DirectBackend, Array | None]:
    """The back end on renumbered matrices, and each new unknown's part if they were dissected."""
    given = direct.matrices
    if _worth_dissecting(direct, cells):
        topology = cells or MeshTopology.of_graph(given.stiffness)
        parts = nested_dissection(given.stiffness, topology, band.mean_width)
        if parts is not None:
            order = postorder(parts)
            return direct.on(given.renumbered(order, reduces_fill=True)), parts[order]
    return direct.on(given.renumbered(band.order)), None


def _is_quick(matrices: Matrices, cost: Cost) -> bool:
    setup, _ = SuperLU(matrices, cost).timing()
    return setup < QUICK_SECONDS


def _multigrid_pays(direct: DirectBackend) -> bool:
    if _is_quick(direct.matrices, direct.cost) or not installed("pyamg"):
        return False
    if not direct.fits():
        return True
    multigrid = Multigrid(direct.matrices, direct)
    return direct.cost.solid and _seconds_per_shift(multigrid) < _seconds_per_shift(direct)


def _seconds_per_shift(backend: SparseBackend) -> float:
    setup, per_solve = backend.timing()
    return setup + EXPECTED_SOLVES * per_solve


def _with_iteration_first(direct: DirectBackend) -> SparseBackend:
    """Jacobi iteration, which gives way to `direct` when it fails or does not pay."""
    if _is_quick(direct.matrices, direct.cost):
        return direct
    if direct.fits() and not direct.cost.solid:
        return JacobiForLargeShifts(direct.matrices, direct)
    return Jacobi(direct.matrices, direct)


def _worth_dissecting(direct: DirectBackend, cells: MeshTopology | None) -> bool:
    if direct.cost.operations < LEAST_OPERATIONS:
        return False
    if direct.cost.solid:
        return isinstance(direct, SuperLU)  # PARDISO's own dissection fills less.
    return cells is not None  # In 2D a dissection without coordinates gains nothing.


def _worth_fronts(direct: DirectBackend) -> bool:
    large = direct.cost.operations >= FRONTAL_OPERATIONS
    return large and isinstance(direct, SuperLU) and Multifrontal.takes(direct.matrices)


def choose_mass_backend(backend: Backend, dimension: int | None) -> Backend:
    """A back end whose shift 0 solves with M, for the pencil that `backend` solves."""
    matrices = backend.matrices
    alone = Matrices(matrices.mass, matrices.mass, True, matrices.renumbering)
    if isinstance(backend, Dense | Banded):
        return backend.on(alone)
    return _sparse_mass_backend(alone, dimension or 0)


def mesh_mass_backend(mass: Any, dimension: int) -> Backend:
    """A back end for M on a 2D or 3D mesh, which does not wait for the analysis of the pencil."""
    return _sparse_mass_backend(on_one_pattern(mass, mass, True), dimension)


def _sparse_mass_backend(alone: Matrices, dimension: int) -> Backend:
    if dimension > 1:
        # A cut through a compact body of n unknowns meets about n^(1 − 1/d) of them.
        cost = estimate_cost(alone, alone.size ** (1 - 1 / dimension), dimension)
    else:
        cost = estimate_cost(alone, _narrowest_band(alone).mean_width, None)
    direct = SuperLU(alone, cost)
    setup, _ = direct.timing()
    return direct if setup < QUICK_MASS_SECONDS else Jacobi(alone, direct, solves=1)


def installed(package: str) -> bool:
    return find_spec(package) is not None
