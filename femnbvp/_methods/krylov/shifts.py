"""Where to put the shifts σ of K + σM.

Mirrored Ritz values are the adaptive shifts of Druskin and Simoncini (Systems Control Lett. 60,
2011). The positions and gaps are tuned on benchmarks/surveys/linear.py, and on the counts of
factorizations and solves that benchmarks/speed/comparisons.py prints.
"""

from math import ceil, log

import numpy as np
from scipy import linalg

from ..._base.checks import Array
from ..._numerics.norms import largest_norm
from ..reduced.ode import ReducedSystem
from ..system import System
from ..wellposedness import poles_near

# Neighbouring real shifts are at most this factor apart.
WIDEST_RATIO = 450.0
# Where a factorization takes this long, sparing one is worth the ten more vectors of a wider gap.
COSTLY_SECONDS = 1.0
# A shift that is factorized already serves in place of any within this factor of it.
NEAR_ENOUGH = 3.0


class Shifts:
    """Log-spaced real shifts, and the further ones that a stall calls for.

    `data_rate` is the mean rate at which the data decay, which tells smooth data from rough.
    """

    def __init__(self, system: System, data_rate: float, tol: float) -> None:
        self._system = system
        self.smooth = data_rate <= 0.03 * system.spectral_radius
        self.harmonics = _harmonics(system, tol)
        self.log_spaced = self.harmonics or _log_spaced(system, self.smooth)
        self._poles: list[complex] = []
        self._mirror: list[complex] = []
        self._added: list[complex] = []  # Every shift that a stall has brought in.

    @property
    def lasting(self) -> list[complex]:
        """The shifts that are solved with again and again."""
        return self.log_spaced + self._mirror

    def take_poles(self) -> list[complex]:
        """The poles of the solution to solve at now. One solve removes the term of each."""
        poles = self._poles
        self._poles = []
        return poles

    def step_aside(self, singular: complex) -> complex:
        """Move a shift that has hit an eigenvalue, and return its new value."""
        moved = singular + 0.07 * max(abs(singular.real), 1 / self._system.T)
        for shifts in (self.log_spaced, self._mirror):
            shifts[:] = [moved if shift == singular else shift for shift in shifts]
        return moved

    def adapt(self, reduced: ReducedSystem, newest: int) -> None:
        """Go to the poles and the mirrored Ritz value that the `newest` vectors respond to most."""
        T = self._system.T
        response = _Response(reduced, newest)
        known = self.log_spaced + self._added
        factorized = known + self._system.pencil.factored
        real_problem = not np.iscomplexobj(reduced.matrix)

        def snapped(shift: complex, reach: float) -> complex:
            """The shift, or one within reach of it that needs no new factorization."""
            if abs(shift.imag) <= 1e-6 * abs(shift):
                shift = float(shift.real)
            elif real_problem:
                shift = complex(shift.real, abs(shift.imag))
            nearest = min(factorized, key=lambda other: abs(other - shift))
            return nearest if abs(nearest - shift) < reach else shift

        # The mirror is the line that parts the modes which run forward in time from the others.
        line = 0.0 if reduced.functional.latest else max(response.rates.real.max(), 0.0)
        mirror = max(2 * line - response.rates.conj() + 0.3 / T, key=response)
        mirror = snapped(mirror, reach=max(0.25 / T, 0.8 * abs(mirror.real - line)))

        nearby = [
            snapped(pole, 1e-6 / T) for pole in poles_near(reduced.functional, response.rates)
        ]
        strongest = sorted(dict.fromkeys(nearby), key=response, reverse=True)[:2]
        poles = [pole for pole in strongest if response(pole) > 1e-3 * response(mirror)]

        # With a Hermitian K only poles cause a stall, so nothing else is taken while they help.
        needless = mirror in self.log_spaced + poles or (poles and reduced.hermitian)
        mirrors = [] if needless else [mirror]
        self._added += [shift for shift in poles + mirrors if shift not in known][: self._room()]
        self._poles = [pole for pole in poles if pole in self._added]
        self._mirror = [shift for shift in mirrors if shift in self._added]

    def _room(self) -> int:
        """How many more shifts stalls may add: ten seconds' worth in all, and from 3 to 200."""
        affordable = 10 / self._system.pencil.factorization_seconds()
        return max(int(np.clip(affordable, 3, 200)) - len(self._added), 0)


def _harmonics(system: System, tol: float) -> list[complex]:
    """The shifts ikω of a periodic load of at most three harmonics, which give u at once."""
    signal = system.signal
    T = system.T
    if not system.functional.periodic or signal.steady or system.dtype.kind != "f":
        return []
    samples = 256
    amplitudes = np.fft.rfft(signal(np.arange(samples) * T / samples), axis=0) / (samples // 2)
    negligible = max(1e-11, tol / 1000) * signal.peaks
    k = np.flatnonzero((np.abs(amplitudes[1:]) > negligible).any(axis=1)) + 1
    if not 0 < len(k) <= 3:
        return []
    # Evenly spaced samples can miss a short pulse or alias a fast wave, so check on every piece.
    times = (signal.knots[:-1] + np.outer([0, 0.3, 0.7, 0.99], signal.widths)).ravel()
    waves = np.exp(2j * np.pi / T * np.outer(times, k)) @ amplitudes[k] + amplitudes[0] / 2
    if (np.abs(signal(times) - waves.real) > 10 * negligible).any():
        return []
    return [2j * np.pi / T * harmonic for harmonic in k.tolist()]


def _log_spaced(system: System, smooth: bool) -> list[complex]:
    """Real shifts that cover every time scale, so that none can stall unseen."""
    pencil = system.pencil
    # The lowest shift is not round, so that it is no eigenvalue of a textbook matrix. It is lower
    # for a periodic state, in which slow modes have time to build up.
    low = (7.3 if system.functional.periodic else 31.3) / system.T
    # A spectrum that may lie anywhere in the plane needs a shift beyond all of it.
    tame = pencil.hermitian or system.dissipative
    high = (1 / 8 if tame else 3.1) * system.spectral_radius
    costly = pencil.hermitian and pencil.factorization_seconds() > COSTLY_SECONDS
    widest = 5000.0 if costly else WIDEST_RATIO
    # The highest shift may fall short where that saves a factorization, the more for smooth data.
    shortfalls = (8.0, 2.5) if tame and smooth else (2.5, 8.0)
    preferred, alternative = (_spaced(low, high, each, widest, tame) for each in shortfalls)

    # New data for the same equation should cost no new factorization.
    kept = sorted(shift.real for shift in pencil.factored if shift.real > 0 and shift.imag == 0)
    if kept:
        for wanted in (preferred, alternative):
            distances = np.abs(np.log(np.divide.outer(wanted, kept)))
            if distances.min(axis=1).max() < log(NEAR_ENOUGH):
                return [kept[i] for i in np.unique(distances.argmin(axis=1))]
    return preferred


def _spaced(low: float, high: float, shortfall: float, widest: float, tame: bool) -> list[complex]:
    """The fewest shifts from `low` to high / `shortfall` or more, at most `widest` apart."""
    if high <= shortfall * low:
        return [low if tame else max(low, high)]
    least_span = high / shortfall / low
    gaps = ceil(log(least_span) / log(widest))
    least_ratio = least_span ** (1 / gaps)
    full_ratio = (high / low) ** (1 / gaps)
    ratio = min(full_ratio, max(least_ratio, WIDEST_RATIO))
    return [low * ratio**i for i in range(gaps + 1)]


class _Response:
    """How much of (H + σ)⁻¹ data lies in the newest vectors, as a function of σ.

    A large share shows that the subspace has not yet settled for that shift. `rates` are the Ritz
    values of A = −M⁻¹K.
    """

    def __init__(self, reduced: ReducedSystem, newest: int) -> None:
        self._T = reduced.functional.T
        self._triangle, basis = linalg.schur(reduced.matrix, output="complex")
        self.rates: Array = -np.diag(self._triangle)
        forcing = reduced.loads * reduced.signal.peaks[:, None]
        data = np.vstack([reduced.target / reduced.functional.size, self._T * forcing])
        self._data = basis.conj().T @ data.T / (largest_norm(data) or 1.0)
        self._newest_rows = basis[-newest:]

    def __call__(self, shift: complex) -> float:
        np.fill_diagonal(self._triangle, shift - self.rates)
        if not self._triangle.diagonal().all():
            return np.inf
        solved = linalg.solve_triangular(self._triangle, self._data, check_finite=False)
        rate = max(abs(shift.real), 1 / self._T)
        return float(np.linalg.norm(self._newest_rows @ solved) * rate)
