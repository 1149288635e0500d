"""Finite-element spaces, as users declare them."""

import skfem

from ._fem.space import Space, SpaceHandle


class FunctionSpace(SpaceHandle):
    """A finite-element space on a scikit-fem mesh.

    `FunctionSpace(mesh, "P", degree)` is the continuous Lagrange space, of degree 1 to 4 on
    intervals and triangles, 1 or 2 on quadrilaterals, tetrahedra and hexahedra, and 1 on prisms.
    `FunctionSpace(mesh, element)` takes any scikit-fem element.
    """

    def __init__(
        self, mesh: skfem.Mesh, element: str | skfem.Element, degree: int | None = None
    ) -> None:
        self._space = Space(self, mesh, element, degree)

    @property
    def mesh(self) -> skfem.Mesh:
        """The mesh. Where the element needs it, each triangle lists its vertices in order."""
        return self._space.mesh

    @property
    def basis(self) -> skfem.CellBasis:
        """The scikit-fem basis, which fixes the order of the dofs."""
        return self._space.basis

    def __repr__(self) -> str:
        return repr(self._space)
