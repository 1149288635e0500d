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
# Tuned by benchmarks/orderings.py. Below so many operations dissection saves less than it costs.
LEAST_OPERATIONS = 1e8
LEAF_SIZE = 16
# The orders are compared on a part with about so many unknowns. Dissection may fill this much more
# there, as it makes larger dense blocks, and gains with the size of the whole by this power.
TRIAL_SIZE = 2000
TRIAL_EXCESS, TRIAL_POWER = 1.0, 0.1
# A first separator that is this much wider than the band has missed the shape of the body.
WIDEST_SEPARATOR = 3.0


def nested_dissection(pattern: Any, cells: MeshTopology, mean_bandwidth: float) -> Array | None:
    """The part of each unknown, or None where minimum degree would fill less."""
    parts = dissect(cells, pattern, LEAF_SIZE)
    if np.count_nonzero(parts == 1) > WIDEST_SEPARATOR * mean_bandwidth:
        return None
    order = postorder(parts)
    trial = _typical_part(parts, order)
    block = _dominant(pattern[trial][:, trial])
    ours, theirs = (
        splu(block, name, panel_size=4, **ON_THE_DIAGONAL).nnz
        for name in ("NATURAL", MINIMUM_DEGREE)
    )
    allowed = TRIAL_EXCESS * (len(order) / len(trial)) ** TRIAL_POWER
    return parts if ours <= allowed * theirs else None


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
    below = depth_of(parts) - depth
    roots = np.where(below < 0, 0, parts >> np.maximum(below, 0))[order]
    misfits = np.abs(np.log((np.bincount(roots, minlength=2)[1:] + 1e-9) / TRIAL_SIZE))
    return np.asarray(order[roots == 1 + misfits.argmin()]) if roots.any() else order[:TRIAL_SIZE]


def _dominant(pattern: Any) -> Any:
    """A CSC matrix with this pattern that needs no exchange of rows."""
    matrix = with_values(pattern, np.ones(pattern.nnz))
    matrix.setdiag(pattern.shape[0] + 1.0)
    return matrix.T
