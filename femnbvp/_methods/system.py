"""What the methods take and what they return."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .._base.checks import Array
from .._linalg.pencil import Pencil
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial

POWER_STEPS = 20


@dataclass(frozen=True, eq=False)
class PowerSource:
    """Af, A²f, … for the expansion. It raises an `InputError` where the data admit no more."""

    vectors: Iterator[Array]  # once they run out, the matrices make the rest
    symbolic: bool


@dataclass(frozen=True, eq=False)
class System:
    """M u' + K u = s(t) @ loads + s'(t) @ rate_loads, with functional(u) = target."""

    pencil: Pencil
    signal: PiecewisePolynomial
    loads: Array  # (count, size)
    rate_loads: Array  # (count, size): how moving Dirichlet values load through M
    functional: Functional
    target: Array  # (size,)
    # No mode grows or oscillates undamped, and none that stands still escapes the condition.
    dissipative: bool = False
    # A test function to keep in the subspace, so that the balance of heat is exact.
    unit: Array | None = None
    # Makes the matrix (K − Kᴴ)/2, where one process holds it.
    skew_part: Callable[[], Any] | None = None
    # None where powers from the matrices would be too rough for the default to try them.
    powers: PowerSource | None = None

    @property
    def T(self) -> float:
        return self.functional.T

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        parts = [self.signal.coefficients, self.loads, self.rate_loads, self.target]
        return np.result_type(self.pencil.dtype, self.functional.of_constant, *parts)

    @cached_property
    def spectral_radius(self) -> float:
        """An estimate of the largest eigenvalue of M⁻¹K in magnitude."""
        diagonal, row_sums = self.pencil.row_scales()
        return self.pencil.largest(float((row_sums / diagonal).max(initial=0.0)))

    @cached_property
    def fastest_oscillation(self) -> float:
        """How far the numerical range of M⁻¹K reaches from the real axis, by the power method."""
        if self.pencil.hermitian:
            return 0.0
        if self.skew_part is None:
            return self.spectral_radius
        skew, vector, reach = self.skew_part(), self.white_noise(), 1.0
        for _ in range(POWER_STEPS):
            vector = self.pencil.solve_mass((skew @ (vector / reach))[None])[0]
            reach = float(self.pencil.norms(vector[None])[0])
        return 1.2 * reach

    def mean_load(self) -> Array:
        """The right side, averaged over [0, T]."""
        first, last = self.signal(np.array([0.0, self.T]))
        return np.asarray(
            (self.signal.integral() @ self.loads + (last - first) @ self.rate_loads) / self.T
        )

    def mean_drift(self) -> Array:
        """The mean of M u' under a time average, which the equation gives without a solve."""
        mean = self.target / self.functional.of_constant
        return np.asarray(self.mean_load() - self.pencil.stiffness(mean[None])[0])

    def white_noise(self) -> Array:
        """A vector with a share of every mode, the same however the processes divide it."""
        pencil = self.pencil
        generator = np.random.PCG64(0)
        generator.advance(pencil.offset)
        noise = np.random.Generator(generator).uniform(-1, 1, pencil.local_size)
        noise = noise / np.sqrt(pencil.row_scales()[0])
        return np.asarray(noise / pencil.norms(noise[None]))


class TemporalCoefficients(Protocol):
    """Scalar functions of time cⱼ(t)."""

    def values(self, times: Array) -> Array:
        """Shape (len(times), count)."""

    def derivatives(self, times: Array) -> Array:
        """The derivatives, in the same shape."""

    def mean(self) -> Array:
        """The averages over [0, T], of shape (count,)."""


@dataclass(frozen=True, repr=False)
class Info:
    """How a solution was found. What does not apply to its method is None."""

    method: str
    error_estimate: float
    factorizations: int
    solves: int
    n: int | None = None
    terms: int | None = None  # of the expansion, or vectors in the Krylov subspace
    terms_per_time: tuple[int, ...] | None = None
    weight: float | None = None
    misfit: float | None = None
    cycles: int | None = None
    multiplier: float | None = None
    mesh_error: float | None = None

    def __repr__(self) -> str:
        parts = []
        for name, value in vars(self).items():
            if isinstance(value, tuple):
                parts.append(f"{name}={min(value)} to {max(value)}")
            elif value is not None:
                parts.append(
                    f"{name}={value:.2g}" if isinstance(value, float) else f"{name}={value}"
                )
        return f"Info({', '.join(parts)})"


@dataclass(frozen=True, eq=False)
class Trajectory:
    """u(t) = Σ cⱼ(t) wⱼ: the result of every method."""

    vectors: Array  # (count, size)
    coefficients: TemporalCoefficients
    info: Info
    # Given these vectors and a number of terms, an expansion makes its longer self.
    extend: Callable[[Array, int], Trajectory] | None = None
    # How many times a relative error in the forcing is magnified in u.
    sensitivity: float = 1.0


@dataclass(frozen=True)
class Request:
    """The user's wishes for one solve."""

    tol: float
    executor: Any = None
    progress: bool | None = None
