"""Pairs of sides that a mesh file declares periodic, remembered until an equation is declared.

Such links often serve only to make two meshes match, so reading them is no cause for a warning.
Leaving both sides without any condition is: they are then insulated.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import warn


class _LinkedName(str):
    """A key that can hold a partner, as the keys with a number can."""


def remember_links(mesh: Any, links: list[tuple[Array, Array]]) -> None:
    """Note pairs of sets of facets on `mesh`.

    Where both sets are named, the note goes on a key, which scikit-fem carries through scaling
    and refinement. Otherwise it stays with this one mesh object.
    """
    linked = np.concatenate([np.zeros(0, int), *(side for link in links for side in link)])
    sides = {name: found for name, found in mesh.boundaries.items() if np.isin(found, linked).all()}
    partners = {}
    for link in links:
        where, other = (
            next((name for name, found in sides.items() if np.isin(side, found).all()), None)
            for side in link
        )
        if where is None or other is None or where == other:
            vars(mesh).setdefault("_unnamed_links", []).append(link)
        else:
            partners[where] = str(other)
    for name in list(mesh.boundaries) if partners else []:
        key: Any = _LinkedName(name) if name in partners and type(name) is str else name
        if name in partners:
            key.partner = partners[name]
        mesh.boundaries[key] = mesh.boundaries.pop(name)


def warn_of_open_links(mesh: Any, conditioned: list[Array]) -> None:
    """Warn of linked sides that hold none of the facets of any boundary condition.

    `conditioned` gives those as sides of cells, that is, as places in `mesh.t2f`.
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
        if (other := getattr(name, "partner", None)) in boundaries:
            yield f"PeriodicBC(V, {str(name)!r}, {other!r})", np.append(facets, boundaries[other])
    for link in getattr(mesh, "_unnamed_links", ()):
        centres = (mesh.p[:, mesh.facets[:, side]].mean(axis=(1, 2)) for side in link)
        places = " and ".join(f"({', '.join(f'{x:.4g}' for x in centre)})" for centre in centres)
        yield f"PeriodicBC(V, where, other) for the sides around {places}", np.concatenate(link)
