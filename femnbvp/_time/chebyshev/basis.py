"""The Chebyshev basis on one piece: its points, and the matrices that change it."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial, chebyshev

from ..._base.checks import Array


@cache
def chebyshev_points(degree: int) -> Array:
    """The degree + 1 extrema of a Chebyshev polynomial, ascending in [0, 1], with both ends."""
    return np.sin(np.pi / 2 * np.arange(degree + 1) / degree) ** 2


@cache
def values_to_series(degree: int) -> Array:
    """The matrix from values at the Chebyshev points to coefficients: a cosine transform."""
    halved_at_ends = np.where(np.arange(degree + 1) % degree, 1.0, 0.5)
    return 2 / degree * halved_at_ends[:, None] * _basis_at_points(degree).T * halved_at_ends


@cache
def values_to_slopes(degree: int) -> Array:
    """The matrix from values at the Chebyshev points to the derivative by θ in [0, 1] there."""
    return _basis_at_points(degree)[:, :-1] @ chebyshev.chebder(values_to_series(degree), scl=2)


@cache
def conversion(source: Any, target: Any, orders: int) -> Array:
    """The matrix from coefficients in one of NumPy's polynomial classes to those in another.

    `Polynomial` stands for the powers of θ, which runs from 0 to 1 on the piece.
    """

    def domain(kind: Any) -> list[int]:
        return [-1, 1] if kind is Polynomial else [0, 1]

    matrix = np.zeros((orders, orders))
    for k in range(orders):
        matrix[: k + 1, k] = source.basis(k, domain(source)).convert(domain(target), target).coef
    return matrix


@cache
def restrictions_to_halves(orders: int) -> Array:
    """The two matrices from the coefficients of a piece to those of its left and right half."""
    matrices = np.zeros((2, orders, orders))
    times_x = (np.eye(orders, k=1) + np.eye(orders, k=-1)) / 2
    times_x[1:2, 0] = 1
    for matrix, sign in zip(matrices, (-1, 1), strict=True):
        # The half's own x gives y = (x ± 1)/2 on the piece, and Tₖ(y) = 2y Tₖ₋₁(y) − Tₖ₋₂(y).
        matrix[0, 0] = 1
        for k in range(1, orders):
            doubled = times_x @ matrix[:, k - 1] + sign * matrix[:, k - 1]
            matrix[:, k] = doubled - matrix[:, k - 2] if k > 1 else doubled / 2
    return matrices


def _basis_at_points(degree: int) -> Array:
    """Entry (i, k) is Tₖ at Chebyshev point i. Reducing the angle first keeps all digits."""
    orders = np.arange(degree + 1)
    return np.cos(np.pi * (np.outer(degree - orders, orders) % (2 * degree)) / degree)
