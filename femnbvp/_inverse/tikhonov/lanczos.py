"""The Lanczos process, which solves (G + α) x = r for every α at once."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._base.checks import EPS, Array


@dataclass(frozen=True, eq=False)
class RitzQuadrature:
    """G as its start vector r sees it: rᴴ φ(G) r ≈ Σ shares² φ(nodes)."""

    ritz_values: Array
    shares: Array
    ritz_residuals: Array  # the norm of G y − node · y for each Ritz vector y, with a sign
    rotation: Array

    def residuals(self, weights: Array) -> Array:
        """The norm of what is left of (G + α) x = r, for each weight α."""
        return np.asarray(
            np.abs(
                (1 / np.add.outer(weights, self.ritz_values)) @ (self.shares * self.ritz_residuals)
            )
        )


class Lanczos:
    """An orthonormal basis of r, G r, G² r, … for a positive semidefinite G.

    The caller applies G to `latest`, so that several processes can share its solves.
    """

    def __init__(self, start: Array, most_steps: int) -> None:
        self.norm = float(np.linalg.norm(start))
        self.finished = self.norm == 0
        # Memory is taken only as the rows are filled.
        self._basis = np.zeros((most_steps + 1, len(start)), start.dtype)
        self._basis[0] = start / (self.norm or 1)
        self._diagonal: list[float] = []
        self._beside: list[float] = []

    @property
    def latest(self) -> Array:
        return np.asarray(self._basis[len(self._diagonal)])

    def advance(self, image: Array) -> None:
        """Take G @ latest."""
        self._diagonal.append(float(np.vdot(self.latest, image).real))
        steps = len(self._diagonal)
        # The two latest vectors hold all but rounding, so one sweep of the rest is enough.
        for basis in self._basis[max(steps - 2, 0) : steps], self._basis[:steps]:
            image = image - (basis @ image.conj()).conj() @ basis
        norm = float(np.linalg.norm(image))
        self.finished = steps == len(image) or norm <= EPS * max(self._diagonal)
        self._beside.append(0.0 if self.finished else norm)
        if not self.finished:
            self._basis[steps] = image / norm

    def spectrum(self) -> RitzQuadrature:
        if not self._diagonal:
            return RitzQuadrature(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        ritz_values, rotation = scipy.linalg.eigh_tridiagonal(
            np.array(self._diagonal), np.array(self._beside[:-1])
        )
        ritz_residuals = self._beside[-1] * rotation[-1]
        return RitzQuadrature(
            ritz_values.clip(0), self.norm * rotation[0], ritz_residuals, rotation
        )

    def solution(self, weight: float) -> Array:
        """(G + weight)⁻¹ r."""
        spectrum = self.spectrum()
        coefficients = spectrum.rotation @ (spectrum.shares / (spectrum.ritz_values + weight))
        return np.asarray(coefficients @ self._basis[: len(coefficients)])
