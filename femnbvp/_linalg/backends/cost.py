"""What a sparse factorization will cost, estimated from the pattern."""

import math
from dataclasses import dataclass

from ..matrices import Matrices


@dataclass(frozen=True)
class Cost:
    """The size of one triangular factor in a good order, and the operations that make it."""

    entries: float
    operations: float
    solid: bool  # whether the graph is like that of a 3D mesh


def estimate_cost(matrices: Matrices, cut: float, dimension: int | None) -> Cost:
    """The cost where a cut through the mesh meets `cut` unknowns, as the mean bandwidth tells.

    The laws are those of nested dissection (George, SIAM J. Numer. Anal. 10, 1973), with
    constants tuned on P1 and P2 meshes.
    """
    size = matrices.size
    solid = dimension == 3 if dimension else cut > 2.5 * math.sqrt(size)
    per_row = 10 * math.sqrt(cut) if solid else 5 * math.log2(1 + cut)
    per_row = max(min(per_row, cut), matrices.stiffness.nnz / size / 2, cut**2 / size / 2)
    return Cost(size * per_row, size * per_row * cut * (0.8 if solid else 0.33), solid)
