"""Loads and Dirichlet values over time, as vectors times the components of one signal."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import Array
from .._time.piecewise import Interval, PiecewisePolynomial
from .fields import Field
from .moving import separated
from .parse import ValueTerm, time_signal


@dataclass(frozen=True, eq=False)
class SeparableTerm:
    """Vectors (count, size) times a signal. A steady one has one vector and no signal."""

    vectors: Array
    signal: PiecewisePolynomial | None = None


class TermAssembler:
    """A value under a linear map `apply(field, t)` from fields to vectors.

    What does not move is evaluated at once, so that a mistake shows where it was made.
    """

    def __init__(
        self, terms: list[ValueTerm], apply: Callable[[Field, float | None], Array]
    ) -> None:
        self.terms, self._apply = terms, apply
        self._vectors = [
            None if term.field.time_dependent else apply(term.field, None) for term in terms
        ]

    @property
    def steady(self) -> bool:
        return not any(term.time is not None or term.field.time_dependent for term in self.terms)

    def separable_terms(self, interval: Interval) -> list[SeparableTerm]:
        found = []
        for term, vector in zip(self.terms, self._vectors, strict=True):
            if vector is None:
                found.append(SeparableTerm(*separated(term.field, self._apply, interval)))
            elif vector.any():
                steady, name = term.time is None, term.field.name
                signal = None if steady else time_signal(term.time, interval, name)
                found.append(SeparableTerm(vector[None], signal))
        return found


class Forcing:
    """Collects drives, and gives each its components. All steady ones share a component."""

    def __init__(self, T: float) -> None:
        self._T = T
        self._signals: list[PiecewisePolynomial] = []
        self._entries: list[tuple[Any, int, Array]] = []

    def add(self, target: Any, separable: SeparableTerm) -> None:
        """Add a drive to the rows that `rows(target, ...)` returns."""
        vectors, signal = separable.vectors, separable.signal
        if signal is not None and signal.steady:
            vectors, signal = signal.coefficients[:1, 0] @ vectors, None
        if not vectors.any():
            return
        signal, start = signal or PiecewisePolynomial.constant(self._T), 0
        for known in self._signals:
            if np.array_equal(known.knots, signal.knots) and np.array_equal(
                known.coefficients, signal.coefficients
            ):
                break
            start += known.count
        else:
            self._signals.append(signal)
        self._entries.append((target, start, vectors))

    def signal(self) -> PiecewisePolynomial:
        return PiecewisePolynomial.stack(self._T, self._signals)

    def rows(self, target: Any, size: int) -> Array:
        """The vectors added to `target`, one row for each component of the signal."""
        entries = [(start, vectors) for own, start, vectors in self._entries if own == target]
        dtype = np.result_type(float, *{vectors.dtype for _, vectors in entries})
        rows = np.zeros((sum(signal.count for signal in self._signals), size), dtype)
        for start, vectors in entries:
            rows[start : start + len(vectors)] += vectors
        return rows
