"""Integrals of fields against the basis functions, adaptively where a cell's rule falls short."""

from collections.abc import Callable, Iterable

import numpy as np

from .._base.checks import Array
from .._fem.assembly import assembled_vector
from .._fem.basis import ShapeFunctions, shape_batches
from .._fem.facets import Surface
from .._fem.space import Space
from .._mesh.quadrature import Points
from .fields import Field
from .quadrature.moving import WithRule
from .quadrature.spikes import warn_of_spikes
from .quadrature.survey import ResolutionScan, UnresolvedCells


def load_vector(
    space: Space, field: Field, t: float | None = None, kept: Iterable[ShapeFunctions] | None = None
) -> Array:
    """∫ field · v over the cells. A field that is sampled many times passes the batches `kept`."""

    def batches() -> Iterable[ShapeFunctions]:
        return shape_batches(space, 2) if kept is None else kept

    integrand = _Integrand(field, t, space, space.mesh.nelements)
    parts = ((s.dofs, s.element_vectors(integrand.values(s.points)[None])) for s in batches())
    total = assembled_vector(space.size, parts)
    changes = []
    for group, values in integrand.better(lambda: (shapes.points for shapes in batches())):
        shapes = ShapeFunctions(space, group.points)
        change = values - field.at(group.points, t)
        changes.append((shapes.dofs, shapes.element_vectors(change[None])))
    return total + assembled_vector(space.size, changes) if changes else total


def surface_values(
    surface: Surface, field: Field, t: float | None = None, *, transfer: bool = False
) -> Array:
    """Values at the points of a surface, with which its rule gives ∫ field · v rightly.

    Those of a coefficient of `transfer` keep its sign, and its integral over each facet.
    """
    if field.polynomial:
        return surface.values(field, t)
    integrand = _Integrand(field, t, surface.space, len(surface.facets))
    parts = [integrand.values(points) for points in surface.batches]
    for group, values in integrand.better(lambda: surface.batches):
        whole = np.broadcast_to(parts[group.batch], surface.batches[group.batch].shape)
        parts[group.batch] = whole.astype(np.result_type(whole, values))
        parts[group.batch][group.rows] = _of_one_sign(values, group.points) if transfer else values
    return surface.joined(parts)


def _of_one_sign(values: Array, points: Points) -> Array:
    """Each row scaled about its mean (Zhang and Shu, J. Comput. Phys. 229 (2010) 3091–3120)."""
    if np.iscomplexobj(values):
        return values
    mean = values @ points.weights[:, None] / points.weights.sum()
    sign = np.where(mean < 0, -1, 1)
    beyond = np.maximum(-sign * values, 0).max(axis=1, keepdims=True)
    scaled = mean + (values - mean) * np.abs(mean) / (np.abs(mean) + beyond + 1e-300)
    return np.asarray(sign * np.maximum(sign * scaled, 0))


class _Integrand:
    """A field at the points of a rule, and afterwards the rows that need better values."""

    def __init__(self, field: Field, t: float | None, space: Space, count: int) -> None:
        # One degree more than the basis functions have allows for the radius, or a curved cell.
        self._field, self._t, self._size = field, t, (count, space.degree + 1)
        self._survey = None if field.time_dependent else ResolutionScan(field, *self._size)

    def values(self, points: Points) -> Array:
        return self._survey.values(points) if self._survey else self._field.at(points, self._t)

    def better(
        self, batches: Callable[[], Iterable[Points]]
    ) -> Iterable[tuple[UnresolvedCells, Array]]:
        field = self._field
        if self._survey:
            warn_of_spikes(self._survey)
            if (correction := self._survey.correction()) is None:
                return ()
            correction.warn_if_doubtful(field.name)
            return correction.values()

        def survey(steady: Field) -> ResolutionScan:
            found = ResolutionScan(steady, *self._size)
            for points in batches():
                found.values(points)
            return found

        correction = field.rule.correction(survey) if isinstance(field, WithRule) else None
        return correction.values(field, self._t) if correction else ()
