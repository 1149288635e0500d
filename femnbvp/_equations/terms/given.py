"""Matrices and vectors that are given whole, times values of t."""

from __future__ import annotations

from typing import Any

from ..._base.checks import Array
from ..._coefficients.loads import SeparableTerm
from ..._coefficients.parse import depends_on_time, time_signal
from ..._time.piecewise import Interval
from ..assembly import Assembly
from .term import Term
from .values import Coefficient


class MatrixProduct(Term):
    """A part of K: a matrix times a checked value of t."""

    dissipative = False

    def __init__(self, matrix: Any, time: Any, name: str) -> None:
        self.matrix = matrix
        self._time = time
        self._name = name
        self.coefficients = [Coefficient.of_time(time, name)]

    def add_to(self, assembly: Assembly) -> None:
        signal = time_signal(self._time, assembly.interval, self._name)
        assembly.balance.add_matrix(self.matrix, assembly.column(signal))

    def mean_factor(self, interval: Interval) -> complex:
        return (time_signal(self._time, interval, self._name).integral() / interval.T).item()


class VectorLoad(Term):
    """A vector times a checked value of t.

    `elsewhere` says that other processes hold entries of it that are not zero.
    """

    def __init__(self, vector: Array, time: Any, name: str, elsewhere: bool = False) -> None:
        self._vector = vector
        self._time = time
        self._name = name
        self._elsewhere = elsewhere

    def add_to(self, assembly: Assembly) -> None:
        load = SeparableTerm.of(self._vector, self._time, assembly.interval, self._name)
        if self._elsewhere:
            assembly.placed(load)  # All processes must have the same signal.
        assembly.add_load(load)

    def time_dependent_names(self) -> list[str]:
        return [self._name] if depends_on_time(self._time) else []
