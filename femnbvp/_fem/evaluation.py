"""The matrix that takes dofs to values at points of known cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from .._base.batches import batches
from .._base.checks import Array
from .._base.errors import InputError
from .._mesh.mapping import Geometry, inverse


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
        _, jacobian = geometry.linearised(geometry.nodes(self.cells), self.X)
        return inverse(jacobian)[:, self.axis]


def field_sizes(mesh: Any, element: Any) -> list[int]:
    """How many components each field has. Only a composite element has several fields."""
    if isinstance(element, skfem.ElementComposite):
        return [size for inner in element.elems for size in field_sizes(mesh, inner)]
    if isinstance(element, skfem.ElementVector):
        return [element.dim * sum(field_sizes(mesh, element.elem))]
    centre = mesh.refdom.p.mean(axis=1, keepdims=True)
    in_first_cell = _Sites(mesh, np.zeros(1, dtype=int), centre)
    return [len(_shape_function(element, 0, in_first_cell))]


def value_shape(mesh: Any, element: Any) -> tuple[int, ...]:
    """The shape of a function's value at a point. The fields of a composite form one vector."""
    if isinstance(element, skfem.ElementDG):
        return value_shape(mesh, element.elem)
    if isinstance(element, skfem.ElementVector):
        return (element.dim, *value_shape(mesh, element.elem))
    size = sum(field_sizes(mesh, element))
    if isinstance(element, skfem.ElementComposite):
        return (size,)
    return {mesh.dim() ** 2: (mesh.dim(),) * 2, 1: ()}.get(size, (size,))


def sampling_matrix(dofs: Any, cells: Array, X: Array, axis: int | None = None) -> Any:
    """A sparse `(components · n, dofs)` matrix for n cells and reference points X `(dim, n)`.

    The rows run through all points for the first component, then for the second, and so on. With
    an `axis`, the matrix gives the derivatives along that coordinate.
    """
    mesh = dofs.topo
    components = sum(field_sizes(mesh, dofs.element))
    if not len(cells):
        return sparse.csr_matrix((0, dofs.N))
    blocks: list[list[Any]] = [[] for _ in range(components)]
    for batch in batches(len(cells), 2**15):
        sites = _Sites(mesh, cells[batch], X[:, batch], axis)
        columns = dofs.element_dofs[:, cells[batch]]
        functions = [_shape_function(dofs.element, i, sites) for i in range(len(columns))]
        for component in range(components):
            nonzero = [i for i, function in enumerate(functions) if component in function]
            entries = np.column_stack([functions[i][component] for i in nonzero])
            blocks[component].append(rows_of_equal_length(entries, columns[nonzero].T, dofs.N))
    return sparse.vstack([rows for block in blocks for rows in block], format="csr")


def rows_of_equal_length(entries: Array, columns: Array, width: int) -> Any:
    """The CSR matrix with these entries in these columns, both of shape (rows, length)."""
    rows, length = entries.shape
    row_starts = length * np.arange(rows + 1)
    return sparse.csr_matrix((entries.flatten(), columns.ravel(), row_starts), shape=(rows, width))


def _shape_function(element: Any, i: int, sites: _Sites) -> dict[int, Array]:
    """The values of local function i, by the components in which it is not zero."""
    mesh = sites.mesh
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
        value, gradient = element.lbasis(sites.X, i)
        if sites.axis is not None:
            value = (gradient * sites.direction).sum(axis=0)
        return {0: np.broadcast_to(value, sites.cells.shape)}
    return _mapped_shape_function(element, i, sites)


def _mapped_shape_function(element: Any, i: int, sites: _Sites) -> dict[int, Array]:
    """`_shape_function` of an element that needs the cell's map, such as one of H(div)."""
    mesh = sites.mesh
    if mesh.affine:
        mapping = mesh.mapping()
    else:
        # The mesh's own isoparametric mapping would keep the Jacobians of every call.
        mapping = skfem.MappingIsoparametric(mesh, mesh.elem(), mesh.bndelem)
    field = element.gbasis(mapping, sites.X[:, :, None], i, tind=sites.cells)[0]
    if sites.axis is not None and field.grad is None:
        raise InputError(
            f"scikit-fem gives no gradient for {type(element).__name__}. Interpolate the function "
            "into a vector space of discontinuous Lagrange elements first."
        )
    value = np.asarray(field if sites.axis is None else field.grad[..., sites.axis, :, :])[..., 0]
    return {component: value[index] for component, index in enumerate(np.ndindex(value.shape[:-1]))}
