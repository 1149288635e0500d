"""The method of conjugate gradients, as a stream of iterates that the caller ends."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array


class GradientStep(NamedTuple):
    """The state after one step. The next step overwrites its arrays."""

    solution: Array
    residual: Array
    direction: Array
    curvature: Any  # product(direction, A direction), which is positive if A is definite


def conjugate_gradients(
    apply: Callable[[Array], Array],
    load: Array,
    *,
    precondition: Callable[[Array], Array] = lambda residual: residual,
    product: Callable[[Array, Array], Any] = np.vdot,
) -> Iterator[GradientStep]:
    """The iterates for A x = load from x = 0, without end. `apply` returns A x as a new array.

    The method is that of Hestenes and Stiefel, J. Res. Nat. Bur. Standards 49 (1952). With
    `product=np.dot` it solves complex symmetric systems (van der Vorst and Melissen, IEEE Trans.
    Magn. 26, 1990). With a product that returns a column, it solves for all rows of `load` in step.
    """
    solution = np.zeros_like(load)
    residual = load.copy()
    direction = precondition(residual).copy()
    square = product(residual, direction)
    while True:
        image = apply(direction)
        curvature = product(direction, image)
        length = square / curvature
        solution += length * direction
        image *= length
        residual -= image
        yield GradientStep(solution, residual, direction, curvature)
        preconditioned = precondition(residual)
        previous_square = square
        square = product(residual, preconditioned)
        direction *= square / previous_square
        direction += preconditioned
