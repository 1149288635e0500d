"""The sides of a mesh that could be declared periodic, and so should stay alike."""

from collections import defaultdict
from itertools import combinations
from typing import Any

import numpy as np

from ..._base.checks import EPS, Array
from ..groups import members
from ..periodic import congruence
from ..sides import exterior_sides, side_vertices, sides_of


def matching_sides(mesh: Any) -> list[Array]:
    """For each pair of sides that match, their vertices: `(2, n)`.

    The sides are the named parts of the boundary, and the faces of the bounding box. Those with no
    translate are tried by rotation.
    """
    if mesh.dim() == 1 or not mesh.elem.nodal_dofs:
        return []
    by_count = defaultdict(list)
    for sides in _candidates(mesh):
        by_count[len(sides)].append(sides)
    pairs = []
    for alike in by_count.values():
        single = list(range(len(alike)))
        for rotate in (False, True):
            for i, j in combinations(single.copy(), 2):
                if found := congruence(mesh, alike[i], alike[j], rotate=rotate):
                    pairs.append(found.vertices)
                    single = [k for k in single if k not in (i, j)]
    return pairs


def _candidates(mesh: Any) -> list[Array]:
    exterior = exterior_sides(mesh)
    named = [np.sort(sides_of(mesh, members(group))) for group in (mesh.boundaries or {}).values()]
    found = [sides for sides in named if np.isin(sides, exterior).all()]
    for x in mesh.doflocs:
        rounding = np.sqrt(EPS) * np.ptp(x) + 4 * EPS * np.abs(x).max()
        corners = x[side_vertices(mesh, exterior)]
        found += [
            exterior[(abs(corners - end) <= rounding).all(axis=0)] for end in (x.min(), x.max())
        ]
    return list({sides.tobytes(): sides for sides in found if len(sides)}.values())
