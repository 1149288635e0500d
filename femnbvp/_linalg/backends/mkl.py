"""Calls to PARDISO in the MKL library that pypardiso installs.

pypardiso's own wrapper takes only real matrices, and treats them all as nonsymmetric.
"""

import ctypes
import os
import weakref
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.extras import require
from .base import BreakdownError
from .lapack import c_arguments

# Matrix types, phases, places in `iparm` and error codes, as in the oneMKL reference for C.
DEFINITE, SYMMETRIC, COMPLEX_SYMMETRIC, GENERAL, COMPLEX_GENERAL = 2, -2, 6, 11, 13
ANALYSE, FACTORIZE, SOLVE, RELEASE = 11, 22, 33, -1
OWN_SETTINGS, ORDERING, PERMUTATION, PERTURBATION = 0, 1, 4, 9
TRANSPOSED, PIVOTING, ZERO_BASED = 11, 20, 34
MINIMUM_DEGREE, NESTED_DISSECTION = 0, 2
USE_PERMUTATION, RETURN_PERMUTATION = 1, 2
OUT_OF_MEMORY = -2, -8, -9


@cache
def load_mkl() -> Any:
    """The library. Importing pypardiso searches the whole environment for it, so look first."""
    from importlib import metadata

    if "PYPARDISO_MKL_RT" not in os.environ:
        with suppress(metadata.PackageNotFoundError, OSError):
            for file in metadata.files("mkl") or ():
                if "mkl_rt" in file.name:
                    return ctypes.CDLL(str(file.locate()))
    return require("pypardiso", "pardiso", 'linear_solver="pardiso"').ps.libmkl


class Handle:
    """PARDISO's state for one CSR matrix, of which a symmetric type takes the upper triangle."""

    def __init__(self, matrix: Any, kind: int, ordering: int | Array) -> None:
        settings = np.zeros(64, np.int64)
        settings[[OWN_SETTINGS, ZERO_BASED, PIVOTING]] = 1
        # Matching stays off: it would reorder rows for each shift, and ruin a shared ordering.
        settings[PERTURBATION] = 11  # pivots are kept above 1e-11
        if isinstance(ordering, int):
            settings[[ORDERING, PERMUTATION]] = ordering, RETURN_PERMUTATION
            self.permutation = np.zeros(matrix.shape[0], np.int64)
        else:
            settings[PERMUTATION] = USE_PERMUTATION
            self.permutation = ordering.astype(np.int64)
        indices = (np.asarray(array, np.int64) for array in (matrix.indptr, matrix.indices))
        arrays = (matrix.data, *indices, self.permutation)
        self._state = np.zeros(64, np.intp), kind, arrays, settings
        weakref.finalize(self, _call, *self._state, RELEASE, np.empty((1, 0)))

    def factorize(self, values: Array) -> None:
        """Factorize the analysed pattern with these stored values."""
        self._state[2][0][:] = values
        self.run(FACTORIZE)

    def solve(self, block: Array, adjoint: bool) -> Array:
        """The solution for each row of `block`, with the matrix or its adjoint."""
        _, kind, _, settings = self._state
        settings[TRANSPOSED] = 2 if adjoint and kind in (GENERAL, COMPLEX_GENERAL) else 0
        return self.run(SOLVE, block.conj()).conj() if adjoint else self.run(SOLVE, block)

    def run(self, phase: int, block: Array | None = None) -> Array:
        """Run one phase. For SOLVE, return the solution for each row of `block`."""
        loads = np.empty((1, 0)) if block is None else np.ascontiguousarray(block)
        solutions, error = _call(*self._state, phase, loads)
        if error in OUT_OF_MEMORY:
            raise MemoryError
        if error:
            raise BreakdownError(f"PARDISO gave error {error}")
        return solutions


def _call(
    pointers: Array, kind: int, arrays: tuple[Array, ...], settings: Array, phase: int, loads: Array
) -> tuple[Array, int]:
    library, solutions = load_mkl(), np.empty_like(loads)
    size, error = len(arrays[-1]), np.zeros(1, np.int64)
    problem = pointers, 1, 1, kind, phase, size, *arrays, len(loads), settings, 0
    arguments = c_arguments(*problem, loads, solutions, error, integer=ctypes.c_int64)
    # On several threads PARDISO rounds differently each run; shifts run side by side instead.
    before = library.MKL_Set_Num_Threads_Local(1)
    try:
        # Indexing gives a function of our own, without the argument types that pypardiso sets.
        # The integers of plain `pardiso` change their size with MKL_INTERFACE_LAYER.
        library["pardiso_64"](*arguments)
    finally:
        library.MKL_Set_Num_Threads_Local(before)
    return solutions, int(error[0])
