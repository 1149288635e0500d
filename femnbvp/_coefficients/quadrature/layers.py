"""Coefficients that jump inside cells, where assembly would sample them by chance.

In such a cell the mean takes their place, which keeps the heat capacity. On a line the harmonic
mean of the diffusion keeps the resistance as well (Tikhonov and Samarskii, USSR Comput. Math. Math.
Phys. 1 (1962) 5–67). In 2D and 3D no one number can stand for a thin layer, so it gets a warning.
"""

from __future__ import annotations

import contextlib
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import warn
from ..._fem.basis import mass_order
from ..._fem.space import Space
from ..._mesh.quadrature import POINTS_PER_BATCH, Points, rule
from ..fields import Field
from .estimate import probe_points, real_proxy
from .subdivision import PROBING_ERRORS
from .survey import Effort, ResolutionScan

# All tuned; tests/coefficients/test_layers.py holds them.
SAMPLES, MOST_IN_A_CELL = 8192, 128  # of the first look, beside the corners
EFFORT = Effort(trigger=1e-4, tolerance=1e-5, samples=100_000, thorough=False)
VARIES, JUMPS, MISSED = 0.2, 1e-2, 1e-3  # parts of the largest value in a cell
RINGS = 3  # of neighbours, among which a material should fill a whole cell
PLATEAU = 3  # a layer stays within this factor of its least value, where √x does not
THIN_CONTRAST, HARMFUL = 2, 0.02  # against those cells, and for the body as a whole


class Averaged(Field):
    """A steady field, with constants in its place in some cells."""

    def __init__(self, field: Field, cells: Array, means: Array, count: int) -> None:
        self._field, self.name = field, field.name
        self._replaced, self._means = np.zeros(count, bool), np.zeros(count, means.dtype)
        self._replaced[cells], self._means[cells] = True, means

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        cells = points.cells[:, None]
        return np.where(self._replaced[cells], self._means[cells], self._field.at(points))


class _Jumps(NamedTuple):
    """The cells in which a field is not smooth, and its extremes in all cells."""

    points: Points  # of the rule that assembly uses
    arithmetic: Array
    harmonic: Array  # zero unless the field is positive
    barrier: Array  # the same, if only values near the least one resisted
    low: Array
    high: Array


def averaged(field: Field, space: Space) -> Field:
    """A capacity or a reaction, with the right integral over each cell."""
    jumps = _jumps(field, space)
    return field if jumps is None else _replaced(field, jumps.points, jumps.arithmetic)


def conducting(field: Field, space: Space) -> Field:
    """A diffusion, or an entry on its diagonal."""
    if (jumps := _jumps(field, space)) is None or np.iscomplexobj(jumps.arithmetic):
        return field
    if space.mesh.dim() == 1:
        positive = jumps.harmonic > 0
        return _replaced(field, jumps.points.subset(positive), jumps.harmonic[positive])
    _warn_if_thin(field.name, jumps)
    return field


def _replaced(field: Field, points: Points, means: Array) -> Field:
    if not len(means):
        return field
    sampled = np.broadcast_to(field.at(points), points.shape) @ points.weights
    off = np.abs(sampled / points.weights.sum() - means) > MISSED * np.abs(means)
    if not off.any():
        return field
    return Averaged(field, points.cells[off], means[off], points.mesh.nelements)


def _jumps(field: Field, space: Space) -> _Jumps | None:
    if field.polynomial:
        return None
    mesh = space.mesh
    with contextlib.suppress(*PROBING_ERRORS), np.errstate(all="ignore"):
        low, high, varies = _first_look(field, mesh, mass_order(space))
        if not varies.any():
            return None
        survey = ResolutionScan(field, int((near := _spread(mesh, varies, np.maximum)).sum()), 3)
        survey.values(Points(mesh, np.flatnonzero(near), *rule(mesh.refdom, 6)))
        if (correction := survey.correction(EFFORT)) is None:
            return None
        subdivision, (group,) = correction.subdivision, correction.groups
        cells, values = subdivision.cells, subdivision.values
        low[cells], high[cells] = subdivision.extremes()
        rough = group.seen.error > JUMPS * np.maximum(high, -low)[cells]
        rough |= subdivision.has_jump
        harmonic = np.where(low[cells] > 0, 1 / subdivision.means(1 / values.real), 0)
        least = values.real <= PLATEAU * low[cells][subdivision.leaves.root, None]
        barrier = np.where(low[cells] > 0, 1 / subdivision.means(least / values.real), 0)
        points = Points(mesh, cells[rough], *rule(mesh.refdom, mass_order(space)))
        if rough.any():
            arithmetic = subdivision.means(values)[rough]
            return _Jumps(points, arithmetic, harmonic[rough], barrier[rough], low, high)
    return None


def _first_look(field: Field, mesh: Any, order: int) -> tuple[Array, Array, Array]:
    """The extremes of a few samples in each cell, and whether the field may vary much there."""
    count = min(1 << (SAMPLES // mesh.nelements).bit_length() >> 1, MOST_IN_A_CELL)
    X, parts = _places(mesh.refdom, count, order), []
    cells, step = np.arange(mesh.nelements), POINTS_PER_BATCH // X.shape[1]
    for start in range(0, len(cells), step):
        points = Points.at(mesh, cells[start : start + step], X)
        values = np.broadcast_to(real_proxy(field.at(points)), points.shape).T.copy()
        low, high, steep = values.min(axis=0), values.max(axis=0), field.excursion(points)
        width = high - low if steep is None else np.maximum(high - low, steep)
        parts.append((low, high, width > VARIES * np.maximum(high, -low)))
    low, high, varies = map(np.concatenate, zip(*parts, strict=True))
    return low, high, varies


@cache
def _places(refdom: Any, scattered: int, order: int) -> Array:
    """On a large mesh, only the corners and the centre."""
    inner = rule(refdom, order)[0] if scattered else refdom.p.mean(axis=1, keepdims=True)
    return np.hstack([probe_points(refdom, None, scattered or -1).T, inner])


def _spread(mesh: Any, values: Array, choose: np.ufunc) -> Array:
    """For each cell, the extreme over the cells that share a vertex with it."""
    at_vertices = np.empty(mesh.nvertices, values.dtype)
    at_vertices[mesh.t] = values
    choose.at(at_vertices, mesh.t.ravel(), np.tile(values, len(mesh.t)))
    return np.asarray(choose.reduce(at_vertices[mesh.t], axis=0))


def _warn_if_thin(name: str, jumps: _Jumps) -> None:
    """Warn of a material that fills no cell nearby, and would change the body's conductance."""
    mesh, cells = jumps.points.mesh, jumps.points.cells
    floor, ceiling = jumps.high, jumps.low
    for _ in range(RINGS):
        floor, ceiling = _spread(mesh, floor, np.minimum), _spread(mesh, ceiling, np.maximum)
    tiny = 1e-12 * jumps.high.max() + 1e-300
    floor, ceiling = floor[cells], ceiling[cells] + tiny
    # What the material adds to a cell's resistance or conductance, as a multiple of it.
    excess = np.maximum(
        (floor > THIN_CONTRAST * jumps.low[cells]) * floor / (jumps.barrier + tiny),
        (jumps.high[cells] > THIN_CONTRAST * ceiling) * (jumps.arithmetic / ceiling - 1),
    )
    volumes = np.broadcast_to(jumps.points.dx, jumps.points.shape).sum(axis=1)
    whole = Points(mesh, np.arange(mesh.nelements), *rule(mesh.refdom, 1)).dx.sum()
    # A cell can do no more than block, or short, its share of a cross-section.
    across = (whole / volumes) ** (1 / mesh.dim())
    harm = np.minimum(excess, across) * volumes / whole
    if harm.sum() > HARMFUL:
        warn(
            f"{name} has a layer or an inclusion that is thinner than the cells, near "
            f"{jumps.points.describe((harm == harm.max())[:, None])}. The mesh cannot resolve it, "
            "so the result may be wrong. Mesh it as a subdomain or refine there; for a thin "
            "resistance, use a cut and a ContactBC."
        )
