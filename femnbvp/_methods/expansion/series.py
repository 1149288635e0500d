"""The Bernoulli/rational expansion of Boito, Eidelman and Gemignani, collected by powers.

With ω = 2π/T and gⱼ = Aʲf, the solution of u' = Au with the time average f is approximated by

    u(t) = f + Σ_{0<|k|≤ℓ} exp(ikωt) (A − ikω)⁻¹ g₁ + Σ_{j=1}^{2n+1} βⱼ(t) gⱼ,
    βⱼ(t) = Tʲ Bⱼ(t/T)/j! + Σ_{0<|k|≤ℓ} exp(ikωt)/(ikω)ʲ = −Σ_{|k|>ℓ} exp(ikωt)/(ikω)ʲ.

The code measures time in units of 1/ω, so its powers are gⱼ/ωʲ and its time is θ = ωt.
"""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from ..._base.checks import Array

# The trapezoidal rule in log x with this step is exact to rounding for the integral in `beta`, as
# tests/methods/test_expansion.py checks. Beyond these nodes the integrand is below rounding.
STEP = 0.15
NODES = np.exp(np.arange(-38, 4.8, STEP))


def beta(theta: Array, terms: int, highest: int) -> Array:
    """βⱼ(θ) for j = 0 … highest, where β₀ = β₁'. θ lies in [−π, π], and −0.0 stands for t = T.

    From j = 2 on, β is a tiny difference of large numbers. It is taken from the tail instead:
    Σ_{k≥a} exp(ikθ)/kʲ = exp(iaθ)/(aʲ Γ(j)) ∫ xʲ⁻¹ exp(−x)/(1 − exp(iθ − x/a)) dx.
    """
    theta = theta[:, None]
    k = np.arange(1, terms + 1)
    dirichlet_kernel = (
        (2 * terms + 1) * np.sinc((terms + 0.5) * theta / np.pi) / np.sinc(theta / (2 * np.pi))
    )
    sawtooth = theta - np.copysign(np.pi, theta) + np.sin(k * theta) @ (2 / k[:, None])

    a = terms + 1
    j = np.arange(2, highest + 1)
    # Written with expm1, the denominator does not cancel for small θ and x.
    kernel = -1 / (np.expm1(1j * theta) + np.exp(1j * theta) * np.expm1(-NODES / a))
    log_weights = j * np.log(NODES[:, None] / a) - NODES[:, None] - [lgamma(i) for i in j]
    tails = np.exp(1j * a * theta) * (kernel @ (STEP * np.exp(log_weights)))
    return np.hstack([dirichlet_kernel, sawtooth, -2 * (tails * (-1j) ** (j % 4)).real])


def error_bound(next_power: float, n: int, terms: int, resolvent: float) -> float:
    """The remainder at any t, from ‖g₂ₙ₊₂‖ and a constant C with ‖(A − ikω)⁻¹‖ ≤ C/(|k|ω)."""
    return 2 * resolvent * next_power / ((2 * n + 1) * float(terms) ** (2 * n + 1))


@dataclass(frozen=True)
class SeriesCoefficients:
    """The factors of f, of g₁ … g₂ₙ₊₁, and of a pair of vectors for each k: its cosine and sine."""

    T: float
    n: int
    terms: int

    @property
    def knots(self) -> Array:
        return np.array([0.0, self.T])

    @property
    def degree(self) -> None:
        return None

    def angles(self, times: Array) -> Array:
        """θ = ωt in [−π, π]. Late times count back from T, which keeps their accuracy."""
        return 2 * np.pi / self.T * np.where(times > self.T / 2, -(self.T - times), times)

    def values(self, times: Array) -> Array:
        theta = self.angles(times)
        k = np.arange(1, self.terms + 1)
        waves = np.exp(1j * theta[:, None] * k).view(float)
        powers = beta(theta, self.terms, 2 * self.n + 1)[:, 1:]
        return np.hstack([np.ones((len(times), 1)), powers, waves])

    def derivatives(self, times: Array) -> Array:
        theta = self.angles(times)
        k = np.arange(1, self.terms + 1)
        waves = (1j * k * np.exp(1j * theta[:, None] * k)).view(float)
        powers = beta(theta, self.terms, 2 * self.n + 1)[:, :-1]
        by_angle = np.hstack([np.zeros((len(times), 1)), powers, waves])
        return 2 * np.pi / self.T * by_angle

    def mean(self) -> Array:
        return np.eye(1, 2 * self.n + 2 + 2 * self.terms).ravel()
