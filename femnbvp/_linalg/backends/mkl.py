"""Calls to PARDISO in the MKL library that pypardiso installs.

pypardiso's own wrapper takes only real matrices, and treats them all as nonsymmetric.
"""

import ctypes
import os
import weakref
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.extras import require
from .base import BreakdownError
from .lapack import c_arguments

# The numbers below are those of the oneMKL reference for C. These are the types of matrix.
DEFINITE = 2
SYMMETRIC = -2
COMPLEX_SYMMETRIC = 6
GENERAL = 11
COMPLEX_GENERAL = 13
# These are the phases of a call.
ANALYSE = 11
FACTORIZE = 22
SOLVE = 33
RELEASE = -1
# These are the orderings.
MINIMUM_DEGREE = 0
NESTED_DISSECTION = 2
# These errors mean that the memory has run out.
OUT_OF_MEMORY = (-2, -8, -9)


@cache
def load_mkl() -> Any:
    """The MKL library, found directly if possible: pypardiso searches the whole environment."""
    from importlib import metadata

    if "PYPARDISO_MKL_RT" not in os.environ:
        with suppress(metadata.PackageNotFoundError, OSError):
            for file in metadata.files("mkl") or ():
                if "mkl_rt" in file.name:
                    return ctypes.CDLL(str(file.locate()))
    return require("pypardiso", "pardiso", 'linear_solver="pardiso"').ps.libmkl


class Handle:
    """PARDISO's state for one CSR matrix, of which a symmetric type takes the upper triangle.

    `ordering` is a permutation, or the method by which PARDISO is to find one.
    """

    def __init__(self, matrix: Any, kind: int, ordering: int | Array) -> None:
        # Matching stays off: it would reorder rows for each shift, and ruin a shared ordering.
        iparm = np.zeros(64, np.int64)
        iparm[0] = 1  # Use these settings, and not the defaults.
        iparm[9] = 11  # Keep the pivots above 1e-11.
        iparm[20] = 1  # Allow 2×2 pivots in an indefinite matrix.
        iparm[34] = 1  # Count indices from 0.
        if isinstance(ordering, int):
            iparm[1] = ordering
            iparm[4] = 2  # Return the permutation that was found.
            self.permutation = np.zeros(matrix.shape[0], np.int64)
        else:
            iparm[4] = 1  # Use the given permutation.
            self.permutation = ordering.astype(np.int64)
        self._state = _PardisoArguments(
            pointers=np.zeros(64, np.intp),
            kind=kind,
            values=matrix.data,
            row_starts=np.asarray(matrix.indptr, np.int64),
            columns=np.asarray(matrix.indices, np.int64),
            permutation=self.permutation,
            iparm=iparm,
        )
        weakref.finalize(self, _call, self._state, RELEASE, np.empty((1, 0)))

    def factorize(self, values: Array) -> None:
        """Factorize the analysed pattern with these stored values."""
        self._state.values[:] = values
        self.run(FACTORIZE)

    def solve(self, block: Array, adjoint: bool) -> Array:
        """The solution for each row of `block`, with the matrix or its adjoint."""
        transposed = adjoint and self._state.kind in (GENERAL, COMPLEX_GENERAL)
        self._state.iparm[11] = 2 if transposed else 0
        if adjoint:
            return self.run(SOLVE, block.conj()).conj()
        return self.run(SOLVE, block)

    def run(self, phase: int, block: Array | None = None) -> Array:
        """Run one phase. For SOLVE, return the solution for each row of `block`."""
        loads = np.empty((1, 0)) if block is None else np.ascontiguousarray(block)
        solutions, error = _call(self._state, phase, loads)
        if error in OUT_OF_MEMORY:
            raise MemoryError
        if error:
            raise BreakdownError(f"PARDISO gave error {error}")
        return solutions


class _PardisoArguments(NamedTuple):
    """The arguments of every call for one matrix. They outlive its `Handle`, to release it."""

    pointers: Array
    kind: int
    values: Array
    row_starts: Array
    columns: Array
    permutation: Array
    iparm: Array


def _call(state: _PardisoArguments, phase: int, loads: Array) -> tuple[Array, int]:
    """The solutions and the error code of one call."""
    solutions = np.empty_like(loads)
    error = np.zeros(1, np.int64)
    arguments = c_arguments(
        state.pointers,
        1,  # The handle has room for one factorization,
        1,  # and this call is for that one.
        state.kind,
        phase,
        len(state.permutation),
        state.values,
        state.row_starts,
        state.columns,
        state.permutation,
        len(loads),
        state.iparm,
        0,  # Print nothing.
        loads,
        solutions,
        error,
        integer=ctypes.c_int64,
    )
    library = load_mkl()
    # On several threads PARDISO rounds differently each run; shifts run side by side instead.
    before = library.MKL_Set_Num_Threads_Local(1)
    try:
        # Indexing gives a function of our own, without the argument types that pypardiso sets.
        # The integers of plain `pardiso` change their size with MKL_INTERFACE_LAYER.
        library["pardiso_64"](*arguments)
    finally:
        library.MKL_Set_Num_Threads_Local(before)
    return solutions, int(error[0])
