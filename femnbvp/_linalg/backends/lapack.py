"""LAPACK's LU factors. The banded ones bypass SciPy's wrappers, which would stop other threads."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack, get_lapack_funcs

from ..._base.checks import Array


def c_arguments(*arguments: Any, integer: Any = ctypes.c_int32) -> list[Any]:
    """Integers and arrays by reference, as Fortran takes them. Each keeps its array alive."""
    return [
        ctypes.byref(integer(a)) if isinstance(a, int) else a.ctypes.data_as(ctypes.c_void_p)
        for a in arguments
    ]


@cache
def _routine(name: str) -> Any:
    capsule, python = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", python))(capsule)
    return ctypes.CFUNCTYPE(None)(address_of(("PyCapsule_GetPointer", python))(capsule, signature))


def banded_lu(band: Array, below: int, above: int) -> tuple[Callable[..., Array], bool]:
    """Factorize in place. Return the solver for the rows of a block, and whether a pivot is zero.

    `band` is C-contiguous and holds entry (i, j) at [j, below + above + i − j].
    """
    size, width = band.shape
    prefix = "z" if band.dtype.kind == "c" else "d"
    pivots, info = np.empty(size, np.int32), np.zeros(1, np.int32)
    _routine(prefix + "gbtrf")(*c_arguments(size, size, below, above, band, width, pivots, info))

    routine = _routine(prefix + "gbtrs")
    # Converted once, since that takes longer than a small solve.
    sizes, factors = c_arguments(size, below, above), c_arguments(band, width, pivots)
    last = c_arguments(size, np.zeros(1, np.int32))

    def solve(block: Array, adjoint: bool = False) -> Array:
        rows = np.array(block, band.dtype, order="C")
        count, address = ctypes.byref(ctypes.c_int32(len(rows))), ctypes.c_void_p(rows.ctypes.data)
        routine(b"C" if adjoint else b"N", *sizes, count, *factors, address, *last)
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
