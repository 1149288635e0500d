"""Finite-element spaces, as users declare them."""

from __future__ import annotations

import reprlib

import numpy as np
import skfem

from ._base.checks import Array, whole_number
from ._base.errors import InputError
from ._coefficients.regions import is_subdomain, select_facets, sides_around
from ._fem.elements import real_dofs, with_matching_edges
from ._fem.facets import exterior_facets
from ._fem.space import Space, SpaceHandle
from ._mesh.sides import sides_of
from ._types import Where


class FunctionSpace(SpaceHandle):
    """A finite-element space on a scikit-fem mesh.

    The product ``V * Q`` of spaces on one mesh has a field for each factor: see `sub`.

    Parameters
    ----------
    mesh : skfem.Mesh
        From `read_mesh`, a constructor such as `UnitSquareMesh`, or scikit-fem.
    element : str or skfem.Element
        ``"P"`` for continuous Lagrange elements, ``"DG"`` for discontinuous ones, ``"R"`` for one
        number in the whole body, or a scikit-fem element.
    degree : int, optional
        With ``"P"``: 1 to 4 on intervals and triangles, 1 or 2 on quadrilaterals, tetrahedra and
        hexahedra, and 1 on prisms. ``"DG"`` takes 0 too, and ``"R"`` only 0.
    cut : group, predicate or list of them, optional
        Interior facets across which functions may jump, or subdomains such as ``("chip", "sink")``
        for the facets between them. Nothing flows through a cut unless it has a `ContactBC`. The
        dofs on it are doubled, and the new ones come last.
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
        facets = np.setdiff1d(_cut_facets(whole, cut), exterior_facets(whole))
        if not len(facets):
            raise InputError(
                f"cut={reprlib.repr(cut)} lies on the boundary, and a cut needs cells on both "
                "sides. Parts that do not share their nodes need no cut: leave it out, and join "
                "them by ContactBC(V, conductance, where, other)."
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

    def sub(self, i: int) -> FunctionSpace:
        """A field of a product, or a component of a vector.

        A boundary condition on it acts on that part of u alone. For any other use, it is the space
        of the part by itself.

        Parameters
        ----------
        i : int
            Counted from 0. ``V * Q * R`` has three fields, however it is bracketed.

        Returns
        -------
        FunctionSpace

        Raises
        ------
        InputError
            If the space has no such part.

        Examples
        --------
        >>> mesh = UnitSquareMesh(2, 2)
        >>> W = VectorFunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1)
        >>> W.sub(0).sub(1)
        <FunctionSpace: ElementTriP2 on 8 triangles, 25 dofs>
        """
        part = FunctionSpace.__new__(FunctionSpace)
        part._within = (self._within or self._space.itself).sub(i)
        part._space = part._within.space
        return part

    def __mul__(self, other: FunctionSpace) -> FunctionSpace:
        if not isinstance(other, FunctionSpace):
            return NotImplemented
        return _product([field.space for V in (self, other) for field in V._space.fields])

    def _with_element(self, element: skfem.Element) -> Space:
        return space_from(self.mesh, element, self._space.cut, self._space.axisymmetric)

    def __repr__(self) -> str:
        return repr(self._space)


class VectorFunctionSpace(FunctionSpace):
    """A space of vectors, each of whose components lies in one `FunctionSpace`.

    Parameters
    ----------
    mesh, element, degree
        As for a `FunctionSpace`.
    dim : int, optional
        The number of components, by default the dimension of the mesh.
    cut, axisymmetric
        As for a `FunctionSpace`.

    Raises
    ------
    InputError
        If `dim` is not a positive whole number, or `FunctionSpace` refuses the other arguments.

    Examples
    --------
    >>> V = VectorFunctionSpace(UnitSquareMesh(2, 2), "P", 2)
    >>> interpolate(lambda x: [x[1], -x[0]], V)(0.25, 0.5)
    array([ 0.5 , -0.25])
    """

    def __init__(
        self,
        mesh: skfem.Mesh,
        element: str | skfem.Element,
        degree: int | None = None,
        dim: int | None = None,
        *,
        cut: Where = None,
        axisymmetric: bool = False,
    ) -> None:
        scalar = FunctionSpace(mesh, element, degree, cut=cut, axisymmetric=axisymmetric)._space
        if len(scalar.fields) > 1:
            raise InputError(
                "The components of a vector cannot be composite elements. Make a "
                "VectorFunctionSpace of each, and multiply those."
            )
        count = scalar.mesh.dim() if dim is None else whole_number(dim, "dim", 1)
        vector = skfem.ElementVector(scalar.element, count)
        self._space = Space(
            self, scalar.mesh, vector, None, cut=scalar.cut, axisymmetric=scalar.axisymmetric
        )


def _cut_facets(space: Space, cut: Where) -> Array:
    """The facets of a place, or those between any two of some subdomains."""
    if not (isinstance(cut, list | tuple) and len(cut) > 1 and is_subdomain(space, cut)):
        return select_facets(space, cut, interior="only")
    mesh = space.mesh
    sides = np.unique(np.concatenate([sides_around(space, part) for part in cut]))
    between = np.flatnonzero(np.bincount(mesh.t2f.ravel()[sides]) > 1)
    if not len(between):
        raise InputError(
            f"The subdomains of cut={reprlib.repr(cut)} have no facet in common. If they were "
            "meshed apart they need no cut: leave it out, and join them by "
            "ContactBC(V, conductance, where, other)."
        )
    return np.sort(sides_of(mesh, between))


def space_from(mesh: skfem.Mesh, element: skfem.Element, cut: Array, axisymmetric: bool) -> Space:
    """A new space whose cut is given by facets in the numbering of `_fem.facets`."""
    public = FunctionSpace.__new__(FunctionSpace)
    public._space = Space(public, mesh, element, None, cut=cut, axisymmetric=axisymmetric)
    return public._space


def _product(factors: list[Space]) -> FunctionSpace:
    """The space with these fields."""
    element = skfem.ElementComposite(*(factor.element for factor in factors))
    first = factors[0].mesh
    for factor in factors:
        # A space may have reordered the vertices within its cells.
        same_cells = np.array_equal(np.sort(factor.mesh.t, axis=0), np.sort(first.t, axis=0))
        if not (same_cells and np.array_equal(factor.mesh.p, first.p)):
            raise InputError(
                f"The fields of a product must share one mesh; got {factors[0]!r} and {factor!r} "
                "on different ones. Make both spaces from the same mesh."
            )
    # A number for the whole body suits any geometry, and a field that jumps anyway suits any cut.
    extended = [factor for factor in factors if not real_dofs(factor.element)] or factors
    if len({factor.axisymmetric for factor in extended}) > 1:
        raise InputError(
            "The fields of a product must all be axisymmetric, or none. Give each of the spaces "
            "axisymmetric=True."
        )
    cuts = [
        np.sort(factor.mesh.t2f.ravel()[factor.cut])
        for factor in factors
        if len(factor.cut) or factor.element.interior_dofs < len(factor.dofs.element_dofs)
    ]
    if not all(np.array_equal(cut, cuts[0]) for cut in cuts):
        raise InputError(
            "The continuous fields of a product must have the same cut. Give each of the spaces "
            "that cut, and join a field that must not jump there by a ContactBC on W.sub(i)."
        )
    mesh = with_matching_edges(first, element)
    product = FunctionSpace.__new__(FunctionSpace)
    product._space = Space(
        product,
        mesh,
        element,
        None,
        cut=np.sort(sides_of(mesh, cuts[0])) if cuts and len(cuts[0]) else None,
        axisymmetric=any(factor.axisymmetric for factor in factors),
        factors=factors,
    )
    return product
