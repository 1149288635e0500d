"""The powers gⱼ = Aʲf that the expansion needs, made one at a time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._numerics.norms import Extent
from ..system import System


class Powers:
    """gⱼ/ωʲ on the free dofs, with g₀ = f and g₁ = Af + source.

    They come from `given`, as far as that goes, and then from the matrices. `given` raises an
    `InputError` where the data admit no further power.
    """

    def __init__(self, system: System, given: Iterator[Array], symbolic: bool, tol: float) -> None:
        self.tol = tol
        self.system, self.symbolic, self._given = system, symbolic, given
        self.frequency = 2 * np.pi / system.T
        self.vectors = [system.target / system.functional.of_constant]
        self.norms = [self.system.norm(self.vectors[0])]
        self.last_given = 0
        self._refusal: InputError | None = None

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
                norm = self.system.norm(vector)
            if not norm < 1e250:
                self._refusal = InputError(f"The power A^{j} f overflows.")
                raise self._refusal
            self.vectors.append(vector)
            self.norms.append(norm)

    @cached_property
    def scale(self) -> Extent:
        """Lower bounds, since u has the mean f and u(T) − u(0) = T g₁."""
        rest = self.system.norm(self.system.split_constant(self.vectors[0])[1])
        return Extent(*(max(norm, np.pi * self.norms[1]) for norm in (self.norms[0], rest)))

    @property
    def solution_size(self) -> float:
        """What the truncation error is relative to."""
        return self.scale.divisor(self.tol)

    def noise(self, j: int) -> float:
        """The norm that rounding in the last given power reaches in gⱼ."""
        if j <= self.last_given:
            return 0.0
        vector = EPS / 2 * self.norms[self.last_given] * self.system.white_noise()
        for _ in range(j - self.last_given):
            vector = self._apply(vector)
        return self.system.norm(vector)
