"""The matrix that takes dofs to values at points of known cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError
from .._mesh.mapping import Geometry, inverse

_POINTS_AT_ONCE = 1 << 15  # tuned: bounds the temporary arrays


@dataclass(frozen=True, eq=False)
class _Sites:
    """One reference point in each of some cells, and the coordinate to differentiate by, if any."""

    mesh: Any
    cells: Array
    X: Array
    axis: int | None = None

    @cached_property
    def direction(self) -> Array:
        """∂X/∂x along the axis, of shape (dim, n)."""
        geometry = Geometry(self.mesh)
        return inverse(geometry.linearised(geometry.nodes(self.cells), self.X)[1])[:, self.axis]


def field_sizes(mesh: Any, element: Any) -> list[int]:
    """How many components each field has. Only a composite element has several fields."""
    if isinstance(element, skfem.ElementComposite):
        return [size for inner in element.elems for size in field_sizes(mesh, inner)]
    if isinstance(element, skfem.ElementVector):
        return [element.dim * sum(field_sizes(mesh, element.elem))]
    centre = mesh.refdom.p.mean(axis=1, keepdims=True)
    return [len(_shape_function(element, 0, _Sites(mesh, np.zeros(1, dtype=int), centre)))]


def sampling_matrix(dofs: Any, cells: Array, X: Array, axis: int | None = None) -> Any:
    """A sparse `(components · n, dofs)` matrix for n cells and reference points X `(dim, n)`.

    The rows run through all points for the first component, then for the second, and so on. With
    an `axis`, the matrix gives the derivatives along that coordinate.
    """
    mesh, element = dofs.topo, dofs.element
    blocks: list[list[Any]] = [[] for _ in range(sum(field_sizes(mesh, element)))]
    for start in range(0, max(len(cells), 1), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        sites = _Sites(mesh, cells[some], X[:, some], axis)
        functions = [_shape_function(element, i, sites) for i in range(len(dofs.element_dofs))]
        columns = dofs.element_dofs[:, cells[some]]
        for component, block in enumerate(blocks):
            local = [i for i, function in enumerate(functions) if component in function]
            entries = np.column_stack([functions[i][component] for i in local])
            row_starts = len(local) * np.arange(len(entries) + 1)
            block.append(
                sparse.csr_matrix(
                    (entries.ravel(), columns[local].T.ravel(), row_starts),
                    shape=(len(entries), dofs.N),
                )
            )
    return sparse.vstack([rows for block in blocks for rows in block], format="csr")


def _shape_function(element: Any, i: int, sites: _Sites) -> dict[int, Array]:
    """The values of local function i, by the components in which it is not zero."""
    mesh, cells, X = sites.mesh, sites.cells, sites.X
    if isinstance(element, skfem.ElementComposite):
        field, local = element._deduce_bfun(i)
        first = sum(sum(field_sizes(mesh, inner)) for inner in element.elems[:field])
        values = _shape_function(element.elems[field], local, sites)
        return {first + component: value for component, value in values.items()}
    if isinstance(element, skfem.ElementVector):
        local, row = divmod(i, element.dim)
        values = _shape_function(element.elem, local, sites)
        first = row * sum(field_sizes(mesh, element.elem))
        return {first + component: value for component, value in values.items()}
    if isinstance(element, skfem.ElementDG):
        return _shape_function(element.elem, i, sites)
    if type(element).gbasis is skfem.ElementH1.gbasis:
        value, gradient = element.lbasis(X, i)
        if sites.axis is not None:
            value = (gradient * sites.direction).sum(axis=0)
        return {0: np.broadcast_to(value, cells.shape)}
    # The mesh's own isoparametric mapping would keep the Jacobians of every call.
    mapping = (
        mesh.mapping()
        if mesh.affine
        else skfem.MappingIsoparametric(mesh, mesh.elem(), mesh.bndelem)
    )
    field = element.gbasis(mapping, X[:, :, None], i, tind=cells)[0]
    if sites.axis is not None and field.grad is None:
        raise InputError(
            f"scikit-fem gives no gradient for {type(element).__name__}. Interpolate the function "
            "into a vector space of discontinuous Lagrange elements first."
        )
    value = np.asarray(field if sites.axis is None else field.grad[..., sites.axis, :, :])[..., 0]
    return {component: value[index] for component, index in enumerate(np.ndindex(value.shape[:-1]))}
