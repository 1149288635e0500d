"""Initial values with jumps or narrow spots, whose interpolant would hold the wrong heat.

Around them the dofs come from an L² projection, as is usual for data that are not smooth (Thomée,
Galerkin Finite Element Methods for Parabolic Problems, 2nd ed., 2006, chapter 3). It is clipped to
the range of the data, and the heat that this removes is put back where there is room.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..._base.checks import EPS, Array
from ..._fem.assembly import assembled_vector, mass_matrix
from ..._fem.basis import ShapeFunctions, shape_batches
from ..._fem.space import Space
from ..._mesh.quadrature import Points
from ..fields import BySubdomain, Field
from .estimate import PROBE_MARGIN
from .simplices import shrunk
from .subdivision import PROBING_ERRORS
from .survey import ResolutionScan

ROUGH = 0.02  # tuned: of the range of the data, by which a polynomial misses them in a cell


def conserving(nodal: Array, field: Field, space: Space, capacity: Field) -> Array:
    """The dofs of a real field on a Lagrange space, changed where they do not resolve it."""
    if field.polynomial or np.iscomplexobj(nodal):
        return nodal
    # Errors count against the variation of the data, whatever the zero of the scale.
    survey = ResolutionScan(field, space.mesh.nelements, space.degree + 1, float(nodal.min()))
    for shapes in shape_batches(space, 2):
        survey.values(shapes.points)
    survey.search()
    rough = _rough_cells(survey, nodal, space)
    if not rough.any() or _is_random(field, survey.batches[0].points):
        return nodal
    defect, low, high = _defect(survey, rough, nodal, space, capacity)
    dofs = np.flatnonzero(low <= high)
    rows = mass_matrix(space, capacity).tocsr()[dofs].real
    block, heats = rows[:, dofs], np.asarray(rows.sum(axis=1)).ravel()
    low, high, before = low[dofs], high[dofs], nodal[dofs]
    values = np.clip(before + splu(block.tocsc()).solve(defect[dofs]), low, high)
    patch = connected_components(block, directed=False)[1]
    lacking = np.bincount(patch, defect[dofs] - heats * (values - before))
    room = (np.where(lacking[patch] > 0, high, low) - values) * (heats > 1e-9 * heats.max())
    shares = np.abs(lacking) / (np.abs(np.bincount(patch, heats * room)) + 1e-300)
    nodal = nodal.copy()
    nodal[dofs] = values + np.minimum(shares, 1)[patch] * room
    return nodal


def _is_random(field: Field, points: Points) -> bool:
    """Random numbers are meant as values at the dofs, which a projection would average out."""
    forward, backward = (
        field.at(points),
        field.at(points.subset(np.arange(len(points.cells))[::-1])),
    )
    return bool(np.abs(forward - backward[::-1]).mean() > ROUGH * np.ptp(forward))


def _rough_cells(survey: ResolutionScan, nodal: Array, space: Space) -> Array:
    """Those with a feature inside, or with a jump at one of their dofs."""
    field, mesh, batches = survey.field, space.mesh, survey.batches
    rough = np.zeros(mesh.nelements, bool)
    if not batches:
        return rough
    low = min(nodal.min(), *(batch.seen.low.min() for batch in batches))
    high = max(nodal.max(), *(batch.seen.high.max() for batch in batches))
    allowed = ROUGH * (high - low) + 1e3 * EPS * max(high, -low)
    inside = shrunk(space.element.doflocs, mesh.refdom.p.mean(axis=1), PROBE_MARGIN).T
    for batch in batches:
        cells, errors = batch.points.cells, batch.seen.error
        if not isinstance(field, BySubdomain):  # whose nodes have been shared out already
            try:
                gaps = field.at(Points.at(mesh, cells, inside)).T
            except PROBING_ERRORS:
                continue
            errors = np.maximum(
                errors, np.abs(gaps - nodal[space.dofs.element_dofs[:, cells]]).max(0)
            )
        rough[cells] = errors > allowed
    return rough


def _defect(
    survey: ResolutionScan, rough: Array, nodal: Array, space: Space, capacity: Field
) -> tuple[Array, Array, Array]:
    """∫ capacity · (field − interpolant) · v around the rough cells, and bounds for their dofs."""
    mesh, element_dofs = space.mesh, space.dofs.element_dofs
    touched = np.zeros(mesh.nvertices, bool)
    touched[mesh.t[:, rough]] = True
    low, high = nodal[element_dofs].min(axis=0), nodal[element_dofs].max(axis=0)
    for batch in survey.batches:
        cells = batch.points.cells
        low[cells] = np.minimum(low[cells], batch.seen.low)
        high[cells] = np.maximum(high[cells], batch.seen.high)
    parts, plain = [], rough.copy()

    def add(points: Points, values: Array) -> None:
        shapes = ShapeFunctions(space, points)
        density = capacity.at(points).real * (values - shapes.combined(nodal, 0)[0])
        parts.append((shapes.dofs, shapes.element_vectors(density)))

    if correction := survey.correction():
        correction.warn_if_doubtful(survey.field.name)
        cells, (least, most) = correction.subdivision.cells, correction.subdivision.extremes()
        low[cells], high[cells] = np.minimum(low[cells], least), np.maximum(high[cells], most)
        for group, values in correction.values():
            # The tail of a spot counts too.
            if (near := touched[mesh.t[:, group.points.cells]].any(axis=0)).any():
                add(points := group.points.subset(near), values[near])
                rough[points.cells], plain[points.cells] = True, False
    for batch in survey.batches:
        if (chosen := plain[batch.points.cells]).any():
            add(points := batch.points.subset(chosen), survey.field.at(points))
    least, most = np.full(space.size, np.inf), np.full(space.size, -np.inf)
    dofs, count = element_dofs[:, rough].ravel(), len(element_dofs)
    np.minimum.at(least, dofs, np.tile(low[rough], count))
    np.maximum.at(most, dofs, np.tile(high[rough], count))
    return assembled_vector(space.size, parts), least, most
