"""Pairs of sides that a mesh file declares periodic, remembered until an equation is declared.

Such links often serve only to make two meshes match, so reading them is no cause for a warning.
Leaving both sides without any condition is: they are then insulated.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import format_point, warn
from .notes import add_notes, notes_on


class _LinkedName(str):
    """A boundary's name that can hold the attribute `partner`, which a plain string cannot."""


def remember_links(mesh: Any, links: list[tuple[Array, Array]]) -> None:
    """Note pairs of sets of facets on `mesh`.

    Where both sets lie in named boundaries, the note goes on the name, which scikit-fem carries
    through scaling and refinement. Otherwise the note stays with this one mesh object.
    """
    linked = np.concatenate([np.zeros(0, int), *(side for link in links for side in link)])
    named = {name: group for name, group in mesh.boundaries.items() if np.isin(group, linked).all()}

    def name_of(facets: Array) -> str | None:
        return next((name for name, group in named.items() if np.isin(facets, group).all()), None)

    partners = {}
    unnamed = []
    for link in links:
        where, other = map(name_of, link)
        if where is None or other is None or where == other:
            unnamed.append(link)
        else:
            partners[where] = str(other)
    add_notes(mesh, unnamed_links=tuple(unnamed))
    # A dict keeps its old key on assignment, so each group is taken out and put back, in order.
    for name in list(mesh.boundaries):
        key: Any = name
        if name in partners:
            key = _LinkedName(name) if type(name) is str else name
            key.partner = partners[name]
        mesh.boundaries[key] = mesh.boundaries.pop(name)


def warn_of_open_links(mesh: Any, conditioned: list[Array]) -> None:
    """Warn of linked sides that hold none of the facets of any boundary condition.

    `conditioned` has the facets of each condition as sides of cells: flat indices of `mesh.t2f`.
    """
    open_links = [
        call
        for call, facets in _links(mesh)
        if not any(np.isin(facets, mesh.t2f.flat[sides]).any() for sides in conditioned)
    ]
    if open_links:
        warn(
            "The mesh's file has periodic links ($Periodic) between sides that have no boundary "
            f"condition here, and so are insulated. To join them, add {' and '.join(open_links)}. "
            "If they are meant to be insulated, say so with NeumannBC(V, 0, where)."
        )


def _links(mesh: Any) -> Iterator[tuple[str, Array]]:
    """For each link, the call that joins its sides, and the facets of both."""
    boundaries = mesh.boundaries or {}
    for name, facets in boundaries.items():
        other = getattr(name, "partner", None)
        if other in boundaries:
            yield f"PeriodicBC(V, {str(name)!r}, {other!r})", np.append(facets, boundaries[other])
    for link in notes_on(mesh).unnamed_links:
        centres = (mesh.p[:, mesh.facets[:, side]].mean(axis=(1, 2)) for side in link)
        places = " and ".join(format_point(centre, 4) for centre in centres)
        yield f"PeriodicBC(V, where, other) for the sides around {places}", np.concatenate(link)
