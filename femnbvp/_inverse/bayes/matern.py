"""Matérn priors, as independent amplitudes of the modes of the Laplacian.

A Matérn field of smoothness ν in d dimensions has the covariance (κ² − Δ)^−(ν + d/2), which carries
over to any mesh: Lindgren, Rue and Lindström, J. R. Stat. Soc. B 73 (2011) 423–498. Lengths are
parts of the body's diameter, and each mode has a mean square of 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.checks import Array
from ..._linalg.pencil import Pencil

# Tuned on benchmarks/inference.py: the shift of the block Krylov space, the least number of its
# steps, and the part of its Ritz values that count as eigenvalues.
SHIFT = 100.0
LEAST_STEPS = 4
CONVERGED = 0.2
NEARLY_ALL = 1.25  # up to this multiple of its vectors, all modes are found instead
DEPENDENT = 1e-13  # derived: a Gram matrix hides smaller squares in its rounding
# Tuned: a history's modes begin this part of T before 0, so that its slope there is free. At T they
# are flat, which carries the last value that the readings show through the time that they cannot.
PADDING = 0.25
# Tuned on Beck's problem: histories often have kinks, which diffusion hides from the readings.
KINKS_PRICE = 4.0


@dataclass(frozen=True, eq=False)
class PriorModes:
    """Eigenvalues of −Δ, or Ritz values in their place, with their vectors."""

    rates: Array  # (count,), increasing among its own
    vectors: Array  # (count, values)
    dimension: int
    total: int  # the number of modes, with those left out
    smoothness_price: float = 0.0  # the deviance that each doubling of the smoothness must gain
    borrowed: int = 0  # how many of the modes were joined on

    def variances(self, length: float, smoothness: float) -> Array:
        """Of each amplitude, with a sum of 1. The correlation is about 0.1 at `length`."""
        variances = self._density(self.rates, length, smoothness)
        return np.asarray(variances / variances.sum())

    def variance_left_out(self, length: float, smoothness: float) -> float:
        """That of the other modes, in the same unit, from Weyl's law for their eigenvalues."""
        known = int(CONVERGED * self.own)
        if self.total <= self.own or not (known and self.dimension):
            return 0.0
        rates = self.rates[known] * (np.arange(known, self.total) / known) ** (2 / self.dimension)
        held = self._density(self.rates, length, smoothness)
        missing = self._density(rates, length, smoothness).sum() - held[known : self.own].sum()
        return max(float(missing / held.sum()), 0.0)

    def without_constants(self, count: int) -> "PriorModes":
        """For a value that has free levels in place of its first modes.

        The readings could not bound the size of such a mode, and it would cancel against its level.
        """
        count = min(count, len(self.rates) - 1)
        rates, vectors = self.rates[count:], self.vectors[count:]
        return replace(self, rates=rates, vectors=vectors, total=self.total - count)

    def joined(self, other: "PriorModes") -> "PriorModes":
        """With the modes of the same Laplacian under other boundary conditions."""
        rates, vectors = (
            np.append(self.rates, other.rates),
            np.vstack([self.vectors, other.vectors]),
        )
        return replace(self, rates=rates, vectors=vectors, borrowed=len(other.rates))

    @property
    def own(self) -> int:
        """The number of modes that are orthonormal, and come first."""
        return len(self.rates) - self.borrowed

    def _density(self, rates: Array, length: float, smoothness: float) -> Array:
        kappa_squared = 8 * smoothness / length**2
        ratios = (kappa_squared + self.rates[0]) / (kappa_squared + rates)
        return np.asarray(ratios ** (smoothness + self.dimension / 2))


def history_spectrum(knots: Array, periodic: bool) -> PriorModes:
    """Cosines at equispaced knots from 0 to 1, and sines too if time wraps round."""
    if periodic:
        orders = np.arange(1, len(knots)) // 2
        frequencies, phases = 2 * np.pi * orders, np.pi / 2 * (np.arange(len(orders)) % 2)
        phases[0] = 0
    else:
        frequencies = np.pi * np.arange(len(knots) * (1 + PADDING) - 2) / (1 + PADDING)
        phases = PADDING * frequencies
    vectors = np.cos(np.outer(frequencies, knots) + phases[:, None])
    vectors[1:] *= np.sqrt(2)
    return PriorModes(frequencies**2, vectors, 1, len(vectors), KINKS_PRICE)


def field_spectrum(
    pencil: Pencil, seen: Array, width: int, least: int, dimension: int
) -> PriorModes:
    """The modes of a pencil of −Δ in the block Krylov space of `width` loads.

    Those are the rows of `seen`, or mixtures of them if there are more, and white noise if there
    are fewer. The space then holds what the readings can tell, and the smoothest modes. It has
    at least `least` vectors.
    """
    steps, size = max(LEAST_STEPS, -(-least // width)), pencil.size
    if size <= NEARLY_ALL * steps * width:
        identity = np.eye(size)
        rates, vectors = linalg.eigh(pencil.stiffness(identity), pencil.mass(identity))
        return PriorModes(rates.clip(0), vectors.T, dimension, size)
    random = np.random.default_rng(0)
    if len(seen) > width:
        seen = random.standard_normal((width, len(seen))) @ seen
    seen = seen[seen.any(axis=1)]
    noise = random.standard_normal((width - len(seen), size)) * np.sqrt(pencil.row_scales()[0])
    loads, basis, count = np.vstack([seen, noise]), np.empty((steps * width, size)), 0
    matrix = np.zeros((len(basis), len(basis)))
    for _ in range(steps):
        block, loads = _orthonormal(pencil, pencil.solve([SHIFT], [loads])[0], basis[:count])
        new = slice(count, count := count + len(block))
        basis[new] = block
        matrix[new, :count] = pencil.stiffness(block) @ basis[:count].T
    rates, rotation = np.linalg.eigh(matrix[:count, :count])
    return PriorModes(rates.clip(0), rotation.T @ basis[:count], dimension, size)


def _orthonormal(pencil: Pencil, block: Array, basis: Array) -> tuple[Array, Array]:
    """The new part of a block, and M times it (Stathopoulos and Wu, SIAM J. Sci. Comput. 23)."""
    weighted = pencil.mass(block)
    for _ in range(2):
        if len(basis):
            block -= (weighted @ basis.T) @ basis
            weighted = pencil.mass(block)
        gram = block @ weighted.T
        norms = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
        squares, rotation = np.linalg.eigh(gram / np.outer(norms, norms))
        kept = squares > DEPENDENT * squares.max()
        block = (rotation[:, kept] / np.sqrt(squares[kept])).T / norms @ block
        weighted = pencil.mass(block)
    return block, weighted
