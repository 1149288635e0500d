"""Finite-element spaces, as users declare them."""

from __future__ import annotations

import reprlib

import numpy as np
import skfem

from ._base.checks import Array
from ._base.errors import InputError
from ._coefficients.regions import select_facets
from ._fem.facets import exterior_facets
from ._fem.space import Space, SpaceHandle
from ._types import Where


class FunctionSpace(SpaceHandle):
    """A finite-element space on a scikit-fem mesh.

    Parameters
    ----------
    mesh : skfem.Mesh
        From `read_mesh`, a constructor such as `UnitSquareMesh`, or scikit-fem.
    element : str or skfem.Element
        ``"P"`` for continuous Lagrange elements, or any scikit-fem element.
    degree : int, optional
        With ``"P"``: 1 to 4 on intervals and triangles, 1 or 2 on quadrilaterals, tetrahedra and
        hexahedra, and 1 on prisms.
    cut : group, predicate or list of them, optional
        Interior facets across which functions may jump. Nothing flows through a cut unless it has
        a `ContactBC`. The dofs on it are doubled, and the new ones come last.
    axisymmetric : bool, default False
        Whether the mesh is the cross-section of a body of revolution about x = 0. Equations,
        fluxes, integrals and `Total` then refer to the whole body; in 1D, to a unit length of it.

    Raises
    ------
    InputError
        If cells are flat or overlap, the element does not suit them, `cut` is not inside the mesh,
        or a radius is negative.

    Examples
    --------
    >>> FunctionSpace(UnitSquareMesh(4, 4), "P", 2)
    <FunctionSpace: ElementTriP2 on 32 triangles, 81 dofs>
    >>> FunctionSpace(UnitIntervalMesh(4), "P", 1, cut=lambda x: np.isclose(x[0], 0.5))
    <FunctionSpace: ElementLineP1 on 4 intervals, 6 dofs, cut>
    """

    def __init__(
        self,
        mesh: skfem.Mesh,
        element: str | skfem.Element,
        degree: int | None = None,
        *,
        cut: Where = None,
        axisymmetric: bool = False,
    ) -> None:
        if not isinstance(axisymmetric, bool | np.bool_):
            raise InputError(
                f"axisymmetric must be True or False; got {reprlib.repr(axisymmetric)}. The axis "
                "is always x = 0."
            )
        whole = Space(self, mesh, element, degree, axisymmetric=bool(axisymmetric))
        self._space = whole
        if cut is None:
            return
        facets = np.setdiff1d(select_facets(whole, cut, interior="only"), exterior_facets(whole))
        if not len(facets):
            raise InputError(
                f"cut={reprlib.repr(cut)} lies on the boundary, and a cut needs cells on both "
                "sides. Choose an interface, on a mesh whose parts share their nodes there."
            )
        self._space = Space(
            self, whole.mesh, element, degree, cut=facets, axisymmetric=whole.axisymmetric
        )

    @property
    def mesh(self) -> skfem.Mesh:
        """The mesh. Where the element needs it, each triangle lists its vertices in order.

        Examples
        --------
        >>> FunctionSpace(UnitSquareMesh(4, 4), "P", 1).mesh.nelements
        32
        """
        return self._space.mesh

    @property
    def basis(self) -> skfem.CellBasis:
        """The scikit-fem basis, which fixes the order of the dofs.

        Its integrals are over the mesh as it stands, without the 2πx of an axisymmetric space.

        Examples
        --------
        >>> FunctionSpace(UnitIntervalMesh(2), "P", 1).basis.doflocs
        array([[0. , 0.5, 1. ]])
        """
        return self._space.basis

    def __repr__(self) -> str:
        return repr(self._space)


def space_from(mesh: skfem.Mesh, element: skfem.Element, cut: Array, axisymmetric: bool) -> Space:
    """A new space whose cut is given by facets in the numbering of `_fem.facets`."""
    public = FunctionSpace.__new__(FunctionSpace)
    public._space = Space(public, mesh, element, None, cut=cut, axisymmetric=axisymmetric)
    return public._space
