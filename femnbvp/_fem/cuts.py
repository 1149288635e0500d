"""Dofs that are doubled along interior facets, so that functions may jump there."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.checks import Array


def split_dofs(dofs: Any, cut: Array) -> tuple[Any, Array]:
    """scikit-fem's `dofs` with one for each side of the `cut`, and the dof that each came from.

    Cells keep a dof in common as long as facets that are not cut lead from one to the other, as
    they do round the tip of a crack. The new dofs come last.
    """
    mesh, numbers = dofs.topo, dofs.element_dofs
    severed = mesh.t2f.ravel()[cut]
    affected = np.zeros(dofs.N, bool)
    affected[numbers.ravel()[_shared(numbers, mesh.f2t[:, severed])[0]]] = True
    near = affected[numbers].any(axis=0)
    joined = np.setdiff1d(np.flatnonzero(near[mesh.f2t].all(axis=0) & (mesh.f2t[1] >= 0)), severed)
    links = _shared(numbers, mesh.f2t[:, joined])
    graph = sparse.csr_matrix((np.ones(links.shape[1], bool), tuple(links)), (numbers.size,) * 2)
    places = np.flatnonzero(affected[numbers])
    labels = connected_components(graph[places][:, places], directed=False)[1]

    origins = numbers.ravel()[places[np.unique(labels, return_index=True)[1]]]
    is_new = np.ones(len(origins), bool)
    is_new[np.unique(origins, return_index=True)[1]] = False
    split = copy(dofs)
    split.element_dofs, split.N = numbers.copy(), dofs.N + int(is_new.sum())
    split.element_dofs.flat[places] = np.where(is_new, dofs.N + np.cumsum(is_new) - 1, origins)[
        labels
    ]
    return split, np.append(np.arange(dofs.N), origins[is_new])


def _shared(numbers: Array, cells: Array) -> Array:
    """For pairs of cells (2, n), the pairs of flat places in `numbers` that hold the same dof."""
    first, second, pair = np.nonzero(numbers[:, None, cells[0]] == numbers[None, :, cells[1]])
    return np.asarray(np.array([first, second]) * numbers.shape[1] + cells[:, pair])
