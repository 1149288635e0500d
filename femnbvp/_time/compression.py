"""Long vectors made short: random sketches, spanning directions, and the way back."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.checks import Array

SKETCH_ENTRIES = 4  # tuned: places in the sketch that each value is added to


def sketcher(size: int, width: int) -> Callable[[Array], Array]:
    """A map from rows of `size` values to at most `width`, which about keeps lengths and angles.

    It is the sparse embedding of Kane and Nelson, J. ACM 61 (2014), article 4.
    """
    if size <= width:
        return lambda rows: rows
    random = np.random.default_rng(0)
    band = width // SKETCH_ENTRIES
    places = random.integers(band, size=(size, SKETCH_ENTRIES)) + band * np.arange(SKETCH_ENTRIES)
    # Of unequal size, so that two equal values cannot cancel.
    entries = random.choice([-0.5, 0.5], places.size) * random.uniform(0.7, 1.3, places.size)
    starts = SKETCH_ENTRIES * np.arange(size + 1)
    matrix = scipy.sparse.csc_matrix((entries, places.ravel(), starts), (width, size))

    def sketch(rows: Array) -> Array:
        # In two parts, or the matrix would be copied to complex for every product.
        real = matrix @ rows.real.T
        return np.asarray(real + 1j * (matrix @ rows.imag.T) if np.iscomplexobj(rows) else real).T

    return sketch


def rank_revealing_qr(values: Array, accuracy: float, most: int) -> tuple[Array, float]:
    """Few orthonormal rows that span each row of `values`, and the error if `most` are too few.

    By QR with column pivoting (Businger and Golub, Numer. Math. 7 (1965) 269–276).
    """
    if not values.any():
        return values[:0], 0.0
    # Unlike an SVD, this does not add up the rounding of many equal rows to a new direction.
    directions, triangle, _ = scipy.linalg.qr(values.T, mode="economic", pivoting=True)
    errors = np.abs(triangle.diagonal() / triangle[0, 0])
    rank = int((errors > accuracy).sum())
    return directions.T[: min(rank, most)], float(errors[most]) if rank > most else 0.0


def qdeim_indices(weights: Array) -> Array:
    """One row for each column, from which all others follow with the least amplification.

    This is Q-DEIM (Drmač and Gugercin, SIAM J. Sci. Comput. 38 (2016) A631–A648).
    """
    basis = np.linalg.qr(weights)[0]
    return np.asarray(scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: weights.shape[1]])


def unmixed(weights: Array, snapshots: Array) -> Array:
    """The vectors with weights @ vectors = snapshots, computed in the snapshots' own memory."""
    factors = scipy.linalg.lu_factor(weights)
    for start in range(0, snapshots.shape[1], 2**14):
        columns = snapshots[:, start : start + 2**14]
        columns[:] = scipy.linalg.lu_solve(factors, columns)
    return snapshots
