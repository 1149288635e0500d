"""A coefficient that may depend on t and u, as one field to evaluate at any time."""

from collections.abc import Sequence

import numpy as np

from .._base.checks import Array
from .._mesh.quadrature import Points
from .._time.piecewise import Interval, PiecewisePolynomial
from .fields import ConstantField, Field, summed_excursion
from .parse import ValueTerm, time_signal

# Tuned: a fit's pieces meet to about its accuracy, and their slopes far less well.
VALUE_JUMP, SLOPE_JUMP = 1e-7, 1e-4


class FieldSum(Field):
    """Σ fieldᵢ · signalᵢ(t), where a signal of None is 1. At a jump the later value holds."""

    def __init__(self, parts: list[tuple[Field, PiecewisePolynomial | None]], name: str) -> None:
        self.parts, self.name = parts, name
        self.time_dependent = any(s is not None or f.time_dependent for f, s in parts)
        self.state_dependent = any(field.state_dependent for field, _ in parts)
        self.bounded = all(field.bounded or field.polynomial for field, _ in parts)

    def knots(self) -> list[float]:
        times = [field.knots() for field, _ in self.parts]
        times += [discontinuities(signal).tolist() for _, signal in self.parts if signal]
        return sorted({time for some in times for time in some})

    def at(self, points: Points, t: float | None = None, u: Array | None = None) -> Array:
        return np.asarray(sum(field.at(points, t, u) * a for a, field in self._terms(t)))

    @property
    def switches(self) -> Sequence[Field]:
        return [switch for field, _ in self.parts for switch in field.switches]

    def excursion(
        self, points: Points, t: float | None = None, u: float | Array | None = None
    ) -> Array | None:
        return summed_excursion((a, field.excursion(points, t, u)) for a, field in self._terms(t))

    def _terms(self, t: float | None) -> list[tuple[float, Field]]:
        when = np.array([t], float)
        return [(1.0 if s is None else s(when)[0, 0], field) for field, s in self.parts]


def combination(terms: Sequence[ValueTerm], interval: Interval, name: str) -> Field:
    """The sum of the terms on [0, T]. Records are exact, and other factors of t are fitted."""
    if len(terms) == 1 and terms[0].time is None:
        return terms[0].field
    parts = [
        (term.field, None if term.time is None else time_signal(term.time, interval, name))
        for term in terms
    ]
    return FieldSum(parts, name) if parts else ConstantField(0.0, name)


def discontinuities(signal: PiecewisePolynomial) -> Array:
    """The inner knots at which a signal jumps or has a kink."""
    size = np.abs(signal.coefficients[:, 0]).max() + np.abs(signal.jumps()).max()
    widths = np.minimum(signal.widths[1:], signal.widths[:-1])
    jumps, bends = (np.abs(s.jumps()[1:]).max(axis=1) for s in (signal, signal.derivative()))
    exact = signal.degree <= 1
    rough = exact | (jumps > VALUE_JUMP * size) | (bends * widths > SLOPE_JUMP * size)
    return np.asarray(signal.knots[1:-1][rough])
