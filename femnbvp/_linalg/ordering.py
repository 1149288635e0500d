"""Orders of the unknowns in which a sparse factorization fills in little."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import spilu, splu

from .._base.checks import Array
from .dissection import MeshTopology, depth_of, dissect, postorder
from .matrices import with_values

# SuperLU's settings. Keeping to the diagonal preserves a symmetric ordering, and with it about
# half the fill.
MINIMUM_DEGREE = "MMD_AT_PLUS_A"
ON_THE_DIAGONAL: dict[str, Any] = {
    "diag_pivot_thresh": 1e-4,
    "relax": 1,
    "options": {"SymmetricMode": True},
}
# The numbers below are tuned on the meshes of benchmarks/speed/orderings.py.
# Below so many operations, dissection saves less than it costs.
LEAST_OPERATIONS = 1e8
# Parts are halved down to about so many unknowns.
LEAF_SIZE = 16
# Dissection is compared with minimum degree on a part of about so many unknowns, where it may
# fill so many times as much.
TRIAL_SIZE = 2000
TRIAL_EXCESS = 1.0


def nested_dissection(pattern: Any, cells: MeshTopology, mean_bandwidth: float) -> Array | None:
    """The part of each unknown, or None where minimum degree would fill less."""
    parts = dissect(cells, pattern, LEAF_SIZE)
    # A first separator that is much wider than the band has missed the shape of the body.
    if np.count_nonzero(parts == 1) > 3 * mean_bandwidth:
        return None
    order = postorder(parts)
    trial = _typical_part(parts, order)
    matrix = _dominant(pattern[trial][:, trial])
    dissected_fill = splu(matrix, "NATURAL", panel_size=4, **ON_THE_DIAGONAL).nnz
    minimum_degree_fill = splu(matrix, MINIMUM_DEGREE, panel_size=4, **ON_THE_DIAGONAL).nnz
    # Dissection gains slowly on minimum degree as the body grows beyond the trial.
    allowed = TRIAL_EXCESS * (len(order) / len(trial)) ** 0.1
    return parts if dissected_fill <= allowed * minimum_degree_fill else None


def minimum_degree(pattern: Any) -> Array:
    """SuperLU's multiple minimum degree (Liu, ACM Trans. Math. Software 11, 1985)."""
    # SciPy gives the order only with a factor, so make one that drops everything.
    graph = with_values(pattern, np.zeros(pattern.nnz))
    graph.setdiag(1)
    options = {"drop_tol": 1, "fill_factor": 1, "panel_size": 4, **ON_THE_DIAGONAL}
    return np.argsort(spilu(graph.T, permc_spec=MINIMUM_DEGREE, **options).perm_c)


def _typical_part(parts: Array, order: Array) -> Array:
    """The unknowns, in order, of the subtree whose size is nearest to that of a trial."""
    depth = max(int(np.log2(len(parts) / TRIAL_SIZE)), 0)
    # Each unknown gets its ancestor at that depth, or 0 if it lies in a separator above.
    heights = depth_of(parts) - depth
    roots = np.where(heights < 0, 0, parts >> np.maximum(heights, 0))[order]
    if not roots.any():
        return order[:TRIAL_SIZE]
    sizes = np.bincount(roots)[1:] + 1e-9  # An empty subtree must have a logarithm too.
    nearest = 1 + np.abs(np.log(sizes / TRIAL_SIZE)).argmin()
    return order[roots == nearest]


def _dominant(pattern: Any) -> Any:
    """A CSC matrix with this pattern that needs no exchange of rows."""
    matrix = with_values(pattern, np.ones(pattern.nnz))
    matrix.setdiag(pattern.shape[0] + 1.0)
    return matrix.T
