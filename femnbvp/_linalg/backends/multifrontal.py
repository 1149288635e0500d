"""Large symmetric problems, by dense elimination on the parts of a nested dissection.

A front [[A, B], [Bᵀ, C]] leaves [A⁻¹, −A⁻¹B] as its share of a block LDLᵀ factor, and hands
C − BᵀA⁻¹B to its parent. With the inverse at hand, a solve is a few batched products.
"""

from functools import partial

import numpy as np

from ..._base.checks import Array
from ..fronts import Batch
from ..matrices import Matrices, per_entry
from .base import Backend, BreakdownError, DirectBackend, Factor

# NumPy before 1.25 has no fast path for `add.at`, on which assembly and solves rest.
QUICK_SCATTER = np.lib.NumpyVersion(np.__version__) >= "1.25.0"


class Multifrontal(DirectBackend):
    """For real symmetric M and K, at any shift.

    No rows are exchanged between fronts, so `general` takes the shifts at which that is unstable.
    """

    name = "Multifrontal elimination"

    def __init__(self, general: DirectBackend, tree: list[list[Batch]]) -> None:
        super().__init__(general.matrices, general.cost)
        self._general = general
        self._tree = tree
        batches = [batch for level in tree for batch in level]
        self._entries = sum(batch.unknowns.size * batch.pivots for batch in batches)

    @staticmethod
    def takes(matrices: Matrices) -> bool:
        return QUICK_SCATTER and matrices.real and matrices.hermitian

    def factorize(self, shift: complex) -> Factor:
        # The matrix is equilibrated, so that units and contrasts do not decide a front's pivots.
        scales = self.matrices.row_sizes(shift) ** -0.5
        matrix = self.matrices.shifted(shift)
        matrix.data *= per_entry(matrix, scales)
        matrix.data *= scales[matrix.indices]
        factors: list[tuple[Batch, Array]] = []
        complements_below: list[Array] = []
        for level in self._tree:
            complements = []
            for batch in level:
                with np.errstate(all="ignore"):
                    fronts = _assembled(batch, matrix.data, complements_below, len(scales))
                    factor, complement = _eliminated(fronts, batch.pivots)
                complements.append(complement)
                if batch.pivots:
                    factors.append((batch, factor))
            complements_below = complements
        return partial(_solve, factors, scales)

    def on(self, matrices: Matrices) -> DirectBackend:
        general = self._general.on(matrices)
        return Multifrontal(general, self._tree) if self.takes(matrices) else general

    def fallback(self) -> Backend:
        return self._general

    def with_order(self) -> DirectBackend:
        return self

    def factor_entries(self) -> float:
        return self._entries

    def timing(self) -> tuple[float, float]:
        # These seconds are estimated from the bodies of benchmarks/speed/back_ends.py.
        setup = 1e-3 + 2.5e-8 * self._entries + 6e-11 * self.cost.operations
        return setup, 1e-9 * self._entries


def _assembled(batch: Batch, values: Array, below: list[Array], padding: int) -> Array:
    """The fronts, from the matrix's `values` and the Schur complements of the level below."""
    count, width = batch.unknowns.shape
    flat = np.zeros(count * width**2, values.dtype)
    flat[batch.places] = values[batch.entries]
    for children in batch.children:
        complements = below[children.batch]
        if len(children.members) < len(complements):
            complements = complements.take(children.members, axis=0)
        row_starts = (width * children.parents[:, None] + children.positions) * width
        places = row_starts[:, :, None] + children.positions[:, None]
        np.add.at(flat, places.ravel(), complements.ravel())
    fronts = flat.reshape(count, width, width)
    # A pivot that is only padding gets a 1 on the diagonal, which keeps its front regular.
    padded_fronts, padded_pivots = np.nonzero(batch.pivot_unknowns == padding)
    fronts[padded_fronts, padded_pivots, padded_pivots] = 1
    return fronts


def _eliminated(fronts: Array, pivots: int) -> tuple[Array, Array]:
    """[A⁻¹, −A⁻¹B] and the Schur complement of each front."""
    try:
        inverse = np.linalg.inv(fronts[:, :pivots, :pivots])
    except np.linalg.LinAlgError:
        raise BreakdownError("a block of pivots is singular") from None
    coupling = fronts[:, :pivots, pivots:]
    factor = np.empty_like(fronts[:, :pivots])
    factor[:, :, :pivots] = inverse
    negated_inverse = np.negative(inverse, out=inverse)
    np.matmul(negated_inverse, coupling, out=factor[:, :, pivots:])
    complement = coupling.swapaxes(1, 2) @ factor[:, :, pivots:]
    complement += fronts[:, pivots:, pivots:]
    return factor, complement


def _solve(factors: list[tuple[Batch, Array]], scales: Array, block: Array, _: float) -> Array:
    """Forward substitution from the leaves to the root, and back substitution the other way."""
    count = len(block)
    work = np.zeros((len(scales) + 1, count), block.dtype)  # The last row takes the padding.
    flat = work.ravel()
    with np.errstate(all="ignore"):
        np.multiply(block.T, scales[:, None], out=work[:-1])
        for batch, factor in factors:
            at_pivots = work.take(batch.pivot_unknowns, axis=0)
            update = factor[:, :, batch.pivots :].swapaxes(1, 2) @ at_pivots
            places = batch.border
            if count > 1:
                places = count * places[..., None] + np.arange(count)
            np.add.at(flat, places.ravel(), update.ravel())
        for batch, factor in reversed(factors):
            work[batch.pivot_unknowns] = factor @ work.take(batch.unknowns, axis=0)
        return np.multiply(work[:-1].T, scales, order="C")
