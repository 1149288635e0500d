"""What is known of any scikit-fem element, and what an element needs before it is used."""

import copy
import math
import reprlib
from dataclasses import replace
from typing import Any

import numpy as np
import skfem
from skfem.refdom import RefHex, RefQuad, RefTri, RefWedge

from .._base.checks import Array, whole_number
from .._base.errors import InputError
from .._mesh.reference import CELL_NAMES, LAGRANGE, PIECEWISE_CONSTANT, ElementReal
from .._mesh.skfem_workarounds import mend_element

_LAGRANGE_NAMES = ("P", "Lagrange", "CG", "Q")


def choose_element(mesh: Any, element: Any, degree: int | None) -> Any:
    """The element that a user names or gives, for the use of one space."""
    cells = CELL_NAMES[mesh.refdom]
    available = LAGRANGE[mesh.refdom]
    family = element if isinstance(element, str) else None
    if family in _LAGRANGE_NAMES:
        degree = whole_number(degree, f"degree on {cells}", 1, len(available))
        return available[degree - 1]()
    if family in ("DG", "DQ", "Discontinuous Lagrange"):
        degree = whole_number(degree, f"degree on {cells}", 0, len(available))
        if degree == 0:
            return PIECEWISE_CONSTANT[mesh.refdom]()
        return skfem.ElementDG(available[degree - 1]())
    if family in ("R", "Real"):
        if degree not in (0, None):
            raise InputError(f"'R' is one number for the whole body, of degree 0; got {degree!r}.")
        return ElementReal(mesh.refdom)
    if isinstance(element, type) and issubclass(element, skfem.Element):
        raise InputError(f"element must be an instance, not a class: write {element.__name__}().")
    if not isinstance(element, skfem.Element):
        raise InputError(
            f"element must be 'P' (also known as {', '.join(map(repr, _LAGRANGE_NAMES[1:]))}), "
            "'DG', 'R' or a scikit-fem element, such as ElementTriMorley(); "
            f"got {reprlib.repr(element)}."
        )
    name = type(element).__name__
    if degree is not None:
        raise InputError(f"{name} has its own degree; got degree={degree!r} too. Leave it out.")
    if element.refdom is not mesh.refdom:
        raise InputError(
            f"The element must suit the cells, but {name} is for "
            f"{CELL_NAMES.get(element.refdom, 'other cells')} and the mesh has {cells}."
        )
    return repaired(element)


def children(element: Any) -> list[tuple[Any, Array]]:
    """The fields of a composite element or the components of a vector, with their local dofs."""
    if isinstance(element, skfem.ElementDG):
        return [(skfem.ElementDG(inner), local) for inner, local in children(element.elem)]
    local = np.arange(element._bfun_counts().sum())
    if isinstance(element, skfem.ElementVector):
        return [(element.elem, local[row :: element.dim]) for row in range(element.dim)]
    if isinstance(element, skfem.ElementComposite):
        field = np.array([element._deduce_bfun(i)[0] for i in local])
        return [(inner, local[field == number]) for number, inner in enumerate(element.elems)]
    return []


def real_dofs(element: Any) -> list[int]:
    """The local dofs that stand for one number in the whole body."""
    if isinstance(element, ElementReal):
        return [0]
    return [int(local[i]) for inner, local in children(element) for i in real_dofs(inner)]


def parts(element: Any) -> list[Any]:
    """The plain elements inside a vector, composite or discontinuous one."""
    if isinstance(element, skfem.ElementComposite):
        return [part for inner in element.elems for part in parts(inner)]
    if isinstance(element, skfem.ElementVector | skfem.ElementDG):
        return parts(element.elem)
    return [element]


def kinds(element: Any) -> list[str]:
    """The names of an element and of its plain parts."""
    return [type(part).__name__ for part in (element, *parts(element))]


def degree_of(element: Any) -> int:
    """The highest polynomial degree; on cells other than simplices, that in each direction."""
    # scikit-fem's `maxdeg` is the total degree, which adds up over the factors of a product cell.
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
    if isinstance(element, ElementReal):
        return True
    nonconforming = skfem.ElementTriMorley | skfem.ElementTri15ParamPlate
    return element.nodal_dofs > 0 and not isinstance(element, nonconforming)


def repaired(element: Any) -> Any:
    """A copy of `element` for the use of one space, without scikit-fem's known faults."""
    element = copy.deepcopy(element)
    for part in parts(element):
        if isinstance(part, skfem.ElementTriN3):
            raise InputError(
                "scikit-fem cannot evaluate ElementTriN3 at points that differ from cell to cell. "
                "Use ElementTriN2."
            )
        mend_element(part)
    return element


def with_matching_edges(mesh: Any, element: Any) -> Any:
    """`mesh`, such that neighbours run along a shared edge the same way if `element` needs that.

    Otherwise scikit-fem pairs an edge's dofs wrongly, and the space is not continuous.
    """
    if any(isinstance(part, skfem.ElementQuadP) and part.p > 2 for part in parts(element)):
        _check_quadrilateral_edges(mesh)
    has_directed_edges = degree_of(element) > 2 or any(
        part.facet_dofs > 1 or isinstance(part, skfem.ElementGlobal) for part in parts(element)
    )
    if mesh.refdom is RefTri and has_directed_edges:
        return _with_ascending_vertices(mesh)
    return mesh


def _check_quadrilateral_edges(mesh: Any) -> None:
    ascending = mesh.t[[0, 1, 3, 0]] < mesh.t[[1, 2, 2, 3]]  # each side, as the element runs it
    if np.intersect1d(mesh.t2f[ascending], mesh.t2f[~ascending]).size:
        raise InputError(
            "ElementQuadP is not continuous on this mesh, whose cells run along shared edges "
            "in opposite directions. Use degree 2, or triangles from mesh.to_meshtri()."
        )


def _with_ascending_vertices(mesh: Any) -> Any:
    """The mesh with each triangle's vertices in order. Points, facets and cells keep numbers."""
    if (np.diff(mesh.t, axis=0) > 0).all():
        return mesh
    order = np.argsort(mesh.t, axis=0)
    points = mesh.doflocs.copy()
    if mesh.elem.nodal_dofs == 0:  # in a periodic mesh, each cell has its own copy of its vertices
        own = mesh.dofs.element_dofs
        points[:, own] = points[:, np.take_along_axis(own, order, axis=0)]
    return replace(mesh, doflocs=points, t=np.take_along_axis(mesh.t, order, axis=0))
