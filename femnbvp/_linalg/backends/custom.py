"""A linear solver of the user's own."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..matrices import Matrices
from .base import Backend, Factor
from .cost import Cost
from .superlu import SuperLU


class Custom(Backend):
    """Calls `factorize` with K + σM in CSC form and in the user's numbering."""

    name = "Your linear_solver"
    exact = False
    most_threads = 1  # it may not be safe on threads

    def __init__(self, matrices: Matrices, cost: Cost, factorize: Callable[[Any], Any]) -> None:
        super().__init__(matrices)
        self._cost, self._factorize = cost, factorize

    def factor(self, shift: complex) -> Factor:
        matrix = self.matrices.shifted(shift).tocsc()
        made = self._factorize(matrix)
        solve = getattr(made, "solve", made)
        if not callable(solve):
            raise InputError(
                "linear_solver(matrix) must return a function b -> x, or an object with a "
                f"`solve` method, as scipy.sparse.linalg.splu does; got {reprlib.repr(made)}."
            )

        def solve_one(load: Array) -> Array:
            result = solve(load.copy())
            fits = isinstance(result, np.ndarray) and result.size == load.size
            if not fits or result.dtype.kind != load.dtype.kind:
                raise InputError(
                    f"The solver that linear_solver made must return an array of shape "
                    f"{load.shape} and type {load.dtype}, like its argument; got "
                    f"{reprlib.repr(result)}. Return the solution alone."
                )
            return np.array(result, load.dtype).ravel()

        return lambda block, _: np.array([solve_one(load) for load in block])

    def seconds(self) -> float:
        return SuperLU(self.matrices, self._cost).seconds()
