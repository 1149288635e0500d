"""The matrix that takes dofs to values at points of known cells."""

from typing import Any

import numpy as np
import skfem
from scipy import sparse

from .._base.checks import Array

_POINTS_AT_ONCE = 1 << 15


def field_sizes(mesh: Any, element: Any) -> list[int]:
    """How many components each field has. Only a composite element has several fields."""
    if isinstance(element, skfem.ElementComposite):
        return [size for inner in element.elems for size in field_sizes(mesh, inner)]
    if isinstance(element, skfem.ElementVector):
        return [element.dim * sum(field_sizes(mesh, element.elem))]
    centre = mesh.refdom.p.mean(axis=1, keepdims=True)
    return [len(_shape_function(mesh, element, 0, np.zeros(1, dtype=int), centre))]


def sampling_matrix(dofs: Any, cells: Array, X: Array) -> Any:
    """A sparse `(components · n, dofs)` matrix for n cells and reference points X `(dim, n)`.

    The rows run through all points for the first component, then for the second, and so on.
    """
    mesh, element = dofs.topo, dofs.element
    blocks: list[list[Any]] = [[] for _ in range(sum(field_sizes(mesh, element)))]
    for start in range(0, max(len(cells), 1), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        functions = [
            _shape_function(mesh, element, i, cells[some], X[:, some])
            for i in range(len(dofs.element_dofs))
        ]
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


def _shape_function(mesh: Any, element: Any, i: int, cells: Array, X: Array) -> dict[int, Array]:
    """The values of local function i, by the components in which it is not zero."""
    if isinstance(element, skfem.ElementComposite):
        field, local = element._deduce_bfun(i)
        first = sum(sum(field_sizes(mesh, inner)) for inner in element.elems[:field])
        values = _shape_function(mesh, element.elems[field], local, cells, X)
        return {first + component: value for component, value in values.items()}
    if isinstance(element, skfem.ElementVector):
        local, row = divmod(i, element.dim)
        values = _shape_function(mesh, element.elem, local, cells, X)
        first = row * sum(field_sizes(mesh, element.elem))
        return {first + component: value for component, value in values.items()}
    if isinstance(element, skfem.ElementDG):
        return _shape_function(mesh, element.elem, i, cells, X)
    if type(element).gbasis is skfem.ElementH1.gbasis:
        return {0: np.broadcast_to(element.lbasis(X, i)[0], cells.shape)}
    # The mesh's own isoparametric mapping would keep the Jacobians of every call.
    mapping = (
        mesh.mapping()
        if mesh.affine
        else skfem.MappingIsoparametric(mesh, mesh.elem(), mesh.bndelem)
    )
    value = np.asarray(element.gbasis(mapping, X[:, :, None], i, tind=cells)[0])[..., 0]
    return {component: value[index] for component, index in enumerate(np.ndindex(value.shape[:-1]))}
