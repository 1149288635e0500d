"""How boundary conditions share the dofs and facets on which they meet."""

from collections.abc import Sequence

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .._fem.constraints import Constraints
from .._fem.facets import on_axis
from .boundary import Boundary, Dirichlet, Natural
from .periodic import Periodic, periodic_classes


def constraints_of(
    size: int, dirichlet: Sequence[Dirichlet], periodic: Sequence[Periodic]
) -> tuple[Constraints, Array]:
    """The constraints, and pairs (2, n) of a dof and the fixed image whose value it takes."""
    free = np.ones(size, bool)
    for bc in dirichlet:
        free[bc.dofs] = False
    if not periodic:
        numbers = None if free.all() else np.where(free, np.cumsum(free) - 1, -1)
        return Constraints(numbers), np.zeros((2, 0), int)
    classes, fixed_member = periodic_classes(size, periodic), np.full(size, -1)
    fixed_member[classes[~free]] = np.flatnonzero(~free)
    images = fixed_member[classes]
    numbers = np.full(size, -1)
    numbers[images < 0] = np.unique(classes[images < 0], return_inverse=True)[1]
    followers = np.flatnonzero(free & (images >= 0))
    facets = np.hstack([bc.facet_pairs for bc in periodic])
    return Constraints(numbers, facets), np.array([followers, images[followers]])


def warn_of_hidden(conditions: Sequence[Boundary], fixed_facets: Array) -> None:
    """Warn of a condition that cannot do what it says."""
    later: Array = np.zeros(0, int)
    periodic = any(isinstance(bc, Periodic) for bc in conditions)
    for bc in reversed(conditions):
        if isinstance(bc, Dirichlet):
            hidden = len(later) >= len(bc.dofs) and np.isin(bc.dofs, later).all()
            if hidden and not _is_default(bc, conditions):
                warn(
                    f"{bc!r} has no effect: later DirichletBCs cover all its dofs, and the later "
                    "wins. Put the condition on the larger part first."
                )
            later = np.append(later, bc.dofs)
        elif len(fixed_facets) and np.isin(bc.facets, fixed_facets).all():
            warn(
                f"{bc!r} has no effect: a DirichletBC covers all its facets, and overrides it. "
                "Give that DirichletBC a place of its own; without one it takes the whole boundary."
            )
        acts = isinstance(bc, Dirichlet) or (
            isinstance(bc, Natural) and (bc.transfer or any(a.terms for a in bc.assemblers))
        )
        if acts and bc.space.axisymmetric and on_axis(bc.space, bc.facets).all():
            warn(
                f"{bc!r} lies on the axis of an axisymmetric space, which has no area and needs no "
                "condition. Remove it; for a wire on the axis, mesh the body from its radius on."
            )
        if acts and isinstance(bc, Natural) and bc.everywhere and periodic:
            warn(
                f"{bc!r} also acts on the periodic sides, which lie inside the body. Give it the "
                "other sides as its place; for a source on a periodic side, name that side."
            )


def _is_default(bc: Dirichlet, conditions: Sequence[Boundary]) -> bool:
    """Whether it comes first and takes the whole boundary, for later ones to take their parts."""
    others = [other for other in conditions if isinstance(other, Dirichlet) and other is not bc]
    return bc.everywhere and not any(other.everywhere for other in others)
