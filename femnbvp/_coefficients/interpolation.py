"""From values to the dofs of a space."""

from itertools import islice
from typing import Any

import numpy as np

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._fem.assembly import assemble_vector
from .._fem.function import DiscreteFunction
from .._fem.space import Space
from .._mesh.quadrature import Points
from .components import by_component
from .dofs import Interpolator, LocalDofs
from .fields import BySubdomain, Field
from .parse import steady_field


def steady_fields(value: Any, space: Space, name: str) -> list[Field]:
    """A field for each component of the space. An array is taken to hold the dofs."""
    if holds_dofs(value, space):
        value = DiscreteFunction(space.public, nodal_values(value, space, name))
    parts = by_component(value, space, name)
    return [steady_field(part, space.mesh, label) for part, label in parts]


def nodal_values(value: Any, space: Space, name: str, capacity: Field | None = None) -> Array:
    """The dofs of any value that does not depend on time, or of an array of them."""
    if isinstance(value, DiscreteFunction) and value.space is space.public:
        value = value.values
    elif not holds_dofs(value, space):
        fields = steady_fields(value, space, name)
        parts = [
            (leaf.dofs, _dofs_of([fields[k] for k in leaf.components], leaf.space, capacity))
            for leaf in space.itself.leaves
        ]
        return assemble_vector(space.size, parts)
    values = finite_array(value, name)
    if values.shape != (space.size,):
        remedy = f" Or give a value for each of its {space.components} components."
        raise InputError(
            f"As an array, {name} must have shape ({space.size},), one value for each dof of the "
            f"space, those on the boundary included; got shape {values.shape}."
            + (remedy if space.components > 1 else "")
        )
    return values


def _dofs_of(fields: list[Field], space: Space, capacity: Field | None) -> Array:
    """The dofs in a space that has no parts, from a field for each component."""
    if space.lagrange and isinstance(fields[0], BySubdomain):
        return _means_at_nodes(fields[0], space, capacity)
    interpolator = Interpolator(LocalDofs(space))
    return np.asarray(sum(interpolator(field, None, k) for k, field in enumerate(fields)))


def _means_at_nodes(field: Field, space: Space, capacity: Field | None) -> Array:
    """A node between subdomains gets the mean over its cells that keeps ∫ capacity · u."""
    mesh = space.mesh
    dofs = space.dofs.element_dofs.T
    cells = np.arange(mesh.nelements)
    centres = Points.at(mesh, cells, mesh.refdom.p.mean(axis=1, keepdims=True))
    weights = centres.measure * (1 if capacity is None else capacity.at(centres).real)
    weights = np.broadcast_to(weights / weights.max(), dofs.shape)
    values = field.at(Points.at(mesh, cells, space.element.doflocs.T))
    heat = assemble_vector(space.size, [(dofs, weights * values)])
    return heat / assemble_vector(space.size, [(dofs, weights)])


def holds_dofs(value: Any, space: Space) -> bool:
    """Whether `value` is meant as an array of dofs, and not as one value for each component."""
    is_array = bool(getattr(value, "shape", ())) and not hasattr(value, "free_symbols")
    if not (is_array or isinstance(value, list | tuple)):
        return False
    length = value.shape[0] if is_array else len(value)
    if length == space.components and length != space.size:
        return False
    # Values for the components may be callables or formulas, which the first entries would show.
    return not any(callable(v) or getattr(v, "free_symbols", None) for v in islice(value, 9))
