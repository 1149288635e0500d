"""What the methods take and what they return."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.checks import EPS, Array
from .._linalg.pencil import Pencil
from .._numerics.sequences import fixed_noise
from .._time.functional import Functional
from .._time.piecewise import PiecewisePolynomial

# The relative accuracy to ask of a solve that should be exact. An iterative back end reaches it.
FULL_ACCURACY = 1e-13


class ConstantOne(NamedTuple):
    """The function 1, the weights that take the mean of a vector, and the norm of that function."""

    vector: Array
    weights: Array
    norm: float


@dataclass(frozen=True, eq=False)
class PowerSource:
    """Af, A²f, … for the expansion. It raises an `InputError` where the data admit no more."""

    vectors: Iterator[Array]  # Once these run out, the matrices make the rest.
    symbolic: bool


class Balance(Protocol):
    """A more accurate `System.steady_residual`, for the system that has these very `loads`."""

    @property
    def loads(self) -> Array: ...

    def residual(self, inputs: Array, level: complex, rest: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True, eq=False)
class Level:
    """What fixes a periodic state that has a free mode: weights @ (average of u) = mean."""

    weights: Array
    mean: complex


@dataclass(frozen=True, eq=False)
class System:
    """M u' + K u = s(t) @ loads + s'(t) @ rate_loads, with functional(u) = target.

    The components of the signal s are called the inputs.
    """

    pencil: Pencil
    signal: PiecewisePolynomial
    loads: Array  # The shape is (inputs, size).
    rate_loads: Array  # Moving Dirichlet values load through M. The shape is that of `loads`.
    functional: Functional
    target: Array
    # No mode grows or oscillates undamped, and none that stands still escapes the condition.
    dissipative: bool = False
    # The function 1. With it among the test functions, the balance of heat is exact.
    unit: Array | None = None
    # A function that makes the matrix (K − Kᴴ)/2, where one process holds all of K.
    skew_part: Callable[[], Any] | None = None
    # None means that powers from the matrices would be too rough for the default to try them.
    powers: PowerSource | None = None
    balance: Balance | None = None
    # No unforced solution grows in norm by more than a factor of about e over [0, T].
    contractive: bool = False
    # The unknowns of each field, if there are several. The tolerance holds for each.
    fields: Sequence[Array] | None = None
    # What M u gains at t = 0 as the Dirichlet values replace those of an initial value, where M
    # stores a quantity that the unknowns of the target do not fix by themselves.
    impulse: Array | None = None
    # The loads are made from a solution for the same matrices, as those of a derivative are.
    from_solution: bool = False

    @property
    def T(self) -> float:
        return self.functional.T

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of the solution's entries."""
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
        skew = self.skew_part()
        vector = self.white_noise()
        reach = 1.0
        # Twenty steps approach the reach from below, to within the factor that is added after.
        for _ in range(20):
            vector = self.pencil.solve_mass((skew @ (vector / reach))[None])[0]
            reach = float(self.pencil.norms(vector[None])[0])
        return 1.2 * reach

    @cached_property
    def constant(self) -> ConstantOne:
        """What a change of the zero of the scale adds to u."""
        vector = np.ones(self.pencil.local_size) if self.unit is None else self.unit
        weighted = self.pencil.inner_product(vector[None])
        square = float(self.pencil.inner(vector[None], weighted)[0, 0].real) or 1.0
        return ConstantOne(vector, weighted[0] / square, square**0.5)

    @cached_property
    def strengths(self) -> Array:
        """A rough size of the load of each input, and zero for one that does nothing."""
        sums = np.abs(self.loads).sum(axis=1) + np.abs(self.rate_loads).sum(axis=1) / self.T
        return self.pencil.total(sums) * (self.signal.peaks > 0)

    @cached_property
    def rate_strengths(self) -> Array:
        """A rough size of each of the `rate_loads`."""
        return self.pencil.total(np.abs(self.rate_loads).sum(axis=1))

    def norm(self, vector: Array) -> float:
        """The norm in the pencil's inner product, without overflow or underflow."""
        largest = self.pencil.largest(float(np.abs(vector).max(initial=0.0)))
        if not 0 < largest < np.inf:
            return largest if largest == 0 else np.inf
        return largest * float(self.pencil.norms(vector[None] / largest)[0])

    def split_constant(self, vector: Array) -> tuple[complex, Array]:
        """The constant nearest to a vector, and the rest of the vector."""
        one, weights, _ = self.constant
        level = self.pencil.inner(weights[None], vector[None])[0, 0]
        # A second pass leaves exactly nothing of a vector that is constant.
        level += self.pencil.inner(weights[None], (vector - level * one)[None])[0, 0]
        return level, vector - level * one

    def mean_load(self) -> Array:
        """The right side, averaged over [0, T]."""
        return (self.signal.integral() @ self.loads + self._integral_of_rate_loads()) / self.T

    def _integral_of_rate_loads(self) -> Array:
        first, last = self.signal(np.array([0.0, self.T]))
        return (last - first) @ self.rate_loads

    def steady_residual(self, inputs: Array, level: complex, rest: Array) -> tuple[Array, Array]:
        """The vector inputs @ loads − K (level · 1 + rest), and the rounding in each entry."""
        if self.balance and self.balance.loads is self.loads:
            return self.balance.residual(inputs, level, rest)
        state = level * self.constant.vector + rest
        _, row_sizes = self.pencil.row_scales()
        rounding = (self.signal.mean_rounding * np.abs(inputs)) @ np.abs(self.loads)
        rounding += EPS * row_sizes * np.abs(state)
        return inputs @ self.loads - self.pencil.stiffness(state[None])[0], rounding / 2

    @cached_property
    def mean_residual(self) -> tuple[Array, Array]:
        """The `steady_residual` of the means of u and s, if the condition is a weighted mean."""
        total_weight = self.functional.of_constant
        load, rounding = self.steady_residual(self.functional(self.signal), 0.0, self.target)
        return load / total_weight, rounding / abs(total_weight)

    def mean_drift(self) -> Array:
        """The mean of M u' under a time average, which the equation gives without a solve."""
        residual, _ = self.mean_residual
        return residual + self._integral_of_rate_loads() / self.T

    def white_noise(self) -> Array:
        """A vector of norm 1 with a share of every mode, however the processes divide it."""
        pencil = self.pencil
        mass_diagonal, _ = pencil.row_scales()
        noise = fixed_noise(pencil.local_size, pencil.offset) / np.sqrt(mass_diagonal)
        return noise / pencil.norms(noise[None])


class TemporalCoefficients(Protocol):
    """Scalar functions of time cⱼ(t). A `PiecewisePolynomial` is the simplest kind."""

    @property
    def knots(self) -> Array:
        """The times between which the functions are smooth. 0 and T may be left out."""

    @property
    def degree(self) -> int | None:
        """The degree between the knots, or None if the functions are no polynomials there."""

    def values(self, times: Array) -> Array:
        """The values, of shape (len(times), count)."""

    def derivatives(self, times: Array) -> Array:
        """The derivatives, in the same shape."""

    def mean(self) -> Array:
        """The averages over [0, T], of shape (count,)."""


@dataclass(frozen=True, eq=False)
class Stacked:
    """A method's coefficients, followed by the components of a piecewise polynomial.

    `condition_knots` are the times at which the condition reads u, where u need not be smooth.
    """

    first: TemporalCoefficients
    second: PiecewisePolynomial
    condition_knots: Array | tuple[float, ...] = ()

    def values(self, times: Array) -> Array:
        return np.hstack([self.first.values(times), self.second(times)])

    def derivatives(self, times: Array) -> Array:
        return np.hstack([self.first.derivatives(times), self.second.derivatives(times)])

    def mean(self) -> Array:
        return np.concatenate([self.first.mean(), self.second.mean()])

    @property
    def knots(self) -> Array:
        return np.unique(
            np.concatenate([self.first.knots, self.second.knots, self.condition_knots])
        )

    @property
    def degree(self) -> int | None:
        degree = self.first.degree
        return None if degree is None else max(degree, self.second.degree)


@dataclass(frozen=True)
class Work:
    """Counts of linear algebra. The work of a stage is the difference of two such counts."""

    factorizations: int
    solves: int

    @classmethod
    def of(cls, pencil: Pencil) -> Work:
        return cls(pencil.factorizations, pencil.solves)

    def __sub__(self, other: Work) -> Work:
        return Work(self.factorizations - other.factorizations, self.solves - other.solves)


NO_WORK = Work(0, 0)


@dataclass(frozen=True, repr=False)
class Info:
    """How a solution was found, as `u.info`. What does not apply to its method is None.

    Attributes
    ----------
    method : str
        The method that gave the solution, such as "krylov", "expansion" or "steps".
    error_estimate : float
        A bound or an estimate of the error that `tol` limits. It leaves out that of the mesh.
    factorizations : int
        How many matrices K + σM were factorized. Factors kept from an earlier solve do not count.
    solves : int
        How many right sides were solved for with such matrices.
    n : int or None
        The order of the expansion, which has the powers Af … A²ⁿ⁺¹f.
    terms : int or None
        The rational terms of the expansion, or the vectors of the Krylov subspace.
    terms_per_time : tuple of int or None
        With ``stop="increment"``, the terms that each time of the grid needed.
    weight : float or None
        With `noise`, the regularisation parameter that smoothed the data.
    misfit : float or None
        With `noise`, the root mean square of data less fit, in the units of the data.
    cycles : int or None
        Where coefficients depend on t or u, the number of passes over [0, T].
    multiplier : float or None
        For a periodic state of such an equation, the largest modulus of its Floquet multipliers.
    mesh_error : float or None
        From `adapt`, the estimated error against the solution of the PDE.
    estimator : str or None
        With `noise`, how the data were fitted: "bayes", as in `infer`, or "tikhonov".

    Examples
    --------
    >>> u = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=1)
    >>> u.info.method, u.info.terms, u.info.error_estimate < 1e-8
    ('krylov', 1, True)
    """

    method: str
    error_estimate: float
    factorizations: int
    solves: int
    n: int | None = None
    terms: int | None = None
    terms_per_time: tuple[int, ...] | None = None
    weight: float | None = None
    misfit: float | None = None
    cycles: int | None = None
    multiplier: float | None = None
    mesh_error: float | None = None
    estimator: str | None = None

    def __repr__(self) -> str:
        parts = []
        for name, value in vars(self).items():
            if isinstance(value, tuple):
                parts.append(f"{name}={min(value)} to {max(value)}")
            elif isinstance(value, float):
                parts.append(f"{name}={value:.2g}")
            elif value is not None:
                parts.append(f"{name}={value}")
        return f"Info({', '.join(parts)})"


@dataclass(frozen=True, eq=False)
class Trajectory:
    """u(t) = Σ cⱼ(t) wⱼ: the result of every method."""

    vectors: Array  # The wⱼ, one a row.
    coefficients: TemporalCoefficients
    info: Info
    # For an expansion, a function of these vectors and a number of terms that gives a longer one.
    extend: Callable[[Array, int], Trajectory] | None = None
    # How many times a relative error in the forcing is magnified in u.
    sensitivity: float = 1.0
    # The rate at which a disturbance of a steady or periodic state grows, if a search found one.
    growth_rate: float = 0.0


@dataclass(frozen=True)
class Request:
    """The user's wishes for one solve."""

    tol: float
    executor: Any = None
    progress: bool | None = None
