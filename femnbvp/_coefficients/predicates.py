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

ROUNDING = 16 * EPS  # A few operations round a coordinate by this part of the largest one.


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
        # A comparison of other things than coordinates keeps its own tolerance.
        is_length = np.abs(b).max() <= 2 * self.largest
        fits = is_length and np.shape(result)[-1:] == self.limit.shape
        return np.asarray(result) & (np.abs(a - b) <= self.limit) if fits else result


def as_function(predicate: Any, dim: int) -> Callable[[Array], Array]:
    """A callable or a SymPy condition, as a function from points (dim, n) to n booleans."""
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


def holds_nearly(
    test: Callable[[Array], Array],
    points: Array,
    largest: float,
    limit: Array | float | None,
    *,
    exact: bool = False,
) -> Array:
    """Whether a test holds at points (dim, n) of a mesh with this `largest` coordinate.

    Unless it is `exact`, it may also hold at the short decimals that the points round to. The
    default tolerance of np.isclose ends at the `limit`, if there is one.
    """
    variants = [points.copy()]  # The predicate may change its argument.
    if not exact:
        short = points.round(int(9 - np.ceil(np.log10(largest))))
        short = np.where(np.abs(short - points) <= ROUNDING * largest, short, points)
        if (short != points).any():
            variants.append(short)
    held = np.zeros(points.shape[1], bool)
    for variant in variants:
        if limit is None:
            held |= test(variant)
        else:
            limited = variant.view(_Coordinates)
            limited.limit = np.broadcast_to(limit, held.shape)
            limited.largest = largest
            held |= test(limited)
    return held


def satisfying(predicate: Any, mesh: Any, x: Array, *, interior: bool) -> Array:
    """Which facets, with the vertices x of shape (dim, vertices, n), the predicate selects."""
    if not x.shape[2]:
        return np.zeros(0, bool)
    facets = _Facets(as_function(predicate, len(x)), mesh, x)
    middles = x.mean(axis=1, keepdims=True)
    at_vertices = facets.holds(x)
    at_middles = facets.holds(middles)[0]
    doubtful = np.flatnonzero(~at_vertices.all(axis=0) & (at_middles | at_vertices.any(axis=0)))
    if len(doubtful) and x.shape[1] > 1:
        some = x[..., doubtful]
        just_inside = some + 1e-6 * (middles[..., doubtful] - some)
        at_vertices[:, doubtful] |= facets.holds(just_inside, doubtful)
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
    """A predicate, and the vertices x (dim, vertices, n) of the facets on which it is tried."""

    def __init__(self, test: Callable[[Array], Array], mesh: Any, x: Array) -> None:
        self._test = test
        self._x = x
        self._largest = float(np.abs(mesh.p).max())
        if x.shape[1] == 1:
            sizes = np.full(x.shape[2], np.abs(np.diff(mesh.p[0, mesh.t], axis=0)).min())
        else:
            edges = np.linalg.norm(x - np.roll(x, 1, axis=1), axis=0)
            # The triangles of a prism repeat a vertex, and so have an edge of no length.
            sizes = np.where(edges > 0, edges, np.inf).min(axis=0)
        # np.isclose must not reach the next vertex. By default it allows 1e-8 + 1e-5 |x|.
        self._limits = 0.3 * sizes
        self._isclose_too_loose = self._limits.min() < 1e-8 + 2e-5 * self._largest

    def holds(self, x: Array, facets: Array | slice = slice(None), *, exact: bool = False) -> Array:
        """Whether the predicate holds at points (dim, m, n) of some facets."""
        shape = x.shape[1:]
        limits = np.broadcast_to(self._limits[facets], shape).ravel()
        limit = limits if self._isclose_too_loose else None
        held = holds_nearly(self._test, x.reshape(len(x), -1), self._largest, limit, exact=exact)
        return held.reshape(shape)

    def left_to_rounding(self, at_vertices: Array) -> bool:
        """Whether the predicate's edge runs along facets, with some vertices on either side."""
        mixed = np.flatnonzero(at_vertices.any(axis=0) & ~at_vertices.all(axis=0))
        # Where vertices share a coordinate exactly, rounding cannot part them.
        mixed = mixed[(np.ptp(self._x[..., mixed], axis=1) > 0).all(axis=0)]
        if len(mixed) < 2:
            return False
        above, below = self._on_both_sides(mixed, ROUNDING * self._largest, exact=True)
        return bool((above != below).all(axis=0).sum() > 1)

    def bridges(self, chosen: Array, at_middles: Array, interior: bool) -> Array:
        """The chosen facets that only touch what the predicate describes, as a strip's end does.

        The predicate fails at the middle of such a facet, but so it does on a chord of a curve.
        """
        x = self._x
        hollow = np.flatnonzero(chosen & ~at_middles)
        # One sign of a bridge is that all its vertices belong to facets that hold throughout.
        numbers = np.unique(x[..., chosen].reshape(len(x), -1), axis=1, return_inverse=True)[1]
        numbers = numbers.reshape(x.shape[1], -1)
        solid = at_middles[chosen]
        between_solid = np.isin(numbers[:, ~solid], numbers[:, solid]).all(axis=0)
        # The other is that the predicate goes on across it, farther than a curve would bulge.
        sagitta = 0.15 * np.ptp(x[..., hollow], axis=1).max(axis=0)
        above, below = self._on_both_sides(hollow, sagitta)
        suspect = between_solid | (above & below).all(axis=0)
        # The rim of a disc that is one cell thick shows those signs too.
        if suspect.any() and not interior and self._are_chords(hollow[suspect], sagitta[suspect]):
            return hollow[:0]
        return hollow[suspect]

    def _are_chords(self, facets: Array, sagitta: Array) -> bool:
        """Whether the predicate holds somewhere off the middle of each of a few of the facets."""
        few = slice(None, None, len(facets) // 6 + 1)
        facets = facets[few]
        middles = self._x[..., facets].mean(axis=1, keepdims=True)
        # The steps are fine enough to meet a curve that is given by np.isclose.
        steps = np.linspace(-1, 1, 12_001)[:, None]
        lines = middles + steps * (sagitta[few] * self._normals(facets))
        return bool(self.holds(lines, facets, exact=True).any(axis=0).all())

    def _on_both_sides(
        self, facets: Array, distance: float | Array, *, exact: bool = False
    ) -> tuple[Array, Array]:
        """Whether the predicate holds at the vertices, moved a distance along ± the normal."""
        x = self._x[..., facets]
        shift = distance * self._normals(facets)
        above = self.holds(x + shift, facets, exact=exact)
        below = self.holds(x - shift, facets, exact=exact)
        return above, below

    def _normals(self, facets: Array) -> Array:
        """Unit normals, of shape (dim, 1, n)."""
        x = self._x[..., facets]
        along = x[:, 1] - x[:, 0]
        if len(x) == 2:
            normals = np.array([along[1], -along[0]])
        else:
            normals = np.cross(along, x[:, 2] - x[:, 0], axis=0)
        return (normals / np.linalg.norm(normals, axis=0))[:, None]
