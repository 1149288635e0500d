"""Integrals of fields against the basis functions."""

from collections.abc import Iterable

from .._base.checks import Array
from .._fem.assembly import assembled_vector
from .._fem.basis import ShapeFunctions, shape_batches
from .._fem.space import Space
from .fields import Field


def load_vector(
    space: Space, field: Field, t: float | None = None, kept: Iterable[ShapeFunctions] | None = None
) -> Array:
    """∫ field · v over the cells. A field that is sampled many times passes the batches `kept`."""
    batches = shape_batches(space, 2) if kept is None else kept
    parts = ((s.dofs, s.element_vectors(field.at(s.points, t)[None])) for s in batches)
    return assembled_vector(space.size, parts)
