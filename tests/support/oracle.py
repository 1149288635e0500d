"""Exact solutions of M u' + K u = loads, mode by mode in extended precision.

Nothing here shares code or method with the package: each mode is solved in closed form.
"""

from dataclasses import dataclass, field

import mpmath
import numpy as np
from scipy import linalg, sparse

mp = mpmath.mp.clone()
mp.dps = 200  # the eigenvectors of strong convection span well over 100 orders of magnitude


def exact(array):
    """An array of mpmath numbers."""
    return np.vectorize(mp.mpmathify, otypes=[object])(np.asarray(array))


@dataclass
class Modes:
    """u = vectors @ y turns M u' + K u = b into y' = rates · y + dual @ b."""

    mass: np.ndarray
    rates: np.ndarray
    vectors: np.ndarray
    dual: np.ndarray  # (M vectors)⁻¹

    @classmethod
    def of_small(cls, mass, stiffness):
        """For up to some twenty unknowns."""
        inverse = mp.matrix(mass.tolist()) ** -1
        rates, vectors = mp.eig(-inverse * mp.matrix(stiffness.tolist()))
        parts = rates, vectors.tolist(), (vectors**-1 * inverse).tolist()
        return cls(mass, *(np.array(part, object) for part in parts))

    @classmethod
    def of_symmetric(cls, mass, stiffness):
        """LAPACK's eigenvectors, corrected in long double so that slow modes are accurate."""
        vectors = linalg.eigh(stiffness, mass)[1].astype(np.longdouble)
        for _ in range(4):
            m, k = vectors.T @ (mass @ vectors), vectors.T @ (stiffness @ vectors)
            values = np.diag(k) / np.diag(m)
            gaps = values - values[:, None]
            apart = np.abs(gaps) > 1e-7 * np.abs(values)
            overlap = np.eye(len(m)) - m
            vectors += vectors @ np.where(
                apart, (k - values * m) / np.where(apart, gaps, 1), overlap / 2
            )
        return cls(
            mass, exact(-values.astype(float)), vectors.astype(float), vectors.T.astype(float)
        )

    def norms(self, rows):
        scale = np.abs(rows).max() or 1.0
        rows = rows / scale
        return scale * np.sqrt(np.abs(np.sum(rows.conj() * (rows @ self.mass.T), axis=1)))

    def error(self, found, expected):
        """The measure that `tol` bounds."""
        return self.norms(found - expected).max() / (self.norms(expected).max() or 1.0)


def _integral(rate, power, length):
    """∫ τ^power exp(rate τ) dτ from 0 to length, for power 0 or 1."""
    if not rate:
        return length ** (power + 1) / (power + 1)
    plain = mp.expm1(rate * length) / rate
    return (length * mp.exp(rate * length) - plain) / rate if power else plain


@dataclass
class Wave:
    """s(t) = (a + b τ) exp(μ τ) summed over terms (a, b, μ), with τ = t − start on each piece."""

    knots: list
    pieces: list

    @classmethod
    def constant(cls, T):
        return cls([0.0, T], [[(1, 0, 0)]])

    @classmethod
    def cosine(cls, T, frequency, phase=0.0):
        terms = [(mp.expj(s * phase) / 2, 0, mp.mpc(0, s * frequency)) for s in (1, -1)]
        return cls([0.0, T], [terms])

    @classmethod
    def series(cls, times, values, kind):
        t, v = exact(times), exact(values)
        slopes = np.diff(v) / np.diff(t) * int(kind == "linear")
        return cls(list(times), [[(a, b, 0)] for a, b in zip(v, slopes, strict=False)])

    def __call__(self, t):
        index = min(np.searchsorted(self.knots, t, side="right"), len(self.pieces)) - 1
        tau = mp.mpf(t) - self.knots[index]
        return sum((a + b * tau) * mp.exp(mu * tau) for a, b, mu in self.pieces[index])

    def response(self, rate):
        """The solution of y' = rate y + s with y(0) = 0."""
        pieces, state = [], 0
        for start, end, terms in zip(self.knots, self.knots[1:], self.pieces, strict=False):
            forced = [
                ((a - b / (mu - rate)) / (mu - rate), b / (mu - rate), mu) for a, b, mu in terms
            ]
            pieces.append([*forced, (state - sum(a for a, _, _ in forced), 0, rate)])
            state = Wave([start, end], pieces[-1:])(end)
        return Wave(self.knots, pieces)

    def integral(self, decay=0):
        """∫ exp(decay t) s dt."""
        total = 0
        for start, end, terms in zip(self.knots, self.knots[1:], self.pieces, strict=False):
            length = mp.mpf(end) - start
            for a, b, mu in terms:
                part = a * _integral(mu + decay, 0, length) + b * _integral(mu + decay, 1, length)
                total += mp.exp(decay * mp.mpf(start)) * part
        return total


@dataclass
class Rule:
    """Σ at[t] u(t) + ∫ weight exp(decay t) u dt = target."""

    target: np.ndarray
    at: dict = field(default_factory=dict)
    weight: float = 0.0
    decay: float = 0.0
    periodic: bool = False

    def __call__(self, wave):
        value = sum(factor * wave(t) for t, factor in self.at.items())
        return value + (self.weight * wave.integral(self.decay) if self.weight else 0)


def trajectory(modes, rule, T, times, forcing=()):
    """u at the times. `forcing` lists (wave, load) or (wave, load, load that goes with s')."""
    target = modes.dual @ (
        modes.mass.astype(modes.dual.dtype) @ rule.target.astype(modes.dual.dtype)
    )
    inputs = [
        (wave, modes.dual @ load, modes.dual @ sum(rest, 0 * load)) for wave, load, *rest in forcing
    ]
    histories = []
    for i, rate in enumerate(modes.rates):
        rate = rate if abs(rate * T) > 1e-25 else mp.mpf(1e-25) / T  # the closed forms divide by it
        # Growth cancels against the forced part, at the cost of this many digits.
        with mp.workdps(120 + int(min(max(mp.re(rate) * T, 0), 2000))):
            parts = [(wave.response(rate), b[i] + rate * d[i]) for wave, b, d in inputs]
            direct = [(wave, mp.mpmathify(d[i])) for wave, _, d in inputs if d[i]]
            known = sum(c * rule(wave) for wave, c in parts + ([] if rule.periodic else direct))
            free = Wave([0.0, T], [[(1, 0, rate)]])
            parts += [*direct, (free, (mp.mpmathify(target[i]) - known) / rule(free))]
            wrapped = [0.0 if rule.periodic and t == T else t for t in times]
            histories.append([sum(c * wave(t) for wave, c in parts) for t in wrapped])
    histories = np.array(histories, object)
    if modes.vectors.dtype != object or np.linalg.cond(modes.vectors.astype(complex)) < 100:
        return (modes.vectors.astype(complex) @ histories.astype(complex)).T
    return (modes.vectors @ histories).T.astype(complex)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def hard_times(T):
    """Times close to both ends, and some between."""
    return T * np.array(
        [0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 0.013, 0.11, 0.37, 0.71, 0.99, 1 - 1e-7, 1]
    )
