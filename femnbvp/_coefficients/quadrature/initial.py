"""Initial values with jumps or narrow spots, whose interpolant would hold the wrong heat.

Around them the dofs come from an L² projection, as is usual for data that are not smooth (Thomée,
Galerkin Finite Element Methods for Parabolic Problems, 2nd ed., 2006, chapter 3). It is clipped to
the range of the data, and the heat that this removes is put back where there is room.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._base.checks import EPS, Array
from ..._fem.assembly import assemble_vector, mass_matrix
from ..._fem.basis import ShapeFunctions, shape_batches
from ..._fem.space import Space
from ..._mesh.quadrature import Points
from ..fields import BySubdomain, Field
from .simplices import PROBE_MARGIN, shrunk
from .subdivision import PROBING_ERRORS, extremes_by_group
from .survey import ResolutionScan

# A cell is rough if a polynomial misses the data in it by this part of their range.
_ROUGH = 0.02


def conserving(nodal: Array, field: Field, space: Space, capacity: Field) -> Array:
    """The dofs of a real field on a Lagrange space, changed where they do not resolve it."""
    if field.polynomial or np.iscomplexobj(nodal):
        return nodal
    # Errors count against the variation of the data, whatever the zero of the scale.
    scan = ResolutionScan(field, space.mesh.nelements, space.degree + 1, level=float(nodal.min()))
    for shapes in shape_batches(space, 2):
        scan.values(shapes.points)
    scan.search()
    rough = _rough_cells(scan, nodal, space)
    if not rough.any() or _is_random(field, scan.batches[0].points):
        return nodal
    defect, low, high = _defect_and_bounds(scan, rough, nodal, space, capacity)
    dofs = np.flatnonzero(low <= high)
    low = low[dofs]
    high = high[dofs]
    rows = mass_matrix(space, capacity).tocsr()[dofs].real
    block = rows[:, dofs]
    projected = np.clip(nodal[dofs] + splu(block.tocsc()).solve(defect[dofs]), low, high)

    # In each patch of connected dofs, all move the same share of the way to their bounds, until
    # the heat that clipping took is back.
    capacities = np.asarray(rows.sum(axis=1)).ravel()
    patch = connected_components(block, directed=False)[1]
    lacking = np.bincount(patch, defect[dofs] - capacities * (projected - nodal[dofs]))
    holds_heat = capacities > 1e-9 * capacities.max()
    room = (np.where(lacking[patch] > 0, high, low) - projected) * holds_heat
    shares = np.abs(lacking) / (np.abs(np.bincount(patch, capacities * room)) + 1e-300)
    nodal = nodal.copy()
    nodal[dofs] = projected + np.minimum(shares, 1)[patch] * room
    return nodal


def _is_random(field: Field, points: Points) -> bool:
    """Random numbers are meant as values at the dofs, which a projection would average out."""
    forward = field.at(points)
    backward = field.at(points.subset(np.arange(len(points.cells))[::-1]))
    return bool(np.abs(forward - backward[::-1]).mean() > _ROUGH * np.ptp(forward))


def _rough_cells(scan: ResolutionScan, nodal: Array, space: Space) -> Array:
    """Which cells have a feature inside, or a jump at one of their dofs."""
    mesh = space.mesh
    rough = np.zeros(mesh.nelements, bool)
    if not scan.batches:
        return rough
    low = min(nodal.min(), *(batch.seen.low.min() for batch in scan.batches))
    high = max(nodal.max(), *(batch.seen.high.max() for batch in scan.batches))
    allowed = _ROUGH * (high - low) + 1e3 * EPS * max(high, -low)
    beside_dofs = shrunk(space.element.doflocs, mesh.refdom.p.mean(axis=1), PROBE_MARGIN).T
    for batch in scan.batches:
        cells = batch.points.cells
        errors = batch.seen.error
        # The nodes between subdomains already hold means that keep the heat.
        if not isinstance(scan.field, BySubdomain):
            try:
                limits = scan.field.at(Points.at(mesh, cells, beside_dofs)).T
            except PROBING_ERRORS:
                continue
            jumps = np.abs(limits - nodal[space.dofs.element_dofs[:, cells]])
            errors = np.maximum(errors, jumps.max(axis=0))
        rough[cells] = errors > allowed
    return rough


def _defect_and_bounds(
    scan: ResolutionScan, rough: Array, nodal: Array, space: Space, capacity: Field
) -> tuple[Array, Array, Array]:
    """∫ capacity · (field − interpolant) · v around the rough cells, and bounds for their dofs.

    All other dofs get a lower bound that is above their upper one.
    """
    mesh = space.mesh
    element_dofs = space.dofs.element_dofs
    low = nodal[element_dofs].min(axis=0)
    high = nodal[element_dofs].max(axis=0)
    parts = []

    def widen_bounds(cells: Array, least: Array, most: Array) -> None:
        low[cells] = np.minimum(low[cells], least)
        high[cells] = np.maximum(high[cells], most)

    def add_defect(points: Points, values: Array) -> None:
        shapes = ShapeFunctions(space, points)
        density = capacity.at(points).real * (values - shapes.combined(nodal, 0)[0])
        parts.append((shapes.dofs, shapes.element_vectors(density)))

    subdivided = np.zeros(mesh.nelements, bool)
    for batch in scan.batches:
        widen_bounds(batch.points.cells, batch.seen.low, batch.seen.high)
    rule = scan.composite_rule()
    if rule:
        rule.warn_if_doubtful(scan.field.name)
        widen_bounds(rule.subdivision.cells, *rule.subdivision.extremes())
        # The tail of a spot counts too, in the cells that share a vertex with a rough one.
        touched = np.zeros(mesh.nvertices, bool)
        touched[mesh.t[:, rough]] = True
        for group, values in rule.values():
            near = touched[mesh.t[:, group.points.cells]].any(axis=0)
            if near.any():
                add_defect(group.points.subset(near), values[near])
                subdivided[group.points.cells[near]] = True
    plain = rough & ~subdivided
    for batch in scan.batches:
        chosen = plain[batch.points.cells]
        if chosen.any():
            points = batch.points.subset(chosen)
            add_defect(points, scan.field.at(points))

    changed = rough | subdivided
    per_cell = len(element_dofs)
    least, most = extremes_by_group(
        element_dofs[:, changed].ravel(),
        np.tile(low[changed], per_cell),
        np.tile(high[changed], per_cell),
        space.size,
    )
    return assemble_vector(space.size, parts), least, most
