"""The modes of a small matrix, parted into those to run forward in time and those to run back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.checks import Array

# A mode that grows by less than exp(1) always runs forward, and one that grows by more than exp(5)
# runs back. Either way is accurate in between, which leaves room to cut in a gap of the spectrum.
MILD_GROWTH = 1.0
STEEP_GROWTH = 5.0
# One call of `eigh` loses three digits of an eigenvalue that is this share of the largest.
GRADING = 1e-3


@dataclass(frozen=True, eq=False)
class InvariantSubspace:
    """A group of modes, whose coordinates x obey x' = generator x.

    With vectors as rows, x = y @ left_basis, and y is the sum of x @ right_basis over all groups.
    """

    generator: Array  # A matrix, or its diagonal.
    left_basis: Array
    right_basis: Array
    growing: bool


def graded_eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenpairs of a Hermitian matrix, the small ones as accurate as its entries make them.

    One call of `eigh` errs by rounding times the largest eigenvalue, so the small ones are found
    again in their own subspace. Their vectors still hold a rounding of the fast ones, through
    which a fast load would act on them. A first-order correction takes that out.
    """
    values, vectors = _recursive_eigh(matrix)
    sizes = np.abs(values)
    # That rounding, times the spread of the eigenvalues, nears 1e-8 only from this spread on.
    if not sizes.max(initial=0.0) > 1e7 * sizes.min(initial=np.inf):
        return values, vectors
    far_apart = GRADING * sizes[:, None] > sizes
    gaps = np.where(far_apart, values - values[:, None], np.inf)
    angles = vectors.conj().T @ (matrix @ vectors) / gaps
    return values, vectors + vectors @ (angles - angles.conj().T)


def _recursive_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    small = np.abs(values) < GRADING * np.abs(values).max(initial=0.0)
    if small.any():
        basis = vectors[:, small]
        block = basis.conj().T @ matrix @ basis
        values[small], rotation = _recursive_eigh((block + block.conj().T) / 2)
        vectors[:, small] = basis @ rotation
    return values, vectors


def dichotomy(
    generator: Array, hermitian: bool, rates: Array, basis: Array, span: float
) -> list[InvariantSubspace]:
    """Decouple y' = generator y into modes that stay bounded over `span` and modes that grow.

    `rates` and `basis` are the eigenpairs of the Hermitian part of the generator.
    """
    if hermitian:
        growing = rates * span > MILD_GROWTH
        return [
            InvariantSubspace(rates[part], basis[:, part].conj(), basis[:, part].T, grows)
            for part, grows in ((~growing, False), (growing, True))
            if part.any()
        ]
    # The QR iteration keeps a graded matrix accurate if its modes are ordered from fast to slow.
    basis = basis[:, np.argsort(rates)]
    graded = basis.conj().T @ generator @ basis
    whole = InvariantSubspace(graded, basis.conj(), basis.T, growing=False)
    # The Hermitian part bounds the growth, which mostly spares the eigenvalues.
    if rates.max(initial=0.0) * span <= STEEP_GROWTH:
        return [whole]
    exponents = np.linalg.eigvals(graded).real * span
    if exponents.max() <= STEEP_GROWTH:
        return [whole]
    limits = [MILD_GROWTH, STEEP_GROWTH]
    marks = np.unique(np.append(exponents, limits).clip(MILD_GROWTH, STEEP_GROWTH))
    widest_gap = np.diff(marks).argmax()
    cut = (marks[widest_gap] + marks[widest_gap + 1]) / 2 / span
    bounded, steep = decoupled(whole, lambda rate: rate.real < cut)
    return [part for part in (bounded, replace(steep, growing=True)) if len(part.generator)]


def decoupled(
    whole: InvariantSubspace, chosen: Callable[[complex], bool]
) -> tuple[InvariantSubspace, InvariantSubspace]:
    """The modes whose eigenvalues are `chosen`, and the others. Either group may be empty.

    An ordered Schur form is made block diagonal (Bavely and Stewart, SINUM 16, 1979).
    """

    def select(value: complex, imaginary: float = 0.0) -> bool:
        """LAPACK passes the eigenvalue of a real matrix in two parts."""
        return bool(chosen(value + 1j * imaginary))

    form, basis, count = linalg.schur(whole.generator, sort=select)
    if count in (0, len(form)):
        none = InvariantSubspace(
            form[:0, :0], whole.left_basis[:, :0], whole.right_basis[:0], False
        )
        return (whole, none) if count else (none, whole)
    first = form[:count, :count]
    second = form[count:, count:]
    sylvester = linalg.get_lapack_funcs("trsyl", (form,))
    coupling, scale, _ = sylvester(first, second, -form[:count, count:], isgn=-1)
    coupling /= scale
    left = whole.left_basis @ basis.conj()
    right = basis.T @ whole.right_basis
    first_left = left[:, :count] - left[:, count:] @ coupling.T
    second_right = right[count:] + coupling.T @ right[:count]
    return (
        InvariantSubspace(first, first_left, right[:count], growing=False),
        InvariantSubspace(second, left[:, count:], second_right, growing=False),
    )
