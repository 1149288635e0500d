"""Which elements there are, and what is known of any scikit-fem element."""

import math
from typing import Any

import numpy as np
import skfem
from skfem.refdom import RefHex, RefQuad, RefWedge


def parts(element: Any) -> list[Any]:
    """The plain elements inside a vector, composite or discontinuous one."""
    if isinstance(element, skfem.ElementComposite):
        return [part for inner in element.elems for part in parts(inner)]
    if isinstance(element, skfem.ElementVector | skfem.ElementDG):
        return parts(element.elem)
    return [element]


def degree_of(element: Any) -> int:
    """The highest polynomial degree; on cells other than simplices, that in each direction."""
    factors = {RefQuad: 2, RefWedge: 2, RefHex: 3}.get(element.refdom, 1)
    return max(
        int(part.p) if isinstance(part, skfem.ElementLinePp) else math.ceil(part.maxdeg / factors)
        for part in parts(element)
    )


def is_nodal(element: Any) -> bool:
    """Whether the dofs are the values of a scalar field at the dof locations."""
    if isinstance(element, skfem.ElementDG):
        return is_nodal(element.elem)
    nodes = getattr(element, "doflocs", np.nan)
    if not isinstance(element, skfem.ElementH1) or not np.isfinite(nodes).all():
        return False
    count = len(element.doflocs)
    values = [element.lbasis(element.doflocs.T, i)[0] + np.zeros(count) for i in range(count)]
    return np.allclose(values, np.eye(count))


def is_continuous(element: Any) -> bool:
    """Whether every field is continuous from cell to cell."""
    if isinstance(element, skfem.ElementComposite):
        return all(map(is_continuous, element.elems))
    if isinstance(element, skfem.ElementVector):
        return is_continuous(element.elem)
    nonconforming = skfem.ElementTriMorley | skfem.ElementTri15ParamPlate
    return element.nodal_dofs > 0 and not isinstance(element, nonconforming)
