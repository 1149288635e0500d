"""Coefficients that jump inside cells, where assembly would sample them by chance.

In such a cell the mean takes their place, which keeps the heat capacity. On a line the harmonic
mean of the diffusion keeps the resistance as well (Tikhonov and Samarskii, USSR Comput. Math. Math.
Phys. 1 (1962) 5–67). In 2D and 3D no one number can stand for a thin layer, so it gets a warning.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._base.batches import batches
from ..._base.checks import Array
from ..._base.errors import warn
from ..._fem.basis import mass_order
from ..._fem.space import Space
from ..._mesh.quadrature import POINTS_PER_BATCH, Points, rule
from ..fields import Field
from .estimate import power_of_two_below, probe_points, real_proxy
from .subdivision import probing
from .survey import QuadratureEffort, ResolutionScan


class Averaged(Field):
    """A steady field, with constants in its place in some of the `count` cells."""

    def __init__(self, field: Field, cells: Array, means: Array, count: int) -> None:
        self._field = field
        self.name = field.name
        self._replaced = np.zeros(count, bool)
        self._replaced[cells] = True
        self._means = np.zeros(count, means.dtype)
        self._means[cells] = means

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        cells = points.cells[:, None]
        return np.where(self._replaced[cells], self._means[cells], self._field.at(points))


class _Jumps(NamedTuple):
    """The cells in which a field is not smooth, its means there, and its extremes in all cells."""

    points: Points  # of the rule that assembly uses
    arithmetic: Array
    harmonic: Array  # zero unless the field is positive
    barrier: Array  # the harmonic mean if only the values near the least one resisted
    low: Array
    high: Array


def averaged(field: Field, space: Space) -> Field:
    """A capacity or a reaction, with the right integral over each cell."""
    jumps = _jumps(field, space)
    return field if jumps is None else _replaced(field, jumps.points, jumps.arithmetic)


def conducting(field: Field, space: Space) -> Field:
    """A diffusion, or an entry on its diagonal, with the right resistance in each interval.

    In 2D and 3D the field stays as it is, and a thin layer gets a warning.
    """
    jumps = _jumps(field, space)
    if jumps is None or np.iscomplexobj(jumps.arithmetic):
        return field
    if space.mesh.dim() == 1:
        positive = jumps.harmonic > 0
        return _replaced(field, jumps.points.subset(positive), jumps.harmonic[positive])
    _warn_if_thin(field.name, jumps)
    return field


def _replaced(field: Field, points: Points, means: Array) -> Field:
    """The field, with the `means` in those cells where the rule misses them by over 0.1%."""
    if not len(means):
        return field
    sampled = np.broadcast_to(field.at(points), points.shape) @ points.weights
    missed = np.abs(sampled / points.weights.sum() - means) > 1e-3 * np.abs(means)
    if not missed.any():
        return field
    return Averaged(field, points.cells[missed], means[missed], points.mesh.nelements)


def _jumps(field: Field, space: Space) -> _Jumps | None:
    """Where the field jumps inside cells, or None if it does not or cannot be probed."""
    if not field.polynomial:
        with probing():
            return _search_for_jumps(field, space.mesh, mass_order(space))
    return None


def _search_for_jumps(field: Field, mesh: Any, order: int) -> _Jumps | None:
    low, high, varies = _first_look(field, mesh, order)
    if not varies.any():
        return None
    suspects = np.flatnonzero(_over_neighbours(mesh, varies, np.maximum))
    scan = ResolutionScan(field, len(suspects), degree=3)
    scan.values(Points(mesh, suspects, *rule(mesh.refdom, 6)))
    # A mean that stands for a whole cell needs fewer digits than a load does.
    effort = QuadratureEffort(trigger=1e-4, tolerance=1e-5, samples=100_000, thorough=False)
    composite = scan.composite_rule(effort)
    if composite is None:
        return None
    subdivision = composite.subdivision
    (group,) = composite.groups
    cells = subdivision.cells
    low[cells], high[cells] = subdivision.extremes()
    # A jump has either been located, or makes the rule miss the mean by 1% of the largest value.
    rough = subdivision.has_jump | (group.seen.error > 1e-2 * np.maximum(high, -low)[cells])
    if not rough.any():
        return None

    values = subdivision.values
    positive = low[cells] > 0
    harmonic = np.where(positive, 1 / subdivision.means(1 / values.real), 0)
    # A layer stays within a few times its least value, where a field such as √x does not.
    in_layer = values.real <= 3 * low[cells][subdivision.leaves.root, None]
    barrier = np.where(positive, 1 / subdivision.means(in_layer / values.real), 0)
    arithmetic = subdivision.means(values)
    points = Points(mesh, cells[rough], *rule(mesh.refdom, order))
    return _Jumps(points, arithmetic[rough], harmonic[rough], barrier[rough], low, high)


def _first_look(field: Field, mesh: Any, order: int) -> tuple[Array, Array, Array]:
    """The extremes of a few samples in each cell, and whether the field may vary by 20% there."""
    scattered = min(power_of_two_below(8192 // mesh.nelements), 128)
    X = _first_points(mesh.refdom, scattered, order)
    cells = np.arange(mesh.nelements)
    parts = []
    for some in batches(len(cells), POINTS_PER_BATCH // X.shape[1]):
        points = Points.at(mesh, cells[some], X)
        values = np.broadcast_to(real_proxy(field.at(points)), points.shape).T.copy()
        low = values.min(axis=0)
        high = values.max(axis=0)
        excursion = field.excursion(points)
        width = high - low if excursion is None else np.maximum(high - low, excursion)
        parts.append((low, high, width > 0.2 * np.maximum(high, -low)))
    low, high, varies = map(np.concatenate, zip(*parts, strict=True))
    return low, high, varies


@cache
def _first_points(refdom: Any, scattered: int, order: int) -> Array:
    """Probes and the points of a rule, or only the corners and the centre if none is scattered."""
    if not scattered:
        centre = refdom.p.mean(axis=1, keepdims=True)
        return np.hstack([probe_points(refdom, None, None).T, centre])
    return np.hstack([probe_points(refdom, None, scattered).T, rule(refdom, order)[0]])


def _over_neighbours(mesh: Any, values: Array, choose: np.ufunc) -> Array:
    """For each cell, the extreme over the cells that share a vertex with it."""
    at_vertices = np.empty(mesh.nvertices, values.dtype)
    at_vertices[mesh.t] = values
    choose.at(at_vertices, mesh.t.ravel(), np.tile(values, len(mesh.t)))
    return choose.reduce(at_vertices[mesh.t], axis=0)


def _warn_if_thin(name: str, jumps: _Jumps) -> None:
    """Warn of a material that fills no cell nearby, and would change the conductance by 2%."""
    mesh = jumps.points.mesh
    cells = jumps.points.cells
    # These are the worst and the best conductor that fill a cell within three rings of neighbours.
    worst = jumps.high
    best = jumps.low
    for _ in range(3):
        worst = _over_neighbours(mesh, worst, np.minimum)
        best = _over_neighbours(mesh, best, np.maximum)
    tiny = 1e-12 * jumps.high.max() + 1e-300
    worst = worst[cells]
    best = best[cells] + tiny

    # A material that is twice as extreme as those is thin. It adds a multiple of a cell's
    # resistance or conductance.
    added_resistance = (worst > 2 * jumps.low[cells]) * worst / (jumps.barrier + tiny)
    added_conductance = (jumps.high[cells] > 2 * best) * (jumps.arithmetic / best - 1)
    added = np.maximum(added_resistance, added_conductance)
    volumes = np.broadcast_to(jumps.points.dx, jumps.points.shape).sum(axis=1)
    body = Points(mesh, np.arange(mesh.nelements), *rule(mesh.refdom, 1)).dx.sum()
    # A cell can do no more than block, or short, its share of a cross-section.
    cells_across = (body / volumes) ** (1 / mesh.dim())
    harm = np.minimum(added, cells_across) * volumes / body
    if harm.sum() > 0.02:
        warn(
            f"{name} has a layer or an inclusion that is thinner than the cells, near "
            f"{jumps.points.describe((harm == harm.max())[:, None])}. The mesh cannot resolve it, "
            "so the result may be wrong. Mesh it as a subdomain or refine there; for a thin "
            "resistance, use a cut and a ContactBC."
        )
