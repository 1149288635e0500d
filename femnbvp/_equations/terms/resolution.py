"""Varying values that change within a cell, where their fixed rule of quadrature misses it.

Each is frozen at its mean over time and at one level of u, and given to the adaptive quadrature
that fixed values have.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.checks import Array
from ..._base.errors import warn
from ..._coefficients.fields import BySubdomain, ConstantField, Field
from ..._coefficients.integration import load_vector, surface_values
from ..._coefficients.quadrature.layers import averaged, conducting
from ..._coefficients.varying import combination
from ..._fem.assembly import assembled_vector
from ..._fem.basis import shape_batches
from ..._fem.facets import Surface
from ..._fem.space import Space
from .frozen import MeanField
from .parts import Parts
from .values import Varying

#: From a steady field to its integrals against the basis functions: the true, and the rule's.
Integrals = Callable[[Field], tuple[Array, Array]]
MISSED = 5e-3  # a choice: the part of an integral that is worth a warning


def review(value: Varying, integrals: Integrals, space: Space, parts: Parts) -> None:
    """Have the value checked once the level of u is known."""
    if not all(_is_plain(term.field) for term in value.terms):
        parts.reviews.append(partial(_warn_if_missed, value, integrals, space, parts))


def _is_plain(field: Field) -> bool:
    if isinstance(field, BySubdomain):
        return all(map(_is_plain, field.parts.values()))
    return field.uniform or field.polynomial


def _warn_if_missed(
    value: Varying, integrals: Integrals, space: Space, parts: Parts, states: Array
) -> None:
    whole = combination(value.terms, parts.interval, value.name)
    frozen = MeanField(whole, parts.interval.T, ConstantField(float(np.median(states.real)), "u"))
    # The value need not be defined for that level everywhere.
    with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
        exact, found = integrals(frozen)
        misses, total = np.abs(found - exact), np.abs(exact).sum()
        if misses.sum() > MISSED * total > 0:
            place = ", ".join(f"{x:.6g}" for x in space.doflocs[:, misses.argmax()])
            warn(
                f"{value.name} varies with t or u, and changes within the cells near x = "
                f"({place}), so its integral is off by about {misses.sum() / total:.1%}. Refine "
                "the mesh there, or give that place a subdomain or a boundary of its own."
            )


def of_source(space: Space, field: Field) -> tuple[Array, Array]:
    return load_vector(space, field), _by_rule(space, field, 2)


def of_density(space: Space, field: Field) -> tuple[Array, Array]:
    return _by_rule(space, averaged(field, space)), _by_rule(space, field)


def of_resistance(space: Space, field: Field) -> tuple[Array, Array]:
    return _by_rule(space, conducting(field, space), power=-1), _by_rule(space, field, power=-1)


def of_flux(surface: Surface, weights: Array, field: Field) -> tuple[Array, Array]:
    trace = surface.trace()
    return (weights * surface_values(surface, field)) @ trace, (
        weights * surface.values(field)
    ) @ trace


def _by_rule(space: Space, field: Field, extra_order: int = 0, power: int = 1) -> Array:
    parts = (
        (shapes.dofs, shapes.element_vectors(field.at(shapes.points)[None] ** power))
        for shapes in shape_batches(space, extra_order)
    )
    return assembled_vector(space.size, parts)
