"""Coefficients at the points of a quadrature, as functions of the time and of u there."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._base.checks import Array
from ..._base.errors import StateRefused
from ..._coefficients.fields import Field
from ..._coefficients.parse import ValueTerm, time_signal
from ..._time.adaptive import SamplingBudget, fit_with_effort
from ..._time.piecewise import Interval
from .parts import Parts
from .quadrature import Quadrature

DIFFERENCE = 1e-7  # derived: about √ε, the best relative step of a forward difference
# All tuned. A law of t and u is scanned for jumps and pulses in t at a few points and states.
SCANNED_POINTS, SCANNED_STATES, SCAN_ACCURACY = 16, (300.37, 20.37, 0.37, 1000.37), 1e-5
SCAN = SamplingBudget(scan=2**12, densest_scan=2**15, calls=200_000)


class Times(Protocol):
    """The times at which a term is evaluated, with the signal's columns there."""

    @property
    def times(self) -> Array: ...
    @property
    def signal(self) -> Array: ...
    @property
    def differentiate(self) -> Callable[[Array], Array] | None: ...


class Instants(NamedTuple):
    """Times that belong to no step."""

    times: Array
    signal: Array
    differentiate: None = None


#: From states (points, times) to values in the same shape.
Law = Callable[[Times, Array], Array]


class Sum:
    """The law of a user's value."""

    def __init__(self, quadrature: Quadrature, terms: Sequence[ValueTerm], parts: Parts) -> None:
        self._quadrature = quadrature
        plain = parts.separated(
            [t for t in terms if not t.field.state_dependent], quadrature.sampled
        )
        self.values = (
            np.array([values for values, _ in plain]).reshape(-1, quadrature.weights.size).T
        )
        self.columns = np.array([parts.column(signal) for _, signal in plain], int)
        self._fields = []
        for term in (term for term in terms if term.field.state_dependent):
            name = term.field.name
            signal = None if term.time is None else time_signal(term.time, parts.interval, name)
            self._fields.append((term.field, None if signal is None else parts.column(signal)))
            if term.field.time_dependent:
                parts.knots.append(_knots(term.field, quadrature, parts.interval))

    def __call__(self, nodes: Times, u: Array) -> Array:
        total = self.values @ nodes.signal[self.columns] if len(self.columns) else 0.0
        for field, column in self._fields:
            values = self._evaluated(field, nodes.times, u)
            total = total + (values if column is None else values * nodes.signal[column])
        return total if isinstance(total, np.ndarray) else np.zeros(u.shape)

    def _evaluated(self, field: Field, times: Array, u: Array) -> Array:
        try:
            values = self._quadrature.at_states(field, times, u)
        except StateRefused:
            for k, t in enumerate([] if field.time_dependent else times.tolist()):
                with at_time(t):
                    self._quadrature.sampled(field, t, u[:, k])
            raise
        if values.dtype.kind == "c":
            raise StateRefused(
                f"{field.name} depends on u, and so must be real. Take its real part."
            )
        return values


@contextlib.contextmanager
def at_time(time: float) -> Iterator[None]:
    """Add the time to the complaint of a value that does not know it."""
    try:
        yield
    except StateRefused as error:
        message = f"{error} That was{when(time)}."
        raise StateRefused(message, original=error.original, infinite=error.infinite) from None


def when(time: float) -> str:
    """A steady state has no time, and says so with NaN."""
    return " in the search for a steady state" if np.isnan(time) else f" at t = {time:.6g}"


def bounded(law: Law, quadrature: Quadrature, name: str, strictly: bool) -> Law:
    """The same law, which refuses values below zero, or `strictly` at zero too."""

    def checked(nodes: Times, u: Array) -> Array:
        values = law(nodes, u)
        refuse_signs(values, nodes, u, quadrature, name, strictly)
        return values

    return checked


def refuse_signs(
    values: Array, nodes: Times, u: Array, quadrature: Quadrature, name: str, strictly: bool
) -> None:
    if (least := values.min()) > 0 or (not strictly and least >= -1e-12 * values.max()):
        return
    point, k = np.unravel_index(values.argmin(), values.shape)
    raise StateRefused(
        f"{name} must {'stay positive' if strictly else 'not be negative'}, but is "
        f"{least:.3g}{when(nodes.times[k])} and {quadrature.place(int(point))}, where "
        f"u = {u[point, k]:.6g}. Check its formula at such values, or bound it with np.maximum."
    )


def slope(law: Law, nodes: Times, u: Array, values: Array) -> Array:
    """∂law/∂u by a difference, backward if the law ends just above u."""
    sizes = np.abs(u)
    step = DIFFERENCE * np.maximum(sizes, sizes.mean() or 0.1)
    try:
        return np.asarray((law(nodes, u + step) - values) / step)
    except StateRefused:
        return np.asarray((values - law(nodes, u - step)) / step)


def _knots(field: Field, quadrature: Quadrature, interval: Interval) -> Array:
    """Times between which a field of t and u is smooth, which no step may cross unawares."""
    points = quadrature.batches[0]
    count = len(points.cells)
    few = points.subset(np.unique(np.linspace(0, count - 1, SCANNED_POINTS).astype(int)))
    spread = np.linspace(0.9, 1.1, few.shape[0] * few.shape[1]).reshape(few.shape)
    for level in SCANNED_STATES:

        def sample(times: Array, u: Array = level * spread) -> Array:
            rows = [np.broadcast_to(field.at(few, t, u), u.shape)[:, 0] for t in times.tolist()]
            return np.array(rows)

        with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            loose = Interval(interval.T, SCAN_ACCURACY)
            signal, doubt = fit_with_effort(sample, loose, field.name, field.breakpoints, SCAN)
            if not (doubt or signal.steady):
                return signal.knots
    return np.array([t for t in field.breakpoints if 0 < t < interval.T])
