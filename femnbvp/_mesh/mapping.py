"""The maps from the reference cell to the cells of a mesh.

Unlike scikit-fem's, these work relative to each cell's first vertex, so they lose nothing far
from the origin, and they keep no arrays between calls.
"""

from typing import Any

import numpy as np

from .._base.checks import Array

ALL = slice(None)


class Geometry:
    """x = Σ φᵢ(X) · nodeᵢ on every cell. Points X are `(dim, 1)`, or `(dim, n)` for n cells."""

    def __init__(self, mesh: Any) -> None:
        self.element = mesh.elem()
        self.points: Array = mesh.doflocs
        self.cells: Array = mesh.t if mesh.affine else mesh.dofs.element_dofs
        self.dim = int(mesh.dim())
        self.vertices: Array = mesh.refdom.p
        self.centre: Array = self.vertices.mean(axis=1, keepdims=True)
        self.affine = len(self.cells) == self.dim + 1
        self.curved = len(self.cells) > mesh.refdom.nnodes

    def nodes(self, cells: Array | slice = ALL) -> Array:
        """The coordinates of the cells' nodes, vertices first: `(dim, nodes, n)`."""
        return self.points.take(self.cells[:, cells], axis=1)

    def position(self, nodes: Array, X: Array) -> Array:
        """x(X): `(dim, n)`."""
        return np.asarray(
            sum(nodes[:, i] * self.element.lbasis(X, i)[0] for i in range(len(self.cells)))
        )

    def linearised(self, nodes: Array, X: Array) -> tuple[Array, Array]:
        """x(X) less the first vertex, `(dim, n)`, and the Jacobian ∂xᵢ/∂Xⱼ, `(dim, dim, n)`."""
        spokes = nodes[:, 1:] - nodes[:, :1]
        if self.affine:
            return (spokes * X).sum(axis=1), spokes
        offset, jacobian = np.zeros_like(nodes[:, 0]), np.zeros_like(nodes[:, : self.dim])
        for i in range(1, len(self.cells)):
            value, gradient = self.element.lbasis(X, i)
            offset += spokes[:, i - 1] * value
            jacobian += spokes[:, i - 1, None] * gradient
        return offset, jacobian

    def orientations(self) -> Array:
        """The sign of the Jacobian at the centre of each cell."""
        return np.asarray(np.sign(determinant(self.linearised(self.nodes(), self.centre)[1])))


def determinant(matrices: Array) -> Array:
    """The determinants of a `(dim, dim, n)` stack."""
    return np.asarray((_adjugate_row(matrices, 0) * matrices[:, 0]).sum(axis=0))


def inverse(matrices: Array) -> Array:
    """The inverses of a `(dim, dim, n)` stack; not finite where a matrix is singular."""
    adjugate = np.array([_adjugate_row(matrices, i) for i in range(len(matrices))])
    return np.asarray(adjugate / (adjugate[0] * matrices[:, 0]).sum(axis=0))


def _adjugate_row(matrices: Array, i: int) -> Array:
    if len(matrices) == 1:
        return np.ones(matrices.shape[1:])
    if len(matrices) == 2:
        x, y = matrices[:, 1 - i]
        return np.array([-y, x] if i else [y, -x])
    a, b = matrices[:, (i + 1) % 3], matrices[:, (i + 2) % 3]
    return np.array([a[j - 2] * b[j - 1] - a[j - 1] * b[j - 2] for j in range(3)])
