"""Coefficients at the points of a quadrature, as functions of the time and of u there."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.checks import Array
from ..._base.errors import StateRefused
from ..._coefficients.fields import ConstantField, Field
from ..._coefficients.loads import SeparableTerm
from ..._coefficients.parse import ValueTerm, time_signal
from ..._numerics.sequences import spread_indices
from ..._semidiscrete import StageTimes
from ..._time.adaptive import SamplingBudget, fit_with_effort
from ..._time.piecewise import Interval
from ..assembly import Assembly
from .domain import Continued, Law, Poles
from .quadrature import Quadrature
from .signs import Sign, require_sign_at_states, when
from .unresolved import TRIAL_STATES, MissedPart, Resolve, missed_part, warn_if_missed
from .values import Coefficient, MeanField, is_plain

__all__ = ["Law", "ValueLaw", "slope", "with_sign"]


@dataclass(frozen=True, eq=False)
class StateFactor:
    """A field that depends on u, times the signal's `column` if it has a factor of t."""

    field: Field
    column: int | None
    missed: MissedPart | None
    poles: Poles | None  # Those of a field of t may move, and are not sought.


class ValueLaw:
    """The law of a user's value. `known` holds its terms that do not depend on u."""

    def __init__(
        self,
        value: Coefficient,
        known: list[SeparableTerm],
        quadrature: Quadrature,
        resolve: Resolve,
        assembly: Assembly,
    ) -> None:
        self._value = value
        self._quadrature = quadrature
        self._resolve = resolve
        pairs = assembly.by_column(known)
        self._vectors = np.array([vector for vector, _ in pairs]).T
        self._columns = np.array([column for _, column in pairs], int)
        self._factors = [self._factor(term, assembly) for term in value.with_state.terms]
        self._continued = Continued(self._total, quadrature)

    def _factor(self, term: ValueTerm, assembly: Assembly) -> StateFactor:
        field = term.field
        interval = assembly.interval
        column = None
        if term.time is not None:
            column = assembly.column(time_signal(term.time, interval, field.name))
        if field.derived:
            return StateFactor(field, column, None, None)
        if field.time_dependent:
            assembly.knots.append(_knots(field, self._quadrature, interval))
        missed = missed_part(field, self._quadrature, self._resolve, interval.T)
        poles = None if field.time_dependent else Poles(field, self._quadrature)
        return StateFactor(field, column, missed, poles)

    def __call__(self, nodes: StageTimes, u: Array) -> Array:
        return self._continued(nodes, u)

    def _total(self, nodes: StageTimes, u: Array) -> Array:
        total = self._vectors @ nodes.signal[self._columns] if len(self._columns) else None
        for factor in self._factors:
            values = self._evaluated(factor, nodes.times, u)
            if factor.column is not None:
                values = values * nodes.signal[factor.column]
            total = values if total is None else total + values
        return np.zeros(u.shape) if total is None else total

    def _evaluated(self, factor: StateFactor, times: Array, u: Array) -> Array:
        field = factor.field
        if factor.poles:
            u = factor.poles.kept_off(times, u)
        try:
            values = self._quadrature.at_states(field, times, u)
        except StateRefused:
            if not field.time_dependent:
                self._refuse_with_time(field, times, u)
            raise
        if values.dtype.kind == "c":
            raise StateRefused(
                f"{field.name} depends on u, and so must be real. Take its real part."
            )
        if factor.missed:
            values = values.copy()
            for k, t in enumerate(times.tolist()):
                values[factor.missed.points, k] += factor.missed.at(t, u[:, k])
        return values

    def _refuse_with_time(self, field: Field, times: Array, u: Array) -> None:
        """Repeat a refusal one time after another, to say when it happened."""
        for k, t in enumerate(times.tolist()):
            try:
                self._quadrature.sampled(field, t, u[:, k])
            except StateRefused as error:
                message = f"{error} That was{when(t)}."
                raise StateRefused(
                    message, original=error.original, infinite=error.infinite
                ) from None

    def review_later(self, assembly: Assembly, resists: bool = False) -> None:
        """Have its integrals checked once the level of u is known."""
        if not all(is_plain(term.field) for term in self._value.terms):
            assembly.reviews.append(partial(self._review, assembly, resists))

    def _review(self, assembly: Assembly, resists: bool, states: Array) -> None:
        level = float(np.median(states.real))
        interval = assembly.interval
        mean = MeanField(self._value.whole(interval), interval.T, ConstantField(level, "u"))

        def used() -> Array:
            times = np.array(mean.times)
            u = np.full((self._quadrature.weights.size, len(times)), level)
            return self(StageTimes(times, assembly.signal()(times).T), u).mean(axis=1)

        warn_if_missed(mean, used, self._quadrature, self._resolve, resists)


def with_sign(law: Law, sign: Sign, name: str, quadrature: Quadrature) -> Law:
    """The same law, which refuses the states at which it has the wrong sign."""

    def checked(nodes: StageTimes, u: Array) -> Array:
        values = law(nodes, u)
        require_sign_at_states(values, nodes.times, u, sign, name, quadrature.place)
        return values

    # A capacity that is kept at its last value, which is 0, would be of no use.
    return checked if sign is Sign.POSITIVE else Continued(checked, quadrature)


def slope(law: Law, nodes: StageTimes, u: Array, values: Array) -> Array:
    """∂law/∂u by a difference, backward if the law ends just above u."""
    sizes = np.abs(u)
    # A relative step of about √ε balances the errors of truncation and of rounding.
    step = 1e-7 * np.maximum(sizes, sizes.mean() or 0.1)
    try:
        return (law(nodes, u + step) - values) / step
    except StateRefused:
        return (values - law(nodes, u - step)) / step


def _knots(field: Field, quadrature: Quadrature, interval: Interval) -> Array:
    """Times between which a field of t and u is smooth, which no step may cross unawares.

    They come from a loose fit in time, at 16 cells and at the first state that the field accepts.
    """
    points = quadrature.batches[0]
    few = points.subset(spread_indices(len(points.cells), 16))
    spread = np.linspace(0.9, 1.1, few.shape[0] * few.shape[1]).reshape(few.shape)
    loose = Interval(interval.T, 1e-5)
    effort = SamplingBudget(scan=2**12, densest_scan=2**15, calls=200_000)
    for level in TRIAL_STATES:

        def sample(times: Array, u: Array = level * spread) -> Array:
            rows = [np.broadcast_to(field.at(few, t, u), u.shape)[:, 0] for t in times.tolist()]
            return np.array(rows)

        with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            signal, doubt = fit_with_effort(sample, loose, field.name, field.knots(), effort)
            if not (doubt or signal.steady):
                return signal.knots
    return np.array([t for t in field.knots() if 0 < t < interval.T])
