"""Algebraic multigrid on PyAMG's coarse spaces."""

from functools import partial
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.extras import require
from ..matrices import row_sums, with_values
from .base import BreakdownError
from .iterative import Jacobi, Preconditioner

# Both sizes are tuned, on the cubes of benchmarks/run.py.
COARSEST_SIZE = 300
# Where coarsening stops early, for want of strong couplings, smoothing alone does the rest.
MAX_DENSE_SIZE = 1500
# Derived: the roots of the Chebyshev polynomial that damps [0.15, 1], for rows scaled to sum 1
# (Baker, Falgout, Kolev and Yang, SIAM J. Sci. Comput. 33, 2011).
SMOOTHING_ROOTS = 0.875, 0.275


def load_pyamg() -> Any:
    return require("pyamg", "amg", 'linear_solver="amg"')


class Multigrid(Jacobi):
    """Iteration with one V-cycle as the preconditioner.

    The cycle is ours, because PyAMG's holds the interpreter lock and keeps shifts from running
    side by side. PyAMG's classical coarsening (Ruge and Stüben, in Multigrid Methods, SIAM, 1987)
    takes only real matrices, and draws no random numbers.
    """

    name = "Multigrid"
    max_steps = 500
    steps_between_checks = 1
    products_per_step = 9.0
    usual_steps = 12

    def preconditioner(self, matrix: Any) -> Preconditioner:
        levels = []
        for interpolation in _interpolations(matrix):
            restriction = interpolation.T.tocsr()
            levels.append((matrix, _smoothing_weights(matrix), interpolation, restriction))
            matrix = restriction @ (matrix @ interpolation)
        return partial(_cycle, levels, _coarsest_solver(matrix))

    def timing(self) -> tuple[float, float]:
        return 50 * self._step_seconds(), self.usual_steps * self._step_seconds()


def _cycle(levels: list[Any], solve_coarsest: Preconditioner, load: Array) -> Array:
    if not levels:
        return solve_coarsest(load)
    (matrix, weights, interpolation, restriction), *coarser = levels
    solution: Array = weights[0] * load
    for weight in weights[1:]:
        solution += weight * (load - matrix @ solution)
    coarse_load = restriction @ (load - matrix @ solution)
    solution += interpolation @ _cycle(coarser, solve_coarsest, coarse_load)
    for weight in weights:
        solution += weight * (load - matrix @ solution)
    return solution


def _phases(matrix: Any) -> Array:
    """The factors that turn the diagonal entries positive."""
    diagonal = matrix.diagonal()
    return np.asarray(np.where(diagonal == 0, 1, np.abs(diagonal) / diagonal))


def _smoothing_weights(matrix: Any) -> list[Array]:
    weights = _phases(matrix) / row_sums(matrix)
    return [weights / root for root in SMOOTHING_ROOTS]


def _interpolations(matrix: Any) -> list[Any]:
    turned = matrix.data * np.repeat(_phases(matrix), np.diff(matrix.indptr))
    hierarchy = load_pyamg().ruge_stuben_solver(
        with_values(matrix, turned.real).copy(),
        strength=("classical", {"theta": 0.25, "norm": "min"}),
        interpolation="direct",
        max_coarse=COARSEST_SIZE,
    )
    return [level.P for level in hierarchy.levels[:-1]]


def _coarsest_solver(matrix: Any) -> Preconditioner:
    if not np.isfinite(matrix.data).all():
        raise BreakdownError("the coarse matrices are not finite")
    if matrix.shape[0] > MAX_DENSE_SIZE:
        weights = _smoothing_weights(matrix)[0]
        return lambda load: weights * load
    scales = row_sums(matrix) ** -0.5
    try:
        inverse = np.linalg.inv(scales[:, None] * matrix.toarray() * scales)
    except np.linalg.LinAlgError:
        raise BreakdownError("the coarsest matrix is singular") from None
    return lambda load: scales * (inverse @ (scales * load))
