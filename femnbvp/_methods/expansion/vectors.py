"""The vectors of the expansion: the powers gⱼ = Aʲf, and one shifted solve for each term k."""

from collections.abc import Callable
from functools import cached_property
from math import ceil

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._base.progress import progress_bar
from ..._linalg.pencil import Pencil, SingularShiftError
from ..._numerics.norms import Extent
from .. import wellposedness
from ..system import PowerSource, Request, System


class Powers:
    """gⱼ/ωʲ on the free dofs, made one at a time, with g₀ = f and g₁ = Af + source.

    They come from `system.powers`, as far as that goes, and then from the matrices. `last_given`
    is the highest j that came from the former.
    """

    def __init__(self, system: System, tol: float) -> None:
        source = system.powers or PowerSource(iter(()), symbolic=False)
        self.system = system
        self.tol = tol
        self.symbolic = source.symbolic
        self.frequency = 2 * np.pi / system.T
        self.vectors = [system.target / system.functional.of_constant]
        self.norms = [system.norm(self.vectors[0])]
        self.last_given = 0
        self._given = source.vectors
        self._refusal: InputError | None = None

    def _apply(self, vector: Array) -> Array:
        """A/ω times a vector."""
        pencil = self.system.pencil
        return -pencil.solve_mass(pencil.stiffness(vector[None]))[0] / self.frequency

    def from_matrices(self, j: int) -> Array:
        """gⱼ/ωʲ, as the matrices make it from the power before."""
        if j > 1:
            return self._apply(self.vectors[j - 1])
        drift = self.system.pencil.solve_mass(self.system.mean_drift()[None])[0]
        return drift / self.frequency

    def reach(self, highest: int) -> None:
        """Make the powers up to `highest`, or raise an `InputError` if the data admit no more."""
        for j in range(len(self.vectors), highest + 1):
            # The source of the powers raises only once, so its refusal is remembered.
            if self._refusal:
                raise self._refusal
            try:
                self._append(j)
            except InputError as refusal:
                self._refusal = refusal
                raise

    def _append(self, j: int) -> None:
        given = next(self._given, None)
        with np.errstate(all="ignore"):
            if given is None:
                vector = self.from_matrices(j)
            else:
                vector = given / np.float64(self.frequency) ** j
                self.last_given = j
            norm = self.system.norm(vector)
        if not norm < 1e250:
            raise InputError(f"The power A^{j} f overflows.")
        self.vectors.append(vector)
        self.norms.append(norm)

    @cached_property
    def extent(self) -> Extent:
        """The extent of u, as far as its mean f and its change u(T) − u(0) = T g₁ show it."""
        _, rest = self.system.split_constant(self.vectors[0])
        half_change = np.pi * self.norms[1]
        return Extent(max(self.norms[0], half_change), max(self.system.norm(rest), half_change))

    @property
    def solution_size(self) -> float:
        """What the truncation error is relative to."""
        return self.extent.divisor(self.tol)

    def noise(self, j: int) -> float:
        """The norm that rounding in the last given power reaches in gⱼ."""
        if j <= self.last_given:
            return 0.0
        vector = EPS / 2 * self.norms[self.last_given] * self.system.white_noise()
        for _ in range(j - self.last_given):
            vector = self._apply(vector)
        return self.system.norm(vector)


class Resolvents:
    """Solves for the rational terms, and watches for an eigenvalue near one of their poles.

    `pole` is the k that is nearest to an eigenvalue so far, at `distance` times ω.
    """

    def __init__(self, powers: Powers, request: Request) -> None:
        system = powers.system
        self.powers = powers
        self.request = request
        self.pole = 0
        self.distance = np.inf
        self._real = np.result_type(system.dtype, *powers.vectors).kind != "c"
        sources = [powers.vectors[1]]
        if not (system.pencil.hermitian or system.dissipative):
            # The data may miss a mode near a pole, but noise cannot.
            sources.append(system.white_noise())
        self._loads = -powers.frequency * system.pencil.mass(np.array(sources))

    def solve(self, first: int, last: int) -> Array:
        """The factors of cos kωt and of sin kωt in turn, for k = first … last."""
        k = np.arange(first, last + 1)
        size = self._loads.shape[1]
        pairs = np.empty((len(k), 2, size), float if self._real else complex)
        # A batch takes at most 500 MB, with two complex solutions for each k and load.
        batch_count = max(ceil(32 * len(k) * self._loads.size / 5e8), 1)
        batches = np.array_split(k, batch_count) if len(k) else []
        solve_count = len(k) * (1 if self._real else 2)
        with progress_bar(self.request.progress, "Solving", "terms", solve_count) as advance:
            for batch in batches:
                rows = batch - first
                if self._real:
                    # The term for −k is the conjugate of the term for k.
                    plus = self._resolvents(batch, advance)
                    pairs[rows, 0] = 2 * plus.real
                    pairs[rows, 1] = -2 * plus.imag
                else:
                    plus, minus = np.split(self._resolvents(np.append(batch, -batch), advance), 2)
                    pairs[rows, 0] = plus + minus
                    pairs[rows, 1] = 1j * (plus - minus)
        return pairs.reshape(2 * len(k), size)

    def _resolvents(self, k: Array, advance: Callable[[int], object]) -> Array:
        """(A − ikω)⁻¹ g₁ = −(K + ikωM)⁻¹ M g₁ for each k."""
        pencil = self.powers.system.pencil
        frequency = self.powers.frequency
        shifts = 1j * frequency * k
        try:
            solved = pencil.multishift_solve(shifts, self._loads, self.request.executor, advance)
        except SingularShiftError as error:
            raise wellposedness.on_pole(round(error.shift.imag / frequency)) from None
        if len(self._loads) > 1:
            gains = pencil.norms(solved[:, 1])
            worst = gains.argmax()
            # A mode has a share of about 1/√size in the noise, and by chance a hundredth of that.
            if gains[worst] * np.sqrt(pencil.size) * wellposedness.NEAR_POLE > 0.01:
                self._measure_distance(int(k[worst]), solved[worst, 1:] / gains[worst])
        return solved[:, 0]

    def _measure_distance(self, k: int, mode: Array) -> None:
        """Find the distance of a mode from the pole k, by one step of inverse iteration."""
        pencil = self.powers.system.pencil
        frequency = self.powers.frequency
        gain = norm_of_solution(pencil, 1j * frequency * k, frequency * pencil.mass(mode))
        if 1 / gain < self.distance:
            self.pole = k
            self.distance = 1 / gain
        if self.pole_error > wellposedness.HOPELESS:
            raise wellposedness.on_pole(k)

    @property
    def pole_error(self) -> float:
        """The relative error that rounding in the matrices causes through the nearest pole."""
        spread = self.powers.system.spectral_radius / self.powers.frequency
        return float(EPS * spread / self.distance)


def norm_of_solution(pencil: Pencil, shift: complex, load: Array) -> float:
    """‖(K + σM)⁻¹ load‖ for a block of one row, by a solve that keeps no factor."""
    solved = pencil.multishift_solve(np.array([shift]), load, None, lambda _: None)
    return float(pencil.norms(solved[0])[0])
