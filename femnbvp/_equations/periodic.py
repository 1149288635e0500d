"""Dofs that a `PeriodicBC` makes equal."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.dofs import LocalDofs
from .._coefficients.regions import select_facets
from .._fem.facets import corners, exterior_facets
from .._fem.space import Space
from .._mesh.periodic import Congruence, congruence, matched
from .boundary import Boundary


class Periodic(Boundary):
    kind = "PeriodicBC"

    def __init__(self, space: Space, where: Any, other: Any) -> None:
        if where is None or other is None:
            raise InputError('PeriodicBC joins two boundaries: PeriodicBC(V, "left", "right").')
        super().__init__(space, where)
        first, second = self.facets, select_facets(space, other)
        sides = f"{reprlib.repr(where)} and {reprlib.repr(other)}"
        self.facets = np.union1d(first, second)
        if len(np.intersect1d(self.facets, exterior_facets(space))) < len(first) + len(second):
            raise InputError(
                f"PeriodicBC joins two separate parts of the boundary, but {sides} overlap or lie "
                "inside the mesh. Choose two opposite sides."
            )
        motion = congruence(space.mesh, first, second)
        centres = [corners(space.mesh, side).mean(axis=1) for side in (first, second)]
        partners = matched(motion(centres[0]), centres[1], motion.tolerance) if motion else None
        if motion is None or partners is None:
            raise InputError(
                f"The periodic sides {sides} do not match: no translation or rotation takes the "
                f"{len(first)} facets of one, {_extent(space, first)}, onto the {len(second)} "
                f"of the other, {_extent(space, second)}. Mesh both sides alike (in Gmsh, with "
                "Periodic Curve or Periodic Surface)."
            )
        self.facet_pairs = np.array([first, second[partners]])
        self.dof_pairs = _paired_dofs(space, self.facet_pairs, motion)


def periodic_classes(size: int, conditions: Sequence[Periodic]) -> Array:
    """For each dof, a label that it shares with all its images, round corners too."""
    pairs = np.hstack([bc.dof_pairs for bc in conditions])
    graph = sparse.csr_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def _paired_dofs(space: Space, facet_pairs: Array, motion: Congruence) -> Array:
    """Pairs (2, n) of dofs with the same name, in matching places of matching facets."""
    local = LocalDofs(space)
    _check_element(space, local, not np.allclose(motion.rotation, np.eye(space.mesh.dim())))
    names = np.array(local.names)
    dofs, images = (space.dofs.element_dofs[:, side % space.mesh.nelements] for side in facet_pairs)
    moved = motion(space.doflocs[:, dofs.ravel()]).reshape(-1, *dofs.shape)
    offsets = moved[:, :, None] - space.doflocs[:, images][:, None]
    same = (np.linalg.norm(offsets, axis=0) <= motion.tolerance) & (names[:, None] == names)[
        ..., None
    ]
    first, second, facet = np.nonzero(same)
    pairs = np.array([dofs[first, facet], images[second, facet]])
    cells, numbers = local.on_facets(facet_pairs[0], local.names)
    wanted = space.dofs.element_dofs[numbers, cells]
    if not len(wanted) or not np.isin(wanted, pairs[0]).all():
        raise InputError(
            "The periodic sides do not match between their vertices, or the element has no dofs "
            "on them. Curve both sides alike, and use a continuous element."
        )
    return pairs[:, np.isin(pairs[0], wanted)]


def _check_element(space: Space, local: LocalDofs, rotates: bool) -> None:
    """Equal dofs mean equal functions only if neither depends on a direction that changes."""
    numbers = local.on_facets(exterior_facets(space), local.names)[1]
    used = {local.names[number]: local.meanings[number] for number in np.unique(numbers)}
    slopes = any(meaning and meaning[1] for meaning in used.values())
    vectors = any(
        isinstance(part, skfem.ElementVector)
        for part in getattr(space.element, "elems", [space.element])
    )
    normal = any("n" in name for name in used)
    if None in used.values() or normal or (rotates and (slopes or vectors)):
        raise InputError(
            f"PeriodicBC cannot join the dofs of {type(space.element).__name__}"
            f"{' by a rotation' if rotates else ''}, since they depend on a direction. Use "
            "Lagrange elements, one for each scalar field."
        )


def _extent(space: Space, facets: Array) -> str:
    spans = (f"[{x.min():.6g}, {x.max():.6g}]" for x in corners(space.mesh, facets))
    return f"within {' × '.join(spans)}"
