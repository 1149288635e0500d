"""Derivatives of fields: exact where they are known, else from a polynomial fit in each cell.

The fit samples inside the cell only, so a kink or a jump between cells does no harm.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import lu_factor, lu_solve

from .._base.checks import EPS, Array
from .._mesh.quadrature import POINTS_PER_BATCH, Points, gauss_rule
from .._numerics.low_rank import pivoted_qr
from .fields import Field
from .quadrature.estimate import cell_powers, from_means, monomials

# The degrees of the fit. The higher ones are tried in the cells that the lower ones miss.
_DEGREES = 5, 8, 11


@dataclass(frozen=True, eq=False)
class Known:
    """What is known of a field beforehand: its `values` (n, m) at reference points X (dim, m).

    A cell whose inside disagrees with those values has a jump on its boundary. `size` is the
    field's largest value anywhere, below whose rounding nothing needs resolving.
    """

    size: float
    X: Array
    values: Array


def derivatives(
    field: Field,
    points: Points,
    highest: int,
    t: float | None = None,
    known: Known | None = None,
    degree: int | None = None,
) -> tuple[list[Array], Array]:
    """The derivatives (dimᵏ, n, q) of orders 0 to `highest`, and the relative misfit in each cell.

    A misfit above rounding shows noise, a kink or a jump. A gradient that is hard to fit, as
    beside a singularity, is projected on the polynomials of a `degree` if one is given, so that
    the points' rule integrates it exactly.
    """
    values = np.broadcast_to(field.at(points, t), (1, *points.shape))
    exact = [field.exact_derivative(points, order, t) for order in range(1, highest + 1)]
    found = [derivative for derivative in exact if derivative is not None]
    if len(found) == highest:
        return [values, *found], np.zeros(len(points.cells))
    fitted, misfits = _fitted(field, points, highest, t, known, degree)
    return [values, *physical(points, fitted)], misfits


def _fitted(
    field: Field,
    points: Points,
    highest: int,
    t: float | None,
    known: Known | None,
    degree: int | None,
) -> tuple[list[Array], Array]:
    """The derivatives of orders 1 to `highest` in the reference coordinates, and the misfits."""
    mesh = points.mesh
    dim = len(points.X)
    count = len(points.cells)
    results: list[Array] = [np.zeros((dim**k, *points.shape)) for k in range(1, highest + 1)]
    relative_misfits = np.zeros(count)
    least_misfits = np.full(count, np.inf)
    pending = np.ones(count, bool)
    # Far from the origin, the rounding of x itself shows in the samples.
    remoteness = (np.abs(points.x[..., 0]) * np.abs(points.inverse[..., 0]).max(axis=0)).sum(axis=0)
    cells_across = mesh.nelements ** (1 / dim)
    size = known.size if known else 0.0
    # On a large 3D mesh the last digits would cost more than the solve, far below the mesh's error.
    tolerance = 1e-7 if dim == 3 and mesh.nelements > 10_000 else 1e-12
    for fit, some in _attempts(mesh, pending):
        sampled = Points.at(mesh, points.cells[some], fit.samples)
        samples = np.broadcast_to(field.at(sampled, t), sampled.shape)
        changes = samples - samples[:, :1]
        nodal = changes[:, : fit.size]
        misfit = np.abs(nodal @ fit.to_checks - changes[:, fit.size :]).max(axis=1)
        variation = np.abs(changes).max(axis=1)
        size = max(size, float((np.abs(samples[:, 0]) + variation).max()))
        rounding = 200 * EPS * (size + remoteness[some] * variation)
        allowed = tolerance * (variation + size / cells_across)
        pending[some] = misfit > allowed + rounding / 4

        # Where a higher degree fits no better there is noise, which it would only amplify.
        better = misfit < least_misfits[some] / 2
        improved = some[better]
        least_misfits[improved] = misfit[better]
        for k in range(highest):
            results[k] = results[k].astype(np.result_type(results[k], nodal), copy=False)
            results[k][:, improved] = nodal[better] @ fit.matrix(points.X, k + 1)
        hard = better & (least_misfits[some] > tolerance * variation)
        if degree and fit.degree > _DEGREES[0] and hard.any():
            results[0][:, some[hard]] = nodal[hard] @ fit.matrix(points.X, 1, degree)

        if known is not None:
            jump = samples[:, :1] + nodal @ fit.matrix(known.X, 0)[0] - known.values[some]
            misfit = np.maximum(misfit, np.abs(jump).max(axis=1))
        # Only a misfit that is well above what was asked for counts as roughness.
        excess = np.maximum(misfit - 30 * (allowed + rounding), 0)
        relative_misfits[improved] = (excess / (variation + rounding + 1e-300))[better]
    return results, relative_misfits


def _attempts(mesh: Any, pending: Array) -> Iterator[tuple["_Fit", Array]]:
    """Fits of rising degree, each with a batch of the cells that are still `pending` by then."""
    # On a coarse 2D mesh the lowest degree would only be tried in vain.
    is_coarse = mesh.dim() == 2 and mesh.nelements < 2000
    for degree in _DEGREES[1:] if is_coarse else _DEGREES:
        cells = np.flatnonzero(pending)
        if len(cells):
            fit = _fit(mesh.refdom, degree)
            for some in np.array_split(cells, len(cells) * fit.size // POINTS_PER_BATCH + 1):
                yield fit, some


def physical(points: Points, reference: list[Array]) -> list[Array]:
    """Derivatives of orders 1, 2, … by x, from those by the reference coordinates.

    The curvature of a cell counts up to the second derivative.
    """
    dim = len(points.X)
    results: list[Array] = []
    for order, derivative in enumerate(reference, 1):
        if order == 2 and not points.mesh.affine:
            fit = _fit(points.mesh.refdom, _DEGREES[1])
            x = Points.at(points.mesh, points.cells, fit.samples[:, : fit.size]).x
            curvature = (x - x[..., :1])[:, None] @ fit.matrix(points.X, 2)
            derivative = derivative - np.einsum("knq,kanq->anq", results[0], curvature)
        for _ in range(order):
            split = derivative.reshape(dim, -1, *points.shape)
            derivative = np.einsum("abnq,acnq->cbnq", points.inverse, split)
        results.append(derivative.reshape(-1, *points.shape))
    return results


class _Fit:
    """Interpolation of a total `degree` at well-spread interior points, with some to check it."""

    def __init__(self, refdom: Any, degree: int) -> None:
        powers = itertools.product(range(degree + 1), repeat=refdom.dim())
        self._powers = np.array([p for p in powers if sum(p) <= degree]).T
        self._refdom = refdom
        self.degree = degree
        self.size = self._powers.shape[1]
        # Column pivoting picks well-spread points among the candidates: approximate Fekete points.
        candidates = gauss_rule(refdom, degree + 3)[0]
        orthonormal = np.linalg.qr(self._legendre(candidates, ()).T)[0]
        ranked = pivoted_qr(orthonormal.T).order
        spare = np.sort(ranked[self.size :])
        checks = spare[np.linspace(0, len(spare) - 1, min(len(spare), 3 * refdom.dim()), dtype=int)]
        self.samples = candidates[:, np.concatenate([ranked[: self.size], checks])]
        self._factors = lu_factor(self._legendre(self.samples[:, : self.size], ()))
        self._matrix = lru_cache(maxsize=64)(self._solved)
        self.to_checks = self.matrix(candidates[:, checks], 0)[0]

    def _legendre(self, X: Array, axes: tuple[int, ...]) -> Array:
        """Products of Legendre polynomials, differentiated along `axes`: (size, q)."""
        table = np.ones((self.size, X.shape[1]))
        identity = np.eye(self._powers.max() + 1)
        for axis, powers in enumerate(self._powers):
            series = legendre.legder(identity, axes.count(axis), scl=2)
            table *= legendre.legval(2 * X[axis] - 1, series)[powers]
        return table

    def matrix(self, X: Array, order: int, degree: int | None = None) -> Array:
        """From values at the first `size` samples to derivatives at X: (dimᵏ, size, q).

        With a `degree`, the derivatives are projected on such polynomials.
        """
        return self._matrix(np.asarray(X, float).tobytes(), order, degree)

    def _solved(self, places: bytes, order: int, degree: int | None) -> Array:
        refdom = self._refdom
        X = np.frombuffer(places).reshape(refdom.dim(), -1)
        if degree is not None:
            fine, weights = gauss_rule(refdom, (self.degree + degree) // 2 + 1)
            table = monomials(fine.T, cell_powers(refdom, degree))
            to_means = table * weights[:, None] / weights.sum()
            return self.matrix(fine, order) @ to_means @ from_means(refdom, None, degree, X)
        all_axes = itertools.product(range(len(X)), repeat=order)
        tables = (self._legendre(X, axes) for axes in all_axes)
        return np.array([lu_solve(self._factors, table) for table in tables])


_fit = cache(_Fit)
