"""The rational terms of the expansion: one shifted boundary value problem for each k."""

from collections.abc import Callable

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.progress import progress_bar
from ..._linalg.pencil import SingularShiftError
from .. import wellposedness
from ..system import Request
from .powers import Powers

BATCH_BYTES = 5e8  # a choice: the memory for the solutions of one batch


class Resolvents:
    """Solves for the terms, and measures the distance from the poles."""

    def __init__(self, powers: Powers, request: Request) -> None:
        self.powers, self.request = powers, request
        system = powers.system
        self.real = np.result_type(system.dtype, *powers.vectors).kind != "c"
        sources = [powers.vectors[1]]
        if not (system.pencil.hermitian or system.dissipative):
            # The data may miss a mode near a pole; noise cannot.
            sources.append(system.white_noise())
        self.loads = -powers.frequency * system.pencil.mass(np.array(sources))
        self.pole, self.distance = 0, np.inf  # the nearest so far, in units of ω

    def solve(self, first: int, last: int) -> Array:
        """The factors of cos kωt and of sin kωt in turn, for k = first … last."""
        k = np.arange(first, last + 1)
        size = self.loads.shape[1]
        pairs = np.empty((len(k), 2, size), float if self.real else complex)
        batches = int(np.ceil(32 * len(k) * self.loads.size / BATCH_BYTES))
        total = len(k) * (1 if self.real else 2)
        with progress_bar(self.request.progress, "Solving", "terms", total) as advance:
            for batch in np.array_split(k, max(batches, 1)) if len(k) else ():
                if self.real:
                    plus = self._resolvents(batch, advance)
                    cosine, sine = 2 * plus.real, -2 * plus.imag
                else:
                    plus, minus = np.split(self._resolvents(np.append(batch, -batch), advance), 2)
                    cosine, sine = plus + minus, 1j * (plus - minus)
                pairs[batch - first, 0], pairs[batch - first, 1] = cosine, sine
        return pairs.reshape(2 * len(k), size)

    def _resolvents(self, k: Array, advance: Callable[[int], object]) -> Array:
        """(A − ikω)⁻¹ g₁ = −(K + ikωM)⁻¹ M g₁."""
        system, frequency = self.powers.system, self.powers.frequency
        pencil = system.pencil
        try:
            solved = pencil.multishift_solve(
                1j * frequency * k, self.loads, self.request.executor, advance
            )
        except SingularShiftError as error:
            raise wellposedness.on_pole(round(error.shift.imag / frequency)) from None
        if len(self.loads) > 1:
            gains = pencil.norms(solved[:, 1])
            if gains.max() * np.sqrt(pencil.size) * wellposedness.NEAR_POLE > 0.01:
                self._measure(int(k[gains.argmax()]), solved[gains.argmax(), 1:] / gains.max())
        return solved[:, 0]

    def _measure(self, k: int, mode: Array) -> None:
        """One step of inverse iteration gives the distance from the pole."""
        pencil, frequency = self.powers.system.pencil, self.powers.frequency
        shift = np.array([1j * frequency * k])
        image = pencil.multishift_solve(shift, frequency * pencil.mass(mode), None, lambda _: None)[
            0
        ]
        distance = float(1 / pencil.norms(image)[0])
        if distance < self.distance:
            self.pole, self.distance = k, distance
        if self.pole_error > wellposedness.HOPELESS:
            raise wellposedness.on_pole(k)

    @property
    def pole_error(self) -> float:
        """The relative error that rounding in the matrices causes through the nearest pole."""
        spread = self.powers.system.spectral_radius / self.powers.frequency
        return float(EPS * spread / self.distance)
