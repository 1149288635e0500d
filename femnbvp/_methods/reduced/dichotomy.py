"""The modes of a small matrix, parted into those to run forward in time and those to run back."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._base.checks import Array

# Tuned, and held by benchmarks/survey.py.
# Growth by e to these powers is harmless; the cut goes in the widest gap between them.
HARMLESS_GROWTH = (1.0, 5.0)
GRADING = 1e-3  # eigenvalues below this share of the largest are found again
STRONG_GRADING = 1e7  # the spread of the eigenvalues from which their vectors are corrected


@dataclass(frozen=True, eq=False)
class InvariantSubspace:
    """With vectors as rows, x = y @ left_basis, y = Σ x @ right_basis."""

    generator: Array  # a matrix, or its diagonal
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
    if not sizes.max(initial=0.0) > STRONG_GRADING * sizes.min(initial=np.inf):
        return values, vectors
    apart = GRADING * sizes[:, None] > sizes
    gaps = np.where(apart, values - values[:, None], np.inf)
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
        growing = rates * span > HARMLESS_GROWTH[0]
        return [
            InvariantSubspace(rates[part], basis[:, part].conj(), basis[:, part].T, grows)
            for part, grows in ((~growing, False), (growing, True))
            if part.any()
        ]
    # From fast to slow, the order in which the QR iteration keeps a graded matrix accurate.
    basis = basis[:, np.argsort(rates)]
    graded = basis.conj().T @ generator @ basis
    whole = InvariantSubspace(graded, basis.conj(), basis.T, False)
    if rates.max(initial=0.0) * span <= HARMLESS_GROWTH[1]:
        return [whole]
    growth = np.linalg.eigvals(graded).real * span
    if growth.max() <= HARMLESS_GROWTH[1]:
        return [whole]
    marks = np.unique(np.clip(np.append(growth, HARMLESS_GROWTH), *HARMLESS_GROWTH))
    gap = np.diff(marks).argmax()
    return _decoupled(whole, (marks[gap] + marks[gap + 1]) / 2 / span)


def _decoupled(whole: InvariantSubspace, cut: float) -> list[InvariantSubspace]:
    """An ordered Schur form, made block diagonal (Bavely and Stewart, SINUM 16, 1979)."""
    form, basis, count = linalg.schur(whole.generator, sort=lambda z, *_: z.real < cut)
    if count in (0, len(form)):
        return [InvariantSubspace(whole.generator, whole.left_basis, whole.right_basis, count == 0)]
    bounded, growing = form[:count, :count], form[count:, count:]
    sylvester = linalg.get_lapack_funcs("trsyl", (form,))
    coupling, scale, _ = sylvester(bounded, growing, -form[:count, count:], isgn=-1)
    coupling /= scale
    left_basis, right_basis = whole.left_basis @ basis.conj(), basis.T @ whole.right_basis
    return [
        InvariantSubspace(
            bounded,
            left_basis[:, :count] - left_basis[:, count:] @ coupling.T,
            right_basis[:count],
            False,
        ),
        InvariantSubspace(
            growing,
            left_basis[:, count:],
            right_basis[count:] + coupling.T @ right_basis[:count],
            True,
        ),
    ]
