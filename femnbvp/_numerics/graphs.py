"""The connected parts of a graph that is given by its links."""

import numpy as np
from scipy import sparse

from .._base.checks import Array


def connected_labels(links: Array, count: int) -> Array:
    """For each of `count` items, a label that it shares with all that `links` (2, n) lead to."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_matrix((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    return connected_components(graph, directed=False)[1]
