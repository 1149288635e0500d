"""The reference cells, and their Lagrange elements."""

import math
from typing import Any

import numpy as np
import skfem
from numpy.polynomial import Polynomial
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri, RefWedge

from .._base.checks import Array


class _NodalLine(skfem.ElementH1):  # type: ignore[misc]
    """Lagrange polynomials of degree `maxdeg` on equispaced points."""

    nodal_dofs = 1
    refdom = RefLine

    def __init__(self) -> None:
        self.interior_dofs = self.maxdeg - 1
        self.dofnames = ["u"] * self.maxdeg
        self.doflocs = np.array([[0, self.maxdeg, *range(1, self.maxdeg)]]).T / self.maxdeg

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        node = self.doflocs[i, 0]
        others = np.delete(self.doflocs[:, 0], i)
        # As a product, the value is exactly 0 or 1 at the nodes.
        value = math.prod((X[0] - other) / (node - other) for other in others)
        slope = Polynomial.fromroots(others).deriv()(X[0]) / np.prod(node - others)
        return np.asarray(value), np.array([slope])


class ElementLineP3(_NodalLine):
    maxdeg = 3


class ElementLineP4(_NodalLine):
    maxdeg = 4


class _OneInCell(skfem.ElementH1):  # type: ignore[misc]
    """An element whose only function is 1."""

    interior_dofs = 1
    maxdeg = 0

    def __init__(self, refdom: Any) -> None:
        self.refdom = refdom
        self.dofnames = ["u"]
        self.doflocs = refdom.p.mean(axis=1)[None]

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        return np.ones(X.shape[1:]), np.zeros(X.shape)


class ElementWedge0(_OneInCell):
    def __init__(self) -> None:
        super().__init__(RefWedge)


class ElementReal(_OneInCell):
    """One number for the whole body: a space gives all cells the same dof, which has no place."""

    def __init__(self, refdom: Any) -> None:
        super().__init__(refdom)
        self.doflocs = np.full_like(self.doflocs, np.nan)


# The Lagrange elements of each reference cell, from degree 1 upwards.
LAGRANGE: dict[Any, list[Any]] = {
    RefLine: [skfem.ElementLineP1, skfem.ElementLineP2, ElementLineP3, ElementLineP4],
    RefTri: [skfem.ElementTriP1, skfem.ElementTriP2, skfem.ElementTriP3, skfem.ElementTriP4],
    RefQuad: [skfem.ElementQuad1, skfem.ElementQuad2],
    RefTet: [skfem.ElementTetP1, skfem.ElementTetP2],
    RefHex: [skfem.ElementHex1, skfem.ElementHex2],
    RefWedge: [skfem.ElementWedge1],
}
PIECEWISE_CONSTANT: dict[Any, Any] = {
    RefLine: skfem.ElementLineP0,
    RefTri: skfem.ElementTriP0,
    RefQuad: skfem.ElementQuad0,
    RefTet: skfem.ElementTetP0,
    RefHex: skfem.ElementHex0,
    RefWedge: ElementWedge0,
}
CELL_NAMES = {
    RefLine: "intervals",
    RefTri: "triangles",
    RefQuad: "quadrilaterals",
    RefTet: "tetrahedra",
    RefHex: "hexahedra",
    RefWedge: "prisms",
}


def side_offsets(refdom: Any) -> Array:
    """The column `(sides, 1)` such that the reference cell is `refdom.normals @ X <= offsets`."""
    return (refdom.normals @ refdom.p).max(axis=1, keepdims=True)


def side_corners(refdom: Any, side: int | None) -> Array:
    """The corners `(dim, n)` of one side of a reference cell, or of the whole cell for None."""
    if side is None:
        return refdom.p
    # scikit-fem lists four vertices for each side of a prism, and repeats one on the triangles.
    vertices = list(dict.fromkeys(refdom.facets[side]))
    return refdom.p[:, vertices]
