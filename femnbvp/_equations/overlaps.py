"""How boundary conditions share the dofs and facets on which they meet."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._base.checks import Array
from .._base.errors import warn
from .._fem.constraints import Constraints
from .._fem.facets import on_axis
from .._fem.space import Space, Subspace
from .._numerics.graphs import connected_labels
from .inflow import Held
from .terms.boundaries.base import Boundary, Overlaps, exposure
from .terms.boundaries.dirichlet import Dirichlet
from .terms.boundaries.periodic import Periodic
from .terms.cells.integral import CellIntegral
from .terms.term import Term

# Each condition, with the part of the space that it is on.
Conditions = Sequence[tuple[Boundary, Subspace]]


def resolved_overlaps(space: Space, conditions: Conditions, cell_terms: Sequence[Term]) -> Overlaps:
    """Dirichlet conditions override all other kinds, and the later of two overrides the earlier."""
    free = np.ones(space.size, bool)
    wins: dict[Boundary, Array] = {}
    fixed: list[list[Array]] = [[] for _ in range(space.components)]
    for bc, part in reversed(conditions):
        if isinstance(bc, Dirichlet):
            wins[bc] = free[part.dofs[bc.dofs]]
            free[part.dofs[bc.dofs]] = False
            for component in bc.fixed_components:
                fixed[part.components[component]].append(bc.facets)
    fixed_facets = [_union(facets) for facets in fixed]
    periodic = [(bc, part) for bc, part in conditions if isinstance(bc, Periodic)]
    dof_pairs = _joined(part.dofs[bc.dof_pairs] for bc, part in periodic)
    classes = _classes(space.size, dof_pairs)
    constraints, images = _constraints(free, classes, _joined(bc.facet_pairs for bc, _ in periodic))

    held_dofs = np.append(constraints.fixed, dof_pairs)
    held = []
    claimed_facets = []
    for component, facets in enumerate(fixed_facets):
        own = [bc for bc, part in conditions if component in part.components]
        pairs = _joined(bc.facet_pairs for bc in own if isinstance(bc, Periodic))
        free_pairs = pairs[:, ~np.isin(pairs, facets).any(axis=0)]
        held.append(Held(np.union1d(facets, pairs), held_dofs, free_pairs, classes))
        claimed_facets.append(_union([facets, *(bc.facets for bc in own if bc.gives_inflow)]))
    components = range(space.components)
    return Overlaps(
        constraints=constraints,
        wins=wins,
        images=images,
        fixed_facets=fixed_facets,
        claimed_facets=claimed_facets,
        held=held,
        fluxes=[_fluxes(cell_terms, component) for component in components],
        exposed=[exposure(conditions, component) for component in components],
    )


def _fluxes(terms: Sequence[Term], component: int) -> list[CellIntegral]:
    """The terms that make up the flux of one component, or none if they would not be all."""
    if any(component in term.other_fluxes for term in terms):
        return []
    integrals = [term for term in terms if isinstance(term, CellIntegral)]
    return [term for term in integrals if term.is_flux and term.components[0] == component]


def _union(parts: Iterable[Array]) -> Array:
    return np.unique(np.concatenate([np.zeros(0, int), *parts]))


def _joined(pairs: Iterable[Array]) -> Array:
    return np.hstack([np.zeros((2, 0), int), *pairs])


def _classes(size: int, pairs: Array) -> Array:
    """A label for each dof, which it shares with all its images, round corners too."""
    if not pairs.size:
        return np.arange(size)
    return connected_labels(pairs, size)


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


def warn_of_hidden(conditions: Conditions, overlaps: Overlaps, may_fix_axis: bool) -> None:
    """Warn of a condition that cannot do what it says."""
    later: Array = np.zeros(0, int)
    for bc, part in reversed(conditions):
        # Only conditions that have a component in common can meet.
        rivals = [other for other, its in conditions if set(its.components) & set(part.components)]
        periodic = any(isinstance(other, Periodic) for other in rivals)
        fixed = [overlaps.fixed_facets[component] for component in part.components]
        if isinstance(bc, Dirichlet):
            hidden = len(later) >= len(bc.dofs) and np.isin(part.dofs[bc.dofs], later).all()
            if hidden and not _is_default(bc, rivals):
                warn(
                    f"{bc!r} has no effect: later DirichletBCs cover all its dofs, and the later "
                    "wins. Put the condition on the larger part first."
                )
            later = np.append(later, part.dofs[bc.dofs])
        elif len(bc.facets) and all(np.isin(bc.facets, facets).all() for facets in fixed):
            warn(
                f"{bc!r} has no effect: a DirichletBC covers all its facets, and overrides it. "
                "Give that DirichletBC a place of its own; without one it takes the whole "
                "boundary. Or remove one of the two."
            )
        needs_area = bc.acts and not (may_fix_axis and isinstance(bc, Dirichlet))
        if needs_area and bc.space.axisymmetric and on_axis(bc.space, bc.facets).all():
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
