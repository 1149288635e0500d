"""Integrals of fields against the basis functions, adaptively where a cell's rule falls short."""

from collections.abc import Callable, Iterable

import numpy as np

from .._base.checks import Array
from .._base.errors import format_point, warn
from .._fem.assembly import assemble_vector
from .._fem.basis import ShapeFunctions, shape_batches
from .._fem.facets import Surface
from .._fem.space import Space
from .._mesh.quadrature import Points
from .fields import Field
from .moving import WithRule
from .quadrature.simplices import PROBE_MARGIN, Scattered, shrunk, vertices
from .quadrature.subdivision import probing
from .quadrature.survey import ResolutionScan, UnresolvedCells


def _against_values(shapes: ShapeFunctions, values: Array) -> tuple[Array, Array]:
    return shapes.dofs, shapes.element_vectors(values[None])


def load_vector(
    space: Space,
    field: Field,
    t: float | None = None,
    kept: Iterable[ShapeFunctions] | None = None,
    tested: Callable[[ShapeFunctions, Array], tuple[Array, Array]] = _against_values,
) -> Array:
    """∫ field · v over the cells. A field that is sampled many times passes the batches `kept`.

    `tested` gives the dofs of a batch and their integrals, for a component or a derivative of v.
    """

    def batches() -> Iterable[ShapeFunctions]:
        return shape_batches(space, 2) if kept is None else kept

    integrand = _Integrand(field, t, space, space.mesh.nelements)
    parts = (tested(shapes, integrand.values(shapes.points)) for shapes in batches())
    total = assemble_vector(space.size, parts)
    changes = []
    for group, values in integrand.better_values(lambda: (s.points for s in batches())):
        shapes = ShapeFunctions(space, group.points)
        change = values - field.at(group.points, t)
        changes.append(tested(shapes, change))
    return total + assemble_vector(space.size, changes) if changes else total


def cell_values(space: Space, points: Points, field: Field) -> Array:
    """Flat values at a rule's points in some cells, with which it gives ∫ field · v rightly."""
    integrand = _Integrand(field, None, space, len(points.cells))
    values = np.array(np.broadcast_to(integrand.values(points), points.shape))
    for group, better in integrand.better_values(lambda: [points]):
        values[group.rows] = better
    return values.ravel()


def surface_values(
    surface: Surface, field: Field, t: float | None = None, *, transfer: bool = False
) -> Array:
    """Values at the points of a surface, with which its rule gives ∫ field · v rightly.

    A coefficient of `transfer` keeps its sign instead, and its integral over each facet.
    """
    if field.polynomial:
        return surface.values(field, t)
    integrand = _Integrand(field, t, surface.space, len(surface.facets))
    parts = [integrand.values(points) for points in surface.batches]
    for group, values in integrand.better_values(lambda: surface.batches):
        whole = np.broadcast_to(parts[group.batch], surface.batches[group.batch].shape)
        parts[group.batch] = whole.astype(np.result_type(whole, values))
        parts[group.batch][group.rows] = of_one_sign(values, group.points) if transfer else values
    return surface.joined(parts)


def of_one_sign(values: Array, points: Points) -> Array:
    """Each row scaled about its mean until it has the sign of that mean throughout.

    This is the limiter of Zhang and Shu, J. Comput. Phys. 229 (2010) 3091–3120.
    """
    if np.iscomplexobj(values):
        return values
    mean = values @ points.weights[:, None] / points.weights.sum()
    sign = np.where(mean < 0, -1, 1)
    overshoot = np.maximum(-sign * values, 0).max(axis=1, keepdims=True)
    scaled = mean + (values - mean) * np.abs(mean) / (np.abs(mean) + overshoot + 1e-300)
    return sign * np.maximum(sign * scaled, 0)


class _Integrand:
    """A field at the points of a rule on `count` cells or facets, and then better values."""

    def __init__(self, field: Field, t: float | None, space: Space, count: int) -> None:
        self._field = field
        self._t = t
        self._count = count
        # One degree more than the basis functions have allows for the radius, or a curved cell.
        self._degree = space.degree + 1
        self._scan = None if field.time_dependent else ResolutionScan(field, count, self._degree)

    def values(self, points: Points) -> Array:
        return self._scan.values(points) if self._scan else self._field.at(points, self._t)

    def better_values(
        self, batches: Callable[[], Iterable[Points]]
    ) -> Iterable[tuple[UnresolvedCells, Array]]:
        """The rows that the rule does not resolve, once `values` has seen all the `batches`."""
        field = self._field
        if field.polynomial:
            return ()
        if self._scan:
            _warn_of_spikes(self._scan)
            rule = self._scan.composite_rule()
            if rule is None:
                return ()
            rule.warn_if_doubtful(field.name)
            return rule.values()

        def scanned(steady: Field) -> ResolutionScan:
            scan = ResolutionScan(steady, self._count, self._degree)
            for points in batches():
                scan.values(points)
            return scan

        rule = field.rule.composite_rule(scanned) if isinstance(field, WithRule) else None
        return rule.values(field, self._t) if rule else ()


def _warn_of_spikes(scan: ResolutionScan) -> None:
    """Warn of a value that is set at nodes only, as by `np.isclose`, or that no probe sees."""
    field = scan.field
    if not scan.batches:
        return
    first = scan.batches[0].points
    if field.bounded and not field.switches and field.excursion(first.subset(np.arange(1))) is None:
        return
    mesh = first.mesh
    at_nodes = np.zeros(mesh.nvertices)
    largest_means = np.zeros(mesh.nvertices)
    with probing():
        for batch in scan.batches:
            corners = vertices(mesh.refdom, batch.points.side)
            nodes = _nodes(batch.points)
            at_nodes[nodes] = np.abs(field.at(Points.at(mesh, batch.points.cells, corners.T)))
            means = batch.magnitudes / np.where(batch.volumes > 0, batch.volumes, 1)
            np.maximum.at(largest_means, nodes.ravel(), means.repeat(len(corners)))
        # A spike is over twice as high as the means around its node, and as the field beside it.
        spikes = at_nodes > 2 * largest_means
        if spikes.any():
            spikes &= at_nodes > 2 * _level_beside(scan, spikes)
        if spikes.any():
            node = spikes.argmax()
            warn(
                f"{field.name} is {at_nodes[node]:.6g} at the node x = "
                f"{format_point(mesh.p[:, node])} but not beside it. It is integrated, and a value "
                "at single nodes has no effect, nor has a layer too thin to be resolved. For a "
                "power at a point, use PointSource(point, power); on a line or a face, a NeumannBC."
            )


def _level_beside(scan: ResolutionScan, chosen: Array) -> Array:
    """The largest |field| just beside each chosen node, or ∞ if the node is no spike.

    A true peak or a singularity falls by degrees, where a spike drops to a level background.
    """
    mesh = scan.batches[0].points.mesh
    # This distance is well beyond the default tolerance of np.isclose, 1e-5 of a coordinate.
    distance = 1.2e-4 * np.abs(mesh.p).max()
    levels = np.zeros(mesh.nvertices)
    for batch in scan.batches:
        corners = vertices(mesh.refdom, batch.points.side)
        nodes = _nodes(batch.points)
        rows, local = np.nonzero(chosen[nodes])
        if not len(rows):
            continue
        centres = mesh.p[:, nodes[rows]].mean(axis=2)
        step = distance / np.linalg.norm(centres - mesh.p[:, nodes[rows, local]], axis=0)
        step = np.clip(step, PROBE_MARGIN, 0.1)
        steps = np.column_stack([0 * step, np.geomspace(PROBE_MARGIN, step, 32, axis=1), 2 * step])
        X = shrunk(corners[local, None], corners.mean(axis=0), steps[..., None])
        values = np.abs(scan.field.at(Scattered.within(mesh, batch.points.cells[rows], X)))
        top, *flank, near, far = np.broadcast_to(values, X.shape[:2]).T
        raised = np.array(flank) > 2 * near
        if not scan.field.bounded:  # The flat top of a callable may be the tolerance of np.isclose.
            raised &= np.abs(flank - top) > 0.1 * top
        falls = raised.any(axis=0) | (near > 1.01 * far)
        np.maximum.at(levels, nodes[rows, local], np.where(falls, np.inf, near))
    return levels


def _nodes(points: Points) -> Array:
    """The mesh's vertices (n, corners) of the cells or facets that hold the points."""
    refdom = points.mesh.refdom
    local = range(refdom.nnodes) if points.side is None else refdom.facets[points.side]
    distinct = list(dict.fromkeys(local))  # The triangles of a prism repeat one.
    return points.mesh.t[distinct][:, points.cells].T
