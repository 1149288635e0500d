"""Which elements there are, and what is known of any scikit-fem element."""

import copy
import math
from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import skfem
from skfem.refdom import RefHex, RefQuad, RefTri, RefWedge

from .._base.checks import Array
from .._base.errors import InputError


def repaired(element: Any) -> Any:
    """A copy of `element` for the use of one space."""
    element = copy.deepcopy(element)
    for part in parts(element):
        if isinstance(part, skfem.ElementGlobal):
            part.V = None  # a cache that belongs to the mesh on which the element was first used
            if not isinstance(part, _Centred):
                part.__class__ = _centred(part.__class__)
        elif type(part) is skfem.ElementLinePp:
            part.__class__ = ElementLinePp
    return element


class ElementLinePp(skfem.ElementLinePp):  # type: ignore[misc]
    """The original returns its last values for any other points of the same number."""

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        values, slopes = self._reval_legendre(X[0], self.p)
        return values[i], slopes[i]


class _Centred(skfem.ElementGlobal):  # type: ignore[misc]
    """Takes powers of x from each cell's first vertex.

    The original takes them from the origin, and so loses a factor (|x| / h)^degree in accuracy.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        # The class is made at run time, so pickle cannot find it by name. The caches hold lambdas.
        state = {key: value for key, value in vars(self).items() if key not in ("V", "_pbasis")}
        return _blank, (type(self).__bases__[1],), state

    def gdof(self, F: Any, w: dict[str, Array], i: int) -> Any:
        moved = {key: w[key] - w["v"][0] for key in ("v", "e") if key in w}
        return super().gdof(F, w | moved, i)

    def gbasis(self, mapping: Any, X: Array, i: int, tind: Array | None = None) -> Any:
        mesh = mapping.mesh

        def from_vertex(X: Array, tind: Array) -> Any:
            return mapping.F(X, tind=tind) - mesh.p[:, mesh.t[0, tind], None]

        return super().gbasis(SimpleNamespace(mesh=mesh, F=from_vertex), X, i, tind)


@cache
def _centred(kind: type) -> type:
    return type(kind.__name__, (_Centred, kind), {"__module__": __name__})


def _blank(kind: type) -> Any:
    return object.__new__(_centred(kind))


def with_matching_edges(mesh: Any, element: Any) -> Any:
    """`mesh`, such that neighbours run along a shared edge the same way if `element` needs that.

    Otherwise scikit-fem pairs an edge's dofs wrongly, and the space is not continuous.
    """
    if any(isinstance(part, skfem.ElementQuadP) and part.p > 2 for part in parts(element)):
        forward = mesh.t[[0, 1, 3, 0]] < mesh.t[[1, 2, 2, 3]]
        if np.intersect1d(mesh.t2f[forward], mesh.t2f[~forward]).size:
            raise InputError(
                "ElementQuadP is not continuous on this mesh, whose cells run along shared edges "
                "in opposite directions. Use degree 2, or triangles from mesh.to_meshtri()."
            )
    directed = degree_of(element) > 2 or any(
        part.facet_dofs > 1 or isinstance(part, skfem.ElementGlobal) for part in parts(element)
    )
    if mesh.refdom is not RefTri or not directed or (np.diff(mesh.t, axis=0) > 0).all():
        return mesh
    # Points, facets and cells all keep their numbers.
    order = np.argsort(mesh.t, axis=0)
    points = mesh.doflocs.copy()
    if mesh.elem.nodal_dofs == 0:  # periodic: each cell has its own copy of its vertices
        own = mesh.dofs.element_dofs
        points[:, own] = points[:, np.take_along_axis(own, order, axis=0)]
    return replace(mesh, doflocs=points, t=np.take_along_axis(mesh.t, order, axis=0))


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
