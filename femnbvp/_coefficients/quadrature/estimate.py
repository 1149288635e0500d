"""Polynomials on reference cells, and how well a rule resolves a field.

The error of a rule is judged by what a polynomial fit to its samples leaves over. These are null
rules, with the extrapolation of Berntsen and Espelid, ACM Trans. Math. Software 17 (1991) 233–252.
Probes beside the corners and edges see what lies outside the rule's own points.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, lru_cache
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from skfem.refdom import RefLine, RefTet, RefTri, RefWedge

from ..._base.checks import EPS, Array
from ..._mesh.quadrature import rule, side_rule
from .simplices import PROBE_MARGIN, decomposition, shrunk, vertices

# The roots of φᵏ⁺¹ = φ + 1 for each dimension k, whose powers are far from all fractions.
_GOLDEN_RATIOS = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}


class QuadratureError(NamedTuple):
    """What the samples show of a field, with one entry for each cell or simplex."""

    error: Array  # of the mean value
    low: Array  # the least sample
    high: Array  # the largest sample
    rough: Array  # whether the samples look like those of a jump, a kink or a narrow spot

    @classmethod
    def joined(cls, parts: Iterable[QuadratureError]) -> QuadratureError:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class NullRules:
    """The residual of a fit at given points (q, dim), of the highest degree that they can check."""

    def __init__(self, X: Array, highest: int) -> None:
        for degree in range(min(highest, 7), -1, -1):
            table = monomials(X, _total_powers(X.shape[1], degree))
            left, singular, _ = np.linalg.svd(table, full_matrices=False)
            self._basis = left[:, singular > 1e-9 * singular[0]]
            # A sample with a leverage of 1 draws the fit to itself, and so leaves no residual.
            leverage = (self._basis**2).sum(axis=1)
            if leverage.max() <= 0.99:
                break
        self._scales = 1 / np.sqrt(1 - leverage)

    def __call__(self, values: Array, excursion: Array | None) -> QuadratureError:
        """Judge samples (n, q), with the field's `excursion` between them if that is known."""
        values = np.ascontiguousarray(real_proxy(values).T)  # Reductions are quicker across rows.
        low = values.min(axis=0)
        high = values.max(axis=0)
        values = values - low
        residuals = values - self._basis @ (self._basis.T @ values)
        rounding = 100 * EPS * np.maximum(high, -low) + 1e-300
        residual = np.abs(residuals * self._scales[:, None]).max(axis=0)
        residual = np.maximum(residual - rounding, 0)
        # A residual of a thirtieth of the range marks a rough field. Of a smoother one, the rule
        # integrates more degrees than the fit has, and so its error is smaller in proportion.
        roughness = residual / ((high - low) / 30 + rounding)
        error = residual * np.minimum(roughness, 1)
        if excursion is not None:
            error = np.where(hides_feature(excursion, high - low, rounding), excursion, error)
        return QuadratureError(error, low, high, roughness > 1)


def hides_feature(excursion: Array, sampled_range: Array, noise: float | Array) -> Array:
    """Whether bounds are so much wider than the samples' range that something lies between them."""
    return excursion > 3 * sampled_range + noise


def real_proxy(values: Array) -> Array:
    """Real values that are rough wherever either part of complex ones is."""
    return values.real + np.sqrt(0.5) * values.imag if values.dtype.kind == "c" else values


def power_of_two_below(count: int) -> int:
    """The largest power of two up to `count`, or 0. Rounding to these lets caches serve."""
    return (1 << count.bit_length()) >> 1


@lru_cache(maxsize=256)
def cell_check(
    refdom: Any, side: int | None, X: bytes, scattered: int | None, degree: int
) -> tuple[Array, NullRules]:
    """Probes (dim, m) for a rule with the points X, and the null rules on both sets of points."""
    probes = probe_points(refdom, side, scattered)
    own = np.frombuffer(X).reshape(refdom.dim(), -1).T
    return probes.T.copy(), NullRules(np.vstack([own, probes]), degree)


def probe_points(refdom: Any, side: int | None, scattered: int | None) -> Array:
    """Points (m, dim) at the corners, between them, and `scattered` all over a cell or its side.

    If `scattered` is None, there are only those at the corners.
    """
    corners = vertices(refdom, side)
    probes = _probes(corners)
    if scattered is None:
        return probes[: len(corners)]
    if scattered == 0:
        return probes
    simplices = decomposition(refdom, side)
    k = simplices.shape[1] - 1
    turn, home = np.divmod(np.arange(scattered), len(simplices))
    # A Kronecker sequence fills the cube evenly, and sorting folds that onto the simplex.
    strides = _GOLDEN_RATIOS[k] ** -np.arange(1, k + 1)
    cube = (0.5 + turn[:, None] * strides) % 1
    cube = (cube + 0.1234 * np.arange(k)) % 1  # The shift keeps the first point off the edges.
    weights = np.diff(np.sort(cube), prepend=0, append=1)
    return np.vstack([probes, np.einsum("ni,nid->nd", weights, simplices[home])])


@cache
def simplex_rule(k: int, order: int) -> tuple[Array, Array, NullRules]:
    """A rule of at least an order on a k-simplex: its points, its weights and its null rules.

    The points are barycentric, and are followed by the probes. The weights sum to 1.
    """
    refdom, least_order = {1: (RefLine, 14), 2: (RefTri, 10), 3: (RefTet, 6)}[k]
    order = max(order, least_order)
    X, weights = rule(refdom, order)
    barycentric = np.column_stack([1 - X.sum(axis=0), X.T])
    points = np.vstack([barycentric, _probes(np.eye(k + 1))])
    return points, weights / weights.sum(), NullRules(points[:, 1:], order)


def _probes(corners: Array) -> Array:
    """Points just inside the corners, and then between each two of them."""
    middles = [(a + b) / 2 for a, b in combinations_with_replacement(corners, 2)]
    distinct = dict.fromkeys(map(tuple, [*corners, *middles]))
    return shrunk(np.array(list(distinct)), corners.mean(axis=0), PROBE_MARGIN)


@cache
def _total_powers(dim: int, degree: int) -> Array:
    return np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])


@cache
def cell_powers(refdom: Any, degree: int) -> Array:
    """The exponents (count, dim) that the Lagrange element of a degree spans."""
    # The exponents along the axes of a simplex count together.
    joint_axes = {RefTri: 2, RefWedge: 2, RefTet: 3}.get(refdom, 1)
    every = product(range(degree + 1), repeat=refdom.dim())
    return np.array([p for p in every if sum(p[:joint_axes]) <= degree])


def monomials(X: Array, powers: Array) -> Array:
    """Powers of 2X − 1, from points (..., dim) to a table (..., count)."""
    centred = 2 * np.moveaxis(X, -1, 0) - 1
    by_power = np.ones((powers.max() + 1, *centred.shape))
    for power in range(1, len(by_power)):
        by_power[power] = by_power[power - 1] * centred
    table = by_power[powers[:, 0], 0]
    for axis in range(1, len(centred)):
        table *= by_power[powers[:, axis], axis]
    return np.moveaxis(table, 0, -1)


def from_means(refdom: Any, side: int | None, degree: int, X: Array) -> Array:
    """The matrix (count, q) from the means of f · monomial to the L² projection of f at X."""
    inverse = _pseudo_inverse(refdom, side, degree)
    return inverse @ (monomials(X.T, cell_powers(refdom, degree)) @ inverse).T


@cache
def _pseudo_inverse(refdom: Any, side: int | None, degree: int) -> Array:
    X, weights = rule(refdom, 2 * degree) if side is None else side_rule(refdom, side, 2 * degree)
    table = monomials(X.T, cell_powers(refdom, degree))
    # On a side the monomials of the cell are not independent.
    return np.linalg.pinv(np.sqrt(weights / weights.sum())[:, None] * table, 1e-11)


@cache
def differentiation(refdom: Any, degree: int) -> Array:
    """D of shape (dim, count, count), with ∂ monomialⱼ / ∂Xₐ = Σᵢ monomialᵢ · D[a, i, j]."""
    powers = cell_powers(refdom, degree)
    steps = np.eye(refdom.dim(), dtype=int)
    one_lower = (powers[:, None] + steps[:, None, None] == powers).all(axis=-1)
    return 2.0 * one_lower * powers.T[:, None]
