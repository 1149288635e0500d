"""Where to put the shifts σ of K + σM.

Mirrored Ritz values are the adaptive shifts of Druskin and Simoncini (Systems Control Lett. 60,
2011).
"""

from math import ceil, log

import numpy as np
from scipy import linalg

from ..._base.checks import Array
from ..characteristic import poles_near
from ..reduced.ode import ReducedSystem
from ..reduced.rounding import peak
from ..system import System

# All tuned, and held by benchmarks/survey.py and by the counts that benchmarks/run.py prints.
LOWEST = 31.3  # times 1/T; not round, so that it is no eigenvalue of a textbook matrix
LOWEST_PERIODIC = 7.3  # lower, since slow modes then have time to build up
HIGHEST = 1 / 8  # times the spectral radius
OUTSIDE = 3.1  # likewise, for a spectrum that may lie anywhere
WIDEST_RATIO = 450.0
# Where a factorization takes this long, sparing one is worth the ten more vectors of a wider gap.
COSTLY_SECONDS, WIDEST_COSTLY_RATIO = 1.0, 5000.0
# The top may fall this far short where that saves a factorization, by whether the data are rough:
# their mean rate is above ROUGH times the spectral radius.
SHORTFALL = {True: 2.5, False: 8.0}
ROUGH = 0.03
NEAR_ENOUGH = 3.0  # a shift within this factor of the wanted one serves, if it has its factor
MOST_HARMONICS = 3
POLES_AT_ONCE = 2
NEGLIGIBLE = 1e-3
EXTRA_SECONDS = 10.0  # what the shifts that stalls add may cost, beyond the first few
EXTRA_SHIFTS = 3, 200


class Shifts:
    """Log-spaced real shifts, and those that a stall calls for."""

    def __init__(self, system: System, data_rate: float, tol: float) -> None:
        self._system = system
        self.smooth = data_rate <= ROUGH * system.spectral_radius
        self.harmonics = _harmonics(system, tol)
        self.log_spaced = self.harmonics or _log_spaced(system, self.smooth)
        # Poles of the solution are the paper's own shifts. One solve at each removes its term.
        self.poles: list[complex] = []
        self._mirror: list[complex] = []
        self._tried: list[complex] = []

    @property
    def lasting(self) -> list[complex]:
        """The shifts that are solved with again and again."""
        return self.log_spaced + self._mirror

    def step_aside(self, singular: complex) -> complex:
        """Move a shift that has hit an eigenvalue."""
        moved = singular + 0.07 * max(abs(singular.real), 1 / self._system.T)
        for shifts in (self.log_spaced, self._mirror):
            shifts[:] = [moved if shift == singular else shift for shift in shifts]
        return moved

    def adapt(self, reduced: ReducedSystem, newest: int) -> None:
        """Go to the poles and mirrored Ritz value that the `newest` vectors respond to most."""
        T, response = self._system.T, _Response(reduced, newest)
        known = self.log_spaced + self._tried
        free = self._system.pencil.factored
        affordable = EXTRA_SECONDS / self._system.pencil.factorization_seconds()
        room = int(np.clip(affordable, *EXTRA_SHIFTS)) - len(self._tried)

        def placed(shift: complex, reach: float) -> complex:
            """A shift whose factor is there already, if one is within reach."""
            if abs(shift.imag) <= 1e-6 * abs(shift):
                shift = float(shift.real)
            elif not np.iscomplexobj(reduced.matrix):
                shift = complex(shift.real, abs(shift.imag))
            nearest = min(known + free, key=lambda other: abs(other - shift))
            return nearest if abs(nearest - shift) < reach else shift

        # The line that parts the modes which run forward in time from those which run back.
        parting = 0.0 if reduced.functional.latest else max(response.rates.real.max(), 0.0)
        mirror = max(2 * parting - response.rates.conj() + 0.3 / T, key=response)
        mirror = placed(mirror, max(0.25 / T, 0.8 * abs(mirror.real - parting)))
        poles = [placed(pole, 1e-6 / T) for pole in poles_near(reduced.functional, response.rates)]
        ranked = sorted(dict.fromkeys(poles), key=response, reverse=True)[:POLES_AT_ONCE]
        poles = [pole for pole in ranked if response(pole) > NEGLIGIBLE * response(mirror)]
        # With a Hermitian K only poles cause a stall, so take nothing else while they help.
        mirrors = (
            [] if mirror in self.log_spaced + poles or (poles and reduced.hermitian) else [mirror]
        )
        self._tried += [shift for shift in poles + mirrors if shift not in known][: max(room, 0)]
        self.poles = [pole for pole in poles if pole in self._tried]
        self._mirror = [shift for shift in mirrors if shift in self._tried]


def _harmonics(system: System, tol: float) -> list[complex]:
    """The shifts ikω of a periodic forcing with few harmonics, which give the solution at once."""
    signal, T = system.signal, system.T
    if not (system.functional.periodic and not signal.steady and system.dtype.kind == "f"):
        return []
    spectrum = np.fft.rfft(signal(np.arange(256) * T / 256), axis=0) / 128
    floor = max(1e-11, tol / 1000) * signal.peaks
    k = np.flatnonzero((np.abs(spectrum[1:]) > floor).any(axis=1)) + 1
    if not 0 < len(k) <= MOST_HARMONICS:
        return []
    times = (signal.knots[:-1] + np.outer([0, 0.3, 0.7, 0.99], signal.widths)).ravel()
    waves = np.exp(2j * np.pi / T * np.outer(times, k)) @ spectrum[k] + spectrum[0] / 2
    rest = signal(times) - waves.real
    if (np.abs(rest) > 10 * floor).any():
        return []
    return [2j * np.pi / T * j for j in k.tolist()]


def _log_spaced(system: System, smooth: bool) -> list[complex]:
    """Real shifts that cover every time scale, so that none can stall unseen."""
    tame = system.pencil.hermitian or system.dissipative
    low = (LOWEST_PERIODIC if system.functional.periodic else LOWEST) / system.T
    high = (HIGHEST if tame else OUTSIDE) * system.spectral_radius
    rough = not (tame and smooth)
    kept = sorted(shift.real for shift in system.pencil.factored if shift.real > 0 == shift.imag)
    costly = system.pencil.hermitian and system.pencil.factorization_seconds() > COSTLY_SECONDS
    widest = WIDEST_COSTLY_RATIO if costly else WIDEST_RATIO
    choices = [_spaced(low, high, SHORTFALL[kind], widest, tame) for kind in (rough, not rough)]
    # New data for the same equation should cost no new factorization.
    for wanted in choices if kept else ():
        distances = np.abs(np.log(np.divide.outer(wanted, kept)))
        if distances.min(axis=1).max() < log(NEAR_ENOUGH):
            return [kept[i] for i in np.unique(distances.argmin(axis=1))]
    return choices[0]


def _spaced(low: float, high: float, shortfall: float, widest: float, tame: bool) -> list[complex]:
    if high <= shortfall * low:
        return [low if tame else max(low, high)]
    gaps = ceil(log(high / shortfall / low) / log(widest))
    least = (high / shortfall / low) ** (1 / gaps)
    ratio = min((high / low) ** (1 / gaps), max(least, WIDEST_RATIO))
    return [low * ratio**i for i in range(gaps + 1)]


class _Response:
    """How much of (H + σ)⁻¹ data lies in the newest vectors, which marks it as unsettled."""

    def __init__(self, reduced: ReducedSystem, newest: int) -> None:
        self._T = T = reduced.functional.T
        self._form, basis = linalg.schur(reduced.matrix, output="complex")
        forcing = reduced.loads * reduced.signal.peaks[:, None]
        data = np.vstack([reduced.target / reduced.functional.size, T * forcing])
        self._data, self._newest = basis.conj().T @ data.T / (peak(data) or 1.0), basis[-newest:]
        self.rates: Array = -np.diag(self._form)

    def __call__(self, shift: complex) -> float:
        np.fill_diagonal(self._form, shift - self.rates)
        if not self._form.diagonal().all():
            return np.inf
        solved = linalg.solve_triangular(self._form, self._data, check_finite=False)
        return float(np.linalg.norm(self._newest @ solved) * max(abs(shift.real), 1 / self._T))
