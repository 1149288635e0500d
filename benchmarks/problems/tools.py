"""The solvers, norm and time stepper that the rivals and the references share."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

MOST_ITERATIONS = 2000
# The L-stable SDIRK method of order 4 with five stages, and 1/4 on its diagonal.
DIAGONAL = 1 / 4
BELOW_DIAGONAL = [
    [],
    [1 / 2],
    [17 / 50, -1 / 25],
    [371 / 1360, -137 / 2720, 15 / 544],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
]


def factorized(matrix):
    """SuperLU at its best for a symmetric matrix: a symmetric order, and no pivoting."""
    options = {"diag_pivot_thresh": 0, "panel_size": 4, "relax": 1}
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}, **options)
    # The matrix is its own transpose, with which SuperLU solves sooner.
    return lambda b, _tol=None: factors.solve(b, "T")


def jacobi(matrix, tol=1e-12):
    return _conjugate_gradients(matrix, sparse.diags(1 / matrix.diagonal()).tocsr(), tol)


def multigrid(matrix, tol=1e-12):
    import pyamg

    hierarchy = pyamg.smoothed_aggregation_solver(matrix.tocsr())
    return _conjugate_gradients(matrix, hierarchy.aspreconditioner(), tol)


def _conjugate_gradients(matrix, preconditioner, tol):
    def solve(b, tol=tol):
        x = np.zeros_like(b)
        residual = b.copy()
        goal = tol * np.linalg.norm(b)
        direction = x.copy()
        previous = 1.0
        for _ in range(MOST_ITERATIONS):
            if np.linalg.norm(residual) <= goal:
                return x
            z = preconditioner @ residual
            product = z @ residual
            direction = z + product / previous * direction
            previous = product
            image = matrix @ direction
            length = product / (direction @ image)
            x += length * direction
            residual -= length * image
        raise RuntimeError("Conjugate gradients did not converge.")

    return solve


def stepper(M, K, h, load=None):
    """A function (u, t) -> u(t + h) for M u' + K u = load(t), from one factorization."""
    return sdirk(factorized(M + DIAGONAL * h * K), M.dot, h, load)


def sdirk(solve, mass, h, load=None):
    """The same from functions that solve with M + hK/4 and multiply by M."""

    def step(u, t=0.0):
        slopes = []
        for weights in BELOW_DIAGONAL:
            known = sum((a * slope for a, slope in zip(weights, slopes, strict=True)), u)
            right = mass(known)
            if load:
                right += DIAGONAL * h * load(t + h * (sum(weights) + DIAGONAL))
            stage = solve(right)
            slopes.append((stage - known) / DIAGONAL)
        return stage

    return step


def relative_error(values, exact, M):
    """max ‖error‖ / max ‖u‖ over the rows, in the mass norm."""
    error, size = (max(v @ (M @ v) for v in rows) for rows in (values - exact, exact))
    return float(np.sqrt(error / size))
