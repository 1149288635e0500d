"""The powers gⱼ = Aʲf that the expansion needs, made one at a time."""

from collections.abc import Iterator

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..system import System


class Powers:
    """gⱼ/ωʲ on the free dofs, with g₀ = f and g₁ = Af + source.

    They come from `given`, as far as that goes, and then from the matrices. `given` raises an
    `InputError` where the data admit no further power.
    """

    def __init__(self, system: System, given: Iterator[Array], symbolic: bool) -> None:
        self.system, self.symbolic, self._given = system, symbolic, given
        self.frequency = 2 * np.pi / system.T
        self.vectors = [system.target / system.functional.of_constant]
        self.norms = [self._norm(self.vectors[0])]
        self.last_given = 0
        self._refusal: InputError | None = None

    def _norm(self, vector: Array) -> float:
        largest = self.system.pencil.largest(float(np.abs(vector).max(initial=0.0)))
        if not 0 < largest < np.inf:
            return largest if largest == 0 else np.inf
        return largest * float(self.system.pencil.norms(vector[None] / largest)[0])

    def _apply(self, vector: Array) -> Array:
        pencil = self.system.pencil
        return np.asarray(-pencil.solve_mass(pencil.stiffness(vector[None]))[0] / self.frequency)

    def from_matrices(self, j: int) -> Array:
        """gⱼ as the matrices make it from gⱼ₋₁."""
        if j > 1:
            return self._apply(self.vectors[j - 1])
        drift = self.system.pencil.solve_mass(self.system.mean_drift()[None])[0]
        return np.asarray(drift / self.frequency)

    def reach(self, highest: int) -> None:
        """Make the powers up to `highest`, or raise an `InputError`."""
        while (j := len(self.vectors)) <= highest:
            if self._refusal:
                raise self._refusal
            try:
                vector = next(self._given, None)
            except InputError as refusal:
                self._refusal = refusal
                raise
            with np.errstate(all="ignore"):
                if vector is None:
                    vector = self.from_matrices(j)
                else:
                    vector, self.last_given = vector / np.float64(self.frequency) ** j, j
                norm = self._norm(vector)
            if not norm < 1e250:
                self._refusal = InputError(f"The power A^{j} f overflows.")
                raise self._refusal
            self.vectors.append(vector)
            self.norms.append(norm)

    @property
    def solution_size(self) -> float:
        """A lower bound on max ‖u‖, since u has the mean f and u(T) − u(0) = T g₁."""
        return max(self.norms[0], np.pi * self.norms[1]) or 1.0

    def noise(self, j: int) -> float:
        """The norm that rounding in the last given power reaches in gⱼ."""
        if j <= self.last_given:
            return 0.0
        vector = EPS / 2 * self.norms[self.last_given] * self.system.white_noise()
        for _ in range(j - self.last_given):
            vector = self._apply(vector)
        return self._norm(vector)
