"""How boundary conditions share the dofs and facets on which they meet."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import Array
from .._base.errors import warn
from .._fem.constraints import Constraints
from .._fem.facets import on_axis
from .._fem.space import Space
from .inflow import Held
from .terms.boundaries.base import Boundary, Overlaps
from .terms.boundaries.dirichlet import Dirichlet
from .terms.boundaries.periodic import Periodic


def resolved_overlaps(space: Space, boundaries: Sequence[Boundary]) -> Overlaps:
    """Dirichlet conditions override all other kinds, and the later of two overrides the earlier."""
    dirichlet = [bc for bc in boundaries if isinstance(bc, Dirichlet)]
    periodic = [bc for bc in boundaries if isinstance(bc, Periodic)]
    free = np.ones(space.size, bool)
    wins: dict[Boundary, Array] = {}
    for bc in reversed(dirichlet):
        wins[bc] = free[bc.dofs]
        free[bc.dofs] = False
    classes = _classes(space.size, periodic)
    pairs = np.hstack([np.zeros((2, 0), int), *(bc.facet_pairs for bc in periodic)])
    constraints, images = _constraints(free, classes, pairs)
    # The components of a system may be fixed one by one, so its facets never count as fixed.
    scalar = space.components == 1
    fixed_facets = _union(bc.facets for bc in dirichlet if scalar and bc.fixes_values)
    held = Held(
        facets=np.union1d(fixed_facets, pairs),
        dofs=np.concatenate([constraints.fixed, *(bc.dof_pairs.ravel() for bc in periodic)]),
        facet_pairs=pairs[:, ~np.isin(pairs, fixed_facets).any(axis=0)],
        classes=classes,
    )
    return Overlaps(
        constraints=constraints,
        wins=wins,
        images=images,
        fixed_facets=fixed_facets,
        claimed_facets=_union([fixed_facets, *(bc.facets for bc in boundaries if bc.gives_inflow)]),
        held=held,
    )


def _union(parts: Iterable[Array]) -> Array:
    return np.unique(np.concatenate([np.zeros(0, int), *parts]))


def _classes(size: int, periodic: Sequence[Periodic]) -> Array:
    """A label for each dof, which it shares with all its images, round corners too."""
    if not periodic:
        return np.arange(size)
    pairs = np.hstack([bc.dof_pairs for bc in periodic])
    graph = sparse.csr_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), (size, size))
    return connected_components(graph, directed=False)[1]


def _constraints(free: Array, classes: Array, facet_pairs: Array) -> tuple[Constraints, Array]:
    """The constraints, and pairs (2, n) of a dof and the fixed image whose value it takes."""
    size = len(free)
    if not facet_pairs.size:
        numbers = None if free.all() else np.where(free, np.cumsum(free) - 1, -1)
        return Constraints(numbers), np.zeros((2, 0), int)
    fixed_member = np.full(size, -1)
    fixed_member[classes[~free]] = np.flatnonzero(~free)
    images = fixed_member[classes]
    numbers = np.full(size, -1)
    numbers[images < 0] = np.unique(classes[images < 0], return_inverse=True)[1]
    followers = np.flatnonzero(free & (images >= 0))
    return Constraints(numbers, facet_pairs), np.array([followers, images[followers]])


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
        if bc.acts and bc.space.axisymmetric and on_axis(bc.space, bc.facets).all():
            warn(
                f"{bc!r} lies on the axis of an axisymmetric space, which has no area and needs no "
                "condition. Remove it; for a wire on the axis, mesh the body from its radius on."
            )
        if bc.acts and bc.gives_inflow and bc.everywhere and periodic:
            warn(
                f"{bc!r} also acts on the periodic sides, which lie inside the body. Give it the "
                "other sides as its place; for a source on a periodic side, name that side."
            )


def _is_default(bc: Dirichlet, conditions: Sequence[Boundary]) -> bool:
    """Whether it comes first and takes the whole boundary, for later ones to take their parts."""
    others = [other for other in conditions if isinstance(other, Dirichlet) and other is not bc]
    return bc.everywhere and not any(other.everywhere for other in others)
