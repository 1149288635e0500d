"""The facets on which a predicate holds, whatever rounding does to their vertices.

A facet is taken if the predicate holds at each of its vertices, or just inside it from there. Its
middle cannot decide, as that of a chord lies off the curve that the predicate describes.
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import EPS, Array
from .._base.errors import InputError, warn
from .callables import parse_callable

RTOL, ATOL = 1e-5, 1e-8  # cited: the defaults of np.isclose
ROUNDING = 16 * EPS  # derived: of the largest coordinate, after a few operations
# All tuned, as parts of a facet's size; tests/coefficients/test_predicates.py holds them.
INSIDE = 1e-6  # from a vertex toward the middle
CLOSE = 0.3  # the most that np.isclose may allow
SAGITTA, SEARCHED, SEARCH_STEPS = 0.15, 6, 12_001  # how a curve is sought beside a chord


class _Coordinates(np.ndarray[Any, Any]):
    """Points for which the default tolerance of np.isclose ends at a `limit` for each.

    Far from the origin, or in a tiny body, that tolerance spans whole facets.
    """

    limit: Array
    largest: float

    def __array_finalize__(self, source: Any) -> None:
        vars(self).update(getattr(source, "__dict__", {}))

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(func, types, args, kwargs)
        if func is not np.isclose or kwargs or len(args) != 2:
            return result
        a, b = map(np.asarray, args)
        is_length = np.abs(b).max() <= 2 * self.largest
        fits = is_length and np.shape(result)[-1:] == self.limit.shape
        return np.asarray(result) & (np.abs(a - b) <= self.limit) if fits else result


def as_function(predicate: Any, dim: int) -> Callable[[Array], Array]:
    """From points (dim, n) to whether a callable or a SymPy condition holds at each."""
    if callable(predicate):
        call = parse_callable(predicate, "where", steady=True)
        time_dependent = call.of_t

        def evaluate(x: Array) -> Any:
            return call.call(x, None)

    else:
        from . import expressions

        condition = expressions.canonical(predicate, "where", dim)
        time_dependent = condition.has(expressions.TIME)

        def evaluate(x: Array) -> Any:
            return expressions.evaluator(condition)(dict(zip("xyz", np.asarray(x), strict=False)))

    if time_dependent:
        raise InputError("where must be a predicate of x alone, and may not depend on time.")

    def holds(x: Array) -> Array:
        held = np.asarray(evaluate(x))
        if held.dtype != bool or held.shape not in ((), x.shape[1:], (1, x.shape[1])):
            raise InputError(
                f"where must return True or False for each point of x, which has shape {x.shape}; "
                f"got {held.dtype} of shape {held.shape}. For example: "
                "`lambda x: np.isclose(x[0], 1)`."
            )
        return np.broadcast_to(held.ravel(), x.shape[1:])

    return holds


def satisfying(predicate: Any, mesh: Any, x: Array, *, interior: bool) -> Array:
    """Which facets, with the vertices x of shape (dim, vertices, n), the predicate selects."""
    if not x.shape[2]:
        return np.zeros(0, bool)
    facets = _Facets(as_function(predicate, len(x)), mesh, x)
    middles = x.mean(axis=1, keepdims=True)
    at_vertices, at_middles = facets.holds(x), facets.holds(middles)[0]
    doubtful = np.flatnonzero(~at_vertices.all(axis=0) & (at_middles | at_vertices.any(axis=0)))
    if len(doubtful) and x.shape[1] > 1:
        some = x[..., doubtful]
        inside = some + INSIDE * (middles[..., doubtful] - some)
        at_vertices[:, doubtful] |= facets.holds(inside, doubtful)
    chosen = np.asarray(at_vertices.all(axis=0))
    if facets.left_to_rounding(at_vertices):
        warn(
            f"where={reprlib.repr(predicate)} holds at some vertices and not at others by rounding "
            "alone, so it selects facets by chance. Compare with np.isclose, or leave a margin."
        )
    if (chosen & ~at_middles).any():
        chosen[facets.bridges(chosen, at_middles, interior)] = False
    return chosen


class _Facets:
    def __init__(self, test: Callable[[Array], Array], mesh: Any, x: Array) -> None:
        self._test, self._x, self._largest = test, x, float(np.abs(mesh.p).max())
        if x.shape[1] == 1:
            self._sizes = np.full(x.shape[2], np.abs(np.diff(mesh.p[0, mesh.t], axis=0)).min())
        else:
            edges = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=0)
            self._sizes = np.where(edges > 0, edges, np.inf).min(axis=0)  # a prism repeats one
        self._too_loose = CLOSE * self._sizes.min() < ATOL + 2 * RTOL * self._largest

    def holds(self, x: Array, facets: Array | slice = slice(None), *, exact: bool = False) -> Array:
        """At points (dim, m, n) of some facets, or at the short decimals that they round to."""
        points, shape = x.reshape(len(x), -1), x.shape[1:]
        variants = [points]
        if not exact:
            short = points.round(int(9 - np.ceil(np.log10(self._largest))))
            short = np.where(np.abs(short - points) <= ROUNDING * self._largest, short, points)
            variants += [short] * bool((short != points).any())
        held = np.zeros(points.shape[1], bool)
        for variant in variants:
            variant = variant.copy()
            if self._too_loose:
                variant = marked = variant.view(_Coordinates)
                marked.limit = np.broadcast_to(CLOSE * self._sizes[facets], shape).ravel()
                marked.largest = self._largest
            held |= self._test(variant)
        return held.reshape(shape)

    def left_to_rounding(self, at_vertices: Array) -> bool:
        """Whether the predicate's edge runs along a facet, with some vertices on either side."""
        mixed = np.flatnonzero(at_vertices.any(axis=0) & ~at_vertices.all(axis=0))
        x = self._x[..., mixed]
        # Where vertices share a coordinate exactly, rounding cannot part them.
        mixed = mixed[(np.ptp(x, axis=1) > 0).all(axis=0)]
        if len(mixed) < 2:
            return False
        x, shift = self._x[..., mixed], ROUNDING * self._largest * self._normals(mixed)
        above, below = (self.holds(x + s * shift, mixed, exact=True) for s in (1, -1))
        return bool((above != below).all(axis=0).sum() > 1)

    def bridges(self, chosen: Array, at_middles: Array, interior: bool) -> Array:
        """Chosen facets that only touch what the predicate describes, as a strip's end does."""
        x, hollow = self._x, np.flatnonzero(chosen & ~at_middles)
        numbers = np.unique(x[..., chosen].reshape(len(x), -1), axis=1, return_inverse=True)[1]
        numbers, solid = numbers.reshape(x.shape[1], -1), at_middles[chosen]
        between = np.isin(numbers[:, ~solid], numbers[:, solid]).all(axis=0)
        reach = SAGITTA * np.ptp(x[..., hollow], axis=1).max(axis=0) * self._normals(hollow)
        across = [self.holds(x[..., hollow] + s * reach, hollow).all(axis=0) for s in (1, -1)]
        suspect = between | (across[0] & across[1])
        if suspect.any() and not interior:
            # A chord has its curve nearby. That may be the rim of a disc that is one cell thick.
            tried = np.flatnonzero(suspect)[:: suspect.sum() // SEARCHED + 1]
            steps = np.linspace(-1, 1, SEARCH_STEPS)[:, None]
            line = x[..., hollow[tried]].mean(axis=1, keepdims=True) + steps * reach[..., tried]
            if self.holds(line, hollow[tried], exact=True).any(axis=0).all():
                return hollow[:0]
        return np.asarray(hollow[suspect])

    def _normals(self, facets: Array) -> Array:
        """Of unit length, and of shape (dim, 1, n)."""
        x = self._x[..., facets]
        along = x[:, 1] - x[:, 0]
        if len(x) == 2:
            normals = np.array([along[1], -along[0]])
        else:
            normals = np.cross(along, x[:, 2] - x[:, 0], axis=0)
        return np.asarray(normals / np.linalg.norm(normals, axis=0))[:, None]
