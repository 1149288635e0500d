"""The back ends for banded and for dense matrices, and the LU factors of LAPACK behind them."""

import ctypes
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import cython_lapack, get_lapack_funcs

from ..._base.checks import Array
from ..matrices import Matrices, entry_rows
from .base import Backend, Factor, TwoWayFactor, ZeroPivotError


def c_arguments(*arguments: Any, integer: Any = ctypes.c_int32) -> list[Any]:
    """Integers and arrays by reference, as Fortran takes them. Each keeps its array alive."""
    return [
        ctypes.byref(integer(a)) if isinstance(a, int) else a.ctypes.data_as(ctypes.c_void_p)
        for a in arguments
    ]


@cache
def _routine(name: str) -> Any:
    """One of SciPy's LAPACK routines as a C function, which lets other threads run."""
    capsule = cython_lapack.__pyx_capi__[name]
    name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name_of = name_type(("PyCapsule_GetName", ctypes.pythonapi))
    address_of = address_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None)(address_of(capsule, name_of(capsule)))


@cache
def _integer() -> Any:
    """The C type of the integers that SciPy's LAPACK takes, which depends on its build."""
    version = np.full((3, 2), -1, np.int32)
    _routine("ilaver")(*c_arguments(*version))
    # A routine with integers of 64 bits overwrites both halves of each number.
    return ctypes.c_int32 if version[0, 1] == -1 else ctypes.c_int64


def banded_lu(band: Array, below: int, above: int) -> tuple[Callable[..., Array], bool]:
    """Factorize in place. Return the solver for the rows of a block, and whether a pivot is zero.

    `band` is C-contiguous and holds entry (i, j) at [j, below + above + i − j].
    """
    size, width = band.shape
    prefix = "z" if band.dtype.kind == "c" else "d"
    integer = _integer()
    converted = partial(c_arguments, integer=integer)
    pivots = np.empty(size, integer)
    info = np.zeros(1, integer)
    _routine(prefix + "gbtrf")(*converted(size, size, below, above, band, width, pivots, info))

    routine = _routine(prefix + "gbtrs")
    # These arguments are converted only once, since that takes longer than a small solve.
    sizes = converted(size, below, above)
    factors = converted(band, width, pivots)
    stride_and_status = converted(size, np.zeros(1, integer))

    def solve(block: Array, adjoint: bool = False) -> Array:
        rows = np.array(block, band.dtype, order="C")
        count = ctypes.byref(integer(len(rows)))
        address = ctypes.c_void_p(rows.ctypes.data)
        routine(b"C" if adjoint else b"N", *sizes, count, *factors, address, *stride_and_status)
        return rows

    return solve, bool(info[0])


def dense_lu(matrix: Array) -> tuple[Callable[..., Array], bool]:
    """Factorize a matrix in Fortran's order in place. The results are as for `banded_lu`."""
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, info = getrf(matrix, overwrite_a=True)

    def solve(block: Array, adjoint: bool = False) -> Array:
        # SciPy renumbers the pivots in place during the call, so each thread needs its own.
        return getrs(factors, pivots.copy(), block.T, 2 if adjoint else 0)[0].T

    return solve, bool(info)


def _with_scaled_rows(solve: Callable[..., Array], sizes: Array) -> Factor:
    """The factor of a matrix, from the solver for that matrix with its rows divided by `sizes`."""

    def solve_unscaled(block: Array, adjoint: bool) -> Array:
        if adjoint:
            return solve(block, adjoint=True) / sizes
        return solve(block / sizes)

    return TwoWayFactor(solve_unscaled)


class Banded(Backend):
    """Gaussian elimination within a narrow band, such as that of a 1D mesh."""

    name = "Banded LAPACK"

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        pattern = matrices.stiffness
        self._rows = entry_rows(pattern)
        offsets = self._rows - pattern.indices
        self._below = int(offsets.max())
        self._above = -int(offsets.min())
        # The layout is LAPACK's, transposed, with room for the fill that row exchanges cause.
        diagonal = self._below + self._above
        self._width = diagonal + self._below + 1
        self._places = pattern.indices * np.intp(self._width) + (diagonal + offsets)

    def _band(self, values: Array) -> Array:
        band = np.zeros((self.matrices.size, self._width), values.dtype)
        band.ravel()[self._places] = values
        return band

    def factor(self, shift: complex) -> Factor:
        sizes = self.matrices.row_sizes(shift)
        band = self._band(self.matrices.shifted(shift).data / sizes[self._rows])
        solve, singular = banded_lu(band, self._below, self._above)
        if singular:
            raise ZeroPivotError
        return _with_scaled_rows(solve, sizes)

    def on(self, matrices: Matrices) -> Backend:
        return Banded(matrices)

    def solve_all(self, shifts: Array, block: Array) -> Array | None:
        """All shifts as the diagonal blocks of one long band."""
        # For a large matrix, the overhead of a call for each shift does not count.
        if self.matrices.size > 4000:
            return None
        bands = np.multiply.outer(shifts.astype(complex), self._band(self.matrices.mass.data))
        bands += self._band(self.matrices.stiffness.data)
        solve, _ = banded_lu(bands.reshape(-1, self._width), self._below, self._above)
        solutions = solve(np.tile(block, len(shifts)))
        return solutions.reshape(len(block), len(shifts), -1).swapaxes(0, 1)

    def seconds(self) -> float:
        per_row = 2e-7 + 2e-9 * self._below * (self._below + self._above)
        return 2e-6 + self.matrices.size * per_row


class Dense(Backend):
    """Gaussian elimination at each shift."""

    name = "LAPACK"
    most_threads = 1  # BLAS has threads of its own.

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        self._schur: Schur | None = None
        self._shifts_so_far = 0

    def factor(self, shift: complex) -> Factor:
        sizes = self.matrices.row_sizes(shift)
        matrix = np.asfortranarray(self.matrices.shifted(shift) / sizes[:, None])
        solve, singular = dense_lu(matrix)
        if singular:
            raise ZeroPivotError
        return _with_scaled_rows(solve, sizes)

    def on(self, matrices: Matrices) -> Backend:
        return Dense(matrices)

    def seconds(self) -> float:
        # The cost of the Schur form is spread over a few hundred shifts.
        size = self.matrices.size
        return 2e-6 + 2e-9 * size**2 + 1e-11 * size**3

    def for_shifts(self, count: int) -> Backend:
        self._shifts_so_far += count
        # A Schur form costs about as much as 40 eliminations.
        if self._schur is None and self._shifts_so_far >= 40:
            try:
                self._schur = Schur(self.matrices)
            except linalg.LinAlgError:
                return self
        return self._schur or self


class Schur(Dense):
    """One reduction to triangular form, after which a shift costs O(n²).

    With M = LLᴴ and L⁻¹KL⁻ᴴ = QTQᴴ, the basis W = L⁻ᴴQ gives (K + σM)⁻¹ = W (T + σ)⁻¹ Wᴴ.
    """

    def __init__(self, matrices: Matrices) -> None:
        super().__init__(matrices)
        if matrices.hermitian:
            values, self._basis = linalg.eigh(matrices.stiffness, matrices.mass)
            self._triangle = np.diag(values)
            return
        lower = linalg.cholesky(matrices.mass, lower=True)
        half = linalg.solve_triangular(lower, matrices.stiffness.conj().T, lower=True)
        reduced = linalg.solve_triangular(lower, half.conj().T, lower=True)
        triangle, unitary = linalg.schur(reduced)
        if matrices.real:
            triangle, unitary = linalg.rsf2csf(triangle, unitary)
        self._triangle = np.ascontiguousarray(triangle)
        self._basis = linalg.solve_triangular(lower, unitary, lower=True, trans="C")

    def solve_all(self, shifts: Array, block: Array) -> Array:
        matrices = self.matrices
        column_shifts = np.repeat(shifts, len(block))
        loads = np.tile(block.T, len(shifts))
        columns = self._substitute(column_shifts, loads)
        # The reduction is accurate only in norm; one refinement makes it so row by row.
        residual = loads - matrices.stiffness @ columns - column_shifts * (matrices.mass @ columns)
        columns += self._substitute(column_shifts, residual)
        return columns.T.reshape(len(shifts), *block.shape)

    def _substitute(self, shifts: Array, loads: Array) -> Array:
        """Back substitution for all columns at once, each with its own shift."""
        columns = (self._basis.T @ loads.conj()).conj().astype(complex)
        pivots = np.add.outer(self._triangle.diagonal(), shifts)
        if self.matrices.hermitian:
            columns /= pivots
        else:
            for row in reversed(range(len(columns))):
                columns[row] -= self._triangle[row, row + 1 :] @ columns[row + 1 :]
                columns[row] /= pivots[row]
        return self._basis @ columns


def small_banded_lu(band: Array, below: int, above: int) -> tuple[Callable[..., Array], bool]:
    """As `banded_lu` without the adjoint, for one thread, through SciPy's wrappers.

    On some dozens of unknowns, `banded_lu` spends several times as long on converting its
    arguments as LAPACK does on the work.
    """
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    factors, pivots, info = gbtrf(band.T, below, above, overwrite_ab=True)
    return (lambda block: gbtrs(factors, below, above, block.T, pivots)[0].T), bool(info)
