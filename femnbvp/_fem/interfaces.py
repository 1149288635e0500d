"""Quadrature on pairs of sides, for integrals that see two cells at each point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._base.checks import Array
from .._mesh.quadrature import Points
from .facets import Surface, other_sides


class Interface(Surface):
    """Inner facets. The points, weights and normals of the surface are those of the first side.

    All that is known of the second side goes through `opposite`, which may pair the points in any
    way. Nothing else assumes that the two cells share a facet.
    """

    def opposite(self, points: Points) -> Iterator[tuple[Array, Points]]:
        """Groups of rows of some `points`, and those places as their second cells see them."""
        mesh = points.mesh
        refdom = mesh.refdom
        assert points.side is not None
        own = list(dict.fromkeys(refdom.facets[points.side]))
        # Each point is an affine combination of the facet's corners, the same from both sides.
        corners = np.vstack([refdom.p[:, own], np.ones(len(own))])
        shares = np.linalg.pinv(corners) @ np.vstack([points.X, np.ones(points.shape[1])])
        beyond = other_sides(mesh, points.side * mesh.nelements + points.cells)
        sides, cells = np.divmod(beyond, mesh.nelements)
        vertices = mesh.t[own][:, points.cells]
        matches = (vertices[:, None] == mesh.t[:, cells]).argmax(axis=1)
        kinds, kind_of_row = np.unique(np.vstack([sides, matches]), axis=1, return_inverse=True)
        for number, (side, *matched) in enumerate(kinds.T.tolist()):
            rows = np.flatnonzero(kind_of_row == number)
            X = refdom.p[:, matched] @ shares
            yield rows, replace(points, cells=cells[rows], X=X, side=side)

    def across(self, points: Points, evaluate: Callable[[Points], Array]) -> Array:
        """Values (..., n, q) at some `points`, as `evaluate` gives them in the second cells."""
        rows = []
        parts = []
        for some, opposite in self.opposite(points):
            values = evaluate(opposite)
            rows.append(some)
            parts.append(np.broadcast_to(values, values.shape[:-2] + opposite.shape))
        return np.concatenate(parts, axis=-2)[..., np.argsort(np.concatenate(rows)), :]
