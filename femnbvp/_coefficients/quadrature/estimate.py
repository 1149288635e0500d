"""How well a rule resolves a field, judged by what a polynomial fit to its samples leaves over.

These are null rules, with the extrapolation of Berntsen and Espelid, ACM Trans. Math. Software 17
(1991) 233–252. Probes beside the corners and edges see what lies outside the rule's own points.
"""

from __future__ import annotations

from functools import cache, lru_cache
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from skfem.refdom import RefLine, RefTet, RefTri, RefWedge

from ..._base.checks import EPS, Array
from ..._mesh.quadrature import rule
from .simplices import decomposition, shrunk, vertices

# All tuned; tests/coefficients/test_adaptive_quadrature.py holds them.
PROBE_MARGIN = 1e-6  # a jump as near as this to a facet counts as lying on it
HIGHEST_DEGREE = 7  # of the fit
MOST_LEVERAGE = 0.99  # no sample may draw the fit to itself more than this
ROUGH = 1 / 30  # of the samples' range: a residual so large does not fall faster than the width
UNSEEN = 3  # bounds so much wider than the samples' range hide something between them
SIMPLEX_ORDERS = {1: 14, 2: 10, 3: 6}
# Derived: the roots of φᵏ⁺¹ = φ + 1, whose powers are far from all fractions.
GOLDEN_RATIOS = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.2207440846057596}


class QuadratureError(NamedTuple):
    """For each cell or simplex."""

    error: Array  # of the mean value
    low: Array
    high: Array
    rough: Array


class NullRules:
    """The residual of a fit at given points (q, dim), of the highest degree that they can check."""

    def __init__(self, X: Array, highest: int) -> None:
        for degree in range(min(highest, HIGHEST_DEGREE), -1, -1):
            left, singular, _ = np.linalg.svd(
                monomials(X, total_powers(X.shape[1], degree)), full_matrices=False
            )
            self._basis = left[:, singular > 1e-9 * singular[0]]
            leverage = (self._basis**2).sum(axis=1)
            if leverage.max() <= MOST_LEVERAGE:
                break
        self._scales = 1 / np.sqrt(1 - leverage)

    def __call__(self, values: Array, excursion: Array | None) -> QuadratureError:
        """From samples (n, q), and from the width of the field's bounds where they are wide."""
        values = np.ascontiguousarray(real_proxy(values).T)  # reductions are quicker across rows
        low, high = values.min(axis=0), values.max(axis=0)
        values = values - low
        residuals = values - self._basis @ (self._basis.T @ values)
        rounding = 100 * EPS * np.maximum(high, -low) + 1e-300
        residual = np.abs(residuals * self._scales[:, None]).max(axis=0)
        residual = np.maximum(residual - rounding, 0)
        roughness = residual / (ROUGH * (high - low) + rounding)
        error = residual * np.minimum(roughness, 1)
        if excursion is not None:
            error = np.where(excursion > UNSEEN * (high - low) + rounding, excursion, error)
        return QuadratureError(error, low, high, roughness > 1)


def real_proxy(values: Array) -> Array:
    """Real values that are rough wherever either part of complex ones is."""
    return values.real + np.sqrt(0.5) * values.imag if values.dtype.kind == "c" else values


@lru_cache(maxsize=256)
def cell_check(
    refdom: Any, side: int | None, X: bytes, scattered: int, degree: int
) -> tuple[Array, NullRules]:
    """Probes (dim, m) for a rule with the points X, and the null rules on both."""
    probes, known = probe_points(refdom, side, scattered), np.frombuffer(X)
    places = np.vstack([known.reshape(refdom.dim(), -1).T, probes])
    return probes.T.copy(), NullRules(places, degree)


def probe_points(refdom: Any, side: int | None, scattered: int) -> Array:
    """Points (m, dim) at the corners, between them, and `scattered` all over a cell or its side.

    If that count is negative, there are only those at the corners.
    """
    corners = vertices(refdom, side)
    probes = _probes(corners)[: len(corners) if scattered < 0 else None]
    if scattered <= 0:
        return probes
    simplices, numbers = decomposition(refdom, side), np.arange(scattered)
    k = simplices.shape[1] - 1
    # A Kronecker sequence fills the cube evenly, and sorting folds that onto the simplex.
    cube = (
        0.5 + (numbers // len(simplices))[:, None] * GOLDEN_RATIOS[k] ** -np.arange(1, k + 1)
    ) % 1
    weights = np.diff(np.sort((cube + 0.1234 * np.arange(k)) % 1), prepend=0, append=1)
    homes = simplices[numbers % len(simplices)]
    return np.vstack([probes, np.einsum("ni,nid->nd", weights, homes)])


@cache
def simplex_rule(k: int, order: int) -> tuple[Array, Array, NullRules]:
    """Barycentric points, of the rule and then of probes; weights that sum to 1; null rules."""
    order = max(order, SIMPLEX_ORDERS[k])
    X, weights = rule({1: RefLine, 2: RefTri, 3: RefTet}[k], order)
    points = np.vstack([np.column_stack([1 - X.sum(axis=0), X.T]), _probes(np.eye(k + 1))])
    return points, weights / weights.sum(), NullRules(points[:, 1:], order)


def _probes(corners: Array) -> Array:
    """Just inside the corners, and then between each two of them."""
    middles = [(a + b) / 2 for a, b in combinations_with_replacement(corners, 2)]
    distinct = dict.fromkeys(map(tuple, [*corners, *middles]))
    return shrunk(np.array(list(distinct)), corners.mean(axis=0), PROBE_MARGIN)


@cache
def total_powers(dim: int, degree: int) -> Array:
    return np.array([p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree])


@cache
def cell_powers(refdom: Any, degree: int) -> Array:
    """The exponents (count, dim) that the Lagrange element of a degree spans."""
    joint = {RefTri: 2, RefWedge: 2, RefTet: 3}.get(refdom, 1)
    every = product(range(degree + 1), repeat=refdom.dim())
    return np.array([p for p in every if sum(p[:joint]) <= degree])


def monomials(X: Array, powers: Array) -> Array:
    """Powers of 2X − 1, from points (..., dim) to a table (..., count)."""
    centred = 2 * np.moveaxis(X, -1, 0) - 1
    ladder = np.ones((powers.max() + 1, *centred.shape))
    for power in range(1, len(ladder)):
        ladder[power] = ladder[power - 1] * centred
    table = ladder[powers[:, 0], 0]
    for axis in range(1, len(centred)):
        table *= ladder[powers[:, axis], axis]
    return np.asarray(np.moveaxis(table, 0, -1))
