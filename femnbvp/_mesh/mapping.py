"""The maps from the reference cell to the cells of a mesh.

Unlike scikit-fem's, these work relative to each cell's first vertex, so they lose nothing far
from the origin, and they keep no arrays between calls.
"""

from functools import lru_cache, reduce
from typing import Any

import numpy as np

from .._base.checks import Array
from .reference import LAGRANGE

ALL = slice(None)


class Geometry:
    """The map x = Σ φᵢ(X) · nodeᵢ of every cell, from the reference coordinates X.

    `position` and `linearised` take one point X for each of n cells, as `(dim, n)` or `(dim, 1)`.
    `positions` and `jacobians` take the same q points `(dim, q)` in each cell.
    """

    def __init__(self, mesh: Any) -> None:
        self.element = mesh.elem()
        self.points: Array = mesh.doflocs
        self.cells: Array = mesh.t if mesh.affine else mesh.dofs.element_dofs
        self.dim = int(mesh.dim())
        self.vertices: Array = mesh.refdom.p  # of the reference cell
        self.affine = len(self.cells) == self.dim + 1
        self.curved = len(self.cells) > mesh.refdom.nnodes

    @property
    def centre(self) -> Array:
        """The centre of the reference cell: `(dim, 1)`."""
        return self.vertices.sum(axis=1, keepdims=True) / self.vertices.shape[1]

    def nodes(self, cells: Array | slice = ALL) -> Array:
        """The coordinates of the cells' nodes, vertices first: `(dim, nodes, n)`."""
        chosen = self.cells[:, cells] if isinstance(cells, slice) else self.cells.take(cells, 1)
        return self.points.take(chosen, axis=1)

    def position(self, nodes: Array, X: Array) -> Array:
        """x(X): `(dim, n)`."""
        terms = (nodes[:, i] * self.element.lbasis(X, i)[0] for i in range(len(self.cells)))
        return reduce(np.add, terms)

    def linearised(self, nodes: Array, X: Array) -> tuple[Array, Array]:
        """x(X) less the first vertex, `(dim, n)`, and the Jacobian ∂xᵢ/∂Xⱼ, `(dim, dim, n)`."""
        spokes = nodes[:, 1:] - nodes[:, :1]
        if self.affine:
            return (spokes * X).sum(axis=1), spokes
        offset = np.zeros_like(nodes[:, 0])
        jacobian = np.zeros_like(nodes[:, : self.dim])
        for i in range(1, len(self.cells)):
            value, gradient = self.element.lbasis(X, i)
            offset += spokes[:, i - 1] * value
            jacobian += spokes[:, i - 1, None] * gradient
        return offset, jacobian

    def positions(self, cells: Array | slice, X: Array) -> Array:
        """x(X): `(dim, n, q)`."""
        values, _ = reference_table(self.element, X, len(self.cells))
        return self.nodes(cells).transpose(0, 2, 1) @ values

    def jacobians(self, cells: Array | slice, X: Array) -> Array:
        """∂xᵢ/∂Xⱼ: `(dim, dim, n, q)`, or `(dim, dim, n, 1)` if it is constant in each cell."""
        nodes = self.nodes(cells)
        spokes = nodes[:, 1:] - nodes[:, :1]
        if self.affine:
            return spokes[..., None]
        _, gradients = reference_table(self.element, X, len(self.cells))
        return spokes.transpose(0, 2, 1)[:, None] @ gradients[:, 1:]

    def orientations(self) -> Array:
        """The sign of the Jacobian at the centre of each cell."""
        return np.sign(determinant(self.jacobians(ALL, self.centre)[..., 0]))


def reference_table(element: Any, X: Array, count: int) -> tuple[Array, Array]:
    """The values (count, q) and gradients (dim, count, q) of an element's reference functions.

    Callers must not modify the arrays, because small tables of Lagrange elements are cached.
    """
    kind: Any = type(element)
    # The limit admits the usual quadrature rules, and holds the cache to a few megabytes.
    if X.size <= 1000 and kind in LAGRANGE.get(element.refdom, ()):
        return _cached_table(kind, X.astype(float, copy=False).tobytes(), X.shape, count)
    return _tabulated(element, X, count)


@lru_cache(maxsize=256)
def _cached_table(kind: Any, X: bytes, shape: tuple[int, ...], count: int) -> tuple[Array, Array]:
    values, gradients = _tabulated(kind(), np.frombuffer(X).reshape(shape), count)
    values.flags.writeable = gradients.flags.writeable = False
    return values, gradients


def _tabulated(element: Any, X: Array, count: int) -> tuple[Array, Array]:
    values = np.empty((count, *X.shape[1:]))
    gradients = np.empty((len(X), count, *X.shape[1:]))
    for i in range(count):
        values[i], gradients[:, i] = element.lbasis(X, i)
    return values, gradients


def determinant(matrices: Array) -> Array:
    """The determinants of a `(dim, dim, ...)` stack."""
    return (_adjugate_row(matrices, 0) * matrices[:, 0]).sum(axis=0)


def inverse(matrices: Array) -> Array:
    """The inverses of a `(dim, dim, ...)` stack; not finite where a matrix is singular."""
    adjugate = np.array([_adjugate_row(matrices, i) for i in range(len(matrices))])
    determinants = (adjugate[0] * matrices[:, 0]).sum(axis=0)
    return adjugate / determinants


def _adjugate_row(matrices: Array, i: int) -> Array:
    if len(matrices) == 1:
        return np.ones(matrices.shape[1:])
    if len(matrices) == 2:
        x, y = matrices[:, 1 - i]
        return np.array([-y, x] if i else [y, -x])
    # In three dimensions, the row is the cross product of the other two columns.
    a = matrices[:, (i + 1) % 3]
    b = matrices[:, (i + 2) % 3]
    return np.array([a[j - 2] * b[j - 1] - a[j - 1] * b[j - 2] for j in range(3)])
