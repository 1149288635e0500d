"""Operations on the dofs of functions: integrals, sums, multiples and the modulus."""

from __future__ import annotations

import numbers
import reprlib
from typing import Any

import numpy as np

from .._base.batches import batches
from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._coefficients.fields import Discrete
from .._coefficients.interpolation import nodal_values
from .._coefficients.parse import same_space
from .._coefficients.regions import select_region
from .._fem.assembly import assemble_vector
from .._fem.basis import ShapeFunctions, mass_order
from .._fem.elements import is_nodal, parts
from .._fem.function import DiscreteFunction
from .._fem.space import Space, space_of
from .._mesh.quadrature import POINTS_PER_BATCH, Points, rule, side_rule
from .._mesh.reference import ElementReal


def integrals(space: Space, where: Any, *, average: bool) -> Array:
    """The rows that integrate or average each component."""
    mesh = space.mesh
    region = select_region(space, where)
    order = mass_order(space) + (2 if len(region.split) else space.axisymmetric)
    rows = np.zeros((space.components, space.size))
    measure = 0.0
    for side, cells, share in region.parts():
        if side is None:
            X, weights = rule(mesh.refdom, order)
        else:
            X, weights = side_rule(mesh.refdom, side, order)
        for some in batches(len(cells), POINTS_PER_BATCH // len(weights)):
            points = Points(mesh, cells[some], X, share * weights, side)
            shapes = ShapeFunctions(space, points)
            inside = region.covered(shapes.points)
            measure += (shapes.points.dx * inside).sum()
            for component, row in enumerate(rows):
                local = shapes.element_vectors(inside[None], 0, component)
                row += assemble_vector(space.size, [(shapes.dofs, local)])
    if average and measure <= 0:
        raise InputError(
            f"where={reprlib.repr(where)} lies on the axis, which has no area to average over. "
            "Ask for the values at points there."
        )
    return rows / measure if average else rows


def component_shape(space: Space) -> tuple[int, ...]:
    """The shape of a result that has one number for each component."""
    return (space.components,) if space.components > 1 else ()


def require_real(real: bool, call: str, remedy: str) -> None:
    if not real:
        raise InputError(f"{call} needs real values, and these are complex. {remedy}")


def as_number(value: object, name: str) -> Any:
    """A finite number, or None if `value` is of another kind."""
    plain = isinstance(value, numbers.Number) or getattr(value, "is_number", False) is True
    if not (plain or (isinstance(value, np.ndarray) and not value.ndim)):
        return None
    return finite_array(value, name)[()]


def summand(space: Space, other: object) -> Array | None:
    """The dofs of a number or of a function in the same space, or None for anything else."""
    if isinstance(other, DiscreteFunction):
        if not same_space(space, space_of(other.space)):
            raise InputError(
                f"Functions must be in the same space to be added; got {space!r} and "
                f"{other.space!r}, which differ in mesh, element or cut. Carry one over first: "
                "interpolate(v, w.space), or interpolate(lambda x: v(*x), w.space) between meshes."
            )
        return other.values
    number = as_number(other, "the number")
    if number is None:
        return None
    if _has_only_nodes(space):
        return np.full(space.size, number)
    return number * nodal_values(_by_component([1.0] * space.components), space, "1")


def multiplier(other: object) -> Any:
    """The number to multiply by, or None."""
    if isinstance(other, DiscreteFunction):
        raise InputError(
            "A product or quotient of Functions is not in their space. For its interpolant, use "
            "interpolate(lambda x: w(*x) * v(*x), V)."
        )
    return as_number(other, "the factor")


def modulus(function: DiscreteFunction) -> Array:
    """The dofs of the interpolant of each component's modulus."""
    space = space_of(function.space)
    if _has_only_nodes(space):
        return np.abs(function.values)
    moduli = [_Modulus(function, component, "abs(w)") for component in range(space.components)]
    return nodal_values(_by_component(moduli), space, "abs(w)")


class _Modulus(Discrete):
    """The modulus of one component of a function, as a value of x."""

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return np.abs(super().exact_derivative(points, 0, t)[0])

    def exact_derivative(self, points: Points, order: int, t: float | None) -> Any:
        return None


def _by_component(values: list[Any]) -> Any:
    """The values in the form that a space with that many components takes."""
    return values if len(values) > 1 else values[0]


def require_nodes(space: Space, what: str) -> None:
    if not _has_only_nodes(space):
        raise InputError(
            f"{what} needs a space whose dofs are values at nodes; got {space!r}. Use Lagrange "
            "elements, or read points with u.history.at(x, y)."
        )


def _has_only_nodes(space: Space) -> bool:
    return all(is_nodal(part) or isinstance(part, ElementReal) for part in parts(space.element))
