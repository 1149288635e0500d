"""Few vectors that span many: truncated SVD, pivoted QR, empirical interpolation, Gram–Schmidt."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.checks import Array

# Projecting a unit vector, or forming a Gram matrix of unit vectors, leaves errors of some hundred
# roundings. Whatever is smaller than this is therefore no new direction.
INDEPENDENT = 1e-13


def leading_directions(rows: Array, *, absolute: float = 0.0, relative: float = 0.0) -> Array:
    """Orthonormal rows that nearly span `rows`, the most important first, by a truncated SVD.

    A direction is kept if its singular value exceeds both `absolute` and `relative` times the
    largest singular value.
    """
    if not rows.size:
        return rows[:0]
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[singular_values > max(absolute, relative * singular_values[0])]


class PivotedQR(NamedTuple):
    """The factors in matrix[:, order] = q @ r. The most independent columns come first."""

    q: Array
    r: Array
    order: Array

    @property
    def errors(self) -> Array:
        """Entry k is the largest part of a column that the first k miss, relative to the first."""
        pivots = np.abs(self.r.diagonal())
        return pivots / (pivots[0] or 1.0)

    def rank(self, accuracy: float) -> int:
        """How many columns span the others to this relative accuracy."""
        return int((self.errors > accuracy).sum())

    def interpolation(self, rank: int) -> Array:
        """The weights W with matrix ≈ matrix[:, order[:rank]] @ W.

        This is the interpolative decomposition of Cheng, Gimbutas, Martinsson and Rokhlin, SIAM J.
        Sci. Comput. 26 (2005).
        """
        weights = np.empty((rank, len(self.order)), self.r.dtype)
        weights[:, self.order] = scipy.linalg.solve_triangular(self.r[:rank, :rank], self.r[:rank])
        return weights


def pivoted_qr(matrix: Array) -> PivotedQR:
    """The thin QR factors with column pivoting (Businger and Golub, Numer. Math. 7, 1965).

    Unlike an SVD, they do not add up the rounding of many equal columns to a new direction.
    """
    return PivotedQR(*scipy.linalg.qr(matrix, mode="economic", pivoting=True))


class RankTooHigh(Exception):
    """A family needs more vectors than were allowed."""


class EmpiricalBasis(NamedTuple):
    """Every member is member[places] @ vectors. The members numbered `members` span the rest."""

    vectors: Array
    places: list[int]
    members: list[int]


def empirical_interpolation(
    family: Iterable[Array], tolerance: float, *, size: float = 0.0, most: int | None = None
) -> EmpiricalBasis:
    """A few vectors that span a family, and the entries that give each member's coefficients.

    The method is that of Barrault, Maday, Nguyen and Patera, C. R. Math. 339 (2004) 667–672. Each
    member is looked at once, so the family need never be held whole. The `tolerance` is relative
    to each member's largest entry, or to `size` if that is more. `RankTooHigh` is raised if `most`
    vectors do not suffice.
    """
    places: list[int] = []
    members: list[int] = []
    for number, member in enumerate(family):
        if number == 0:
            vectors = np.zeros((0, len(member)))
        misfit = member - member[places] @ vectors
        place = int(np.abs(misfit).argmax())
        if abs(misfit[place]) > tolerance * max(np.abs(member).max(), size):
            if len(places) == most:
                raise RankTooHigh
            # Each vector is 1 at its own place and 0 at the places of the others.
            new = misfit / misfit[place]
            vectors = np.vstack([vectors - vectors[:, [place]] * new, new])
            places.append(place)
            members.append(number)
    if not places:
        return EmpiricalBasis(np.zeros((1, len(member))), [0], [0])
    return EmpiricalBasis(vectors, places, members)


def extend_span(basis: Array, rows: Array, inner_product: Callable[[Array], Array]) -> Array:
    """The orthonormal rows that `basis`, itself orthonormal, needs in order to span `rows` too.

    `inner_product` multiplies each row of a block by the Gram matrix of the inner product. The
    method is the SVQB of Stathopoulos and Wu, SIAM J. Sci. Comput. 23 (2002), applied twice.
    """
    rows = rows[rows.any(axis=1)]
    # The first pass drops what the basis already spans. The second pass drops any row that loses
    # most of its length again, since such a row consisted of the rounding of the first.
    for least_share in (INDEPENDENT, 0.1):
        if not len(rows):
            break
        weighted = inner_product(rows)
        lengths_before = np.sqrt(np.abs(np.einsum("ij,ij->i", rows.conj(), weighted)))
        rows = rows - (weighted @ basis.conj().T) @ basis
        gram = rows @ inner_product(rows).conj().T
        lengths = np.sqrt(np.abs(gram.diagonal()))
        kept = lengths > least_share * lengths_before
        lengths = lengths[kept]
        # Without this scaling, short rows would be lost in the rounding of the Gram matrix.
        cosines = gram[kept][:, kept] / np.outer(lengths, lengths)
        squares, mixtures = np.linalg.eigh(cosines)
        independent = squares > INDEPENDENT
        mixtures = mixtures[:, independent] / np.sqrt(squares[independent])
        rows = (mixtures.conj().T / lengths)[::-1] @ rows[kept]
    return rows
