"""Loads and Dirichlet values over time, as vectors times the components of one signal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.unknown import Unknown
from .._time.piecewise import Interval, PiecewisePolynomial
from .fields import Field
from .moving import separated
from .parse import ValueTerm, time_signal


@dataclass(frozen=True, eq=False)
class SeparableTerm:
    """Vectors (count, size) times the components of a signal.

    A steady term has one vector and no signal. One that an `Unknown` multiplies has that `cause`.
    """

    vectors: Array
    signal: PiecewisePolynomial | None = None
    cause: Unknown | None = None

    @classmethod
    def of(cls, vector: Array, time: Any, interval: Interval, name: str) -> SeparableTerm:
        """One vector times a checked value of t, where None stands for 1."""
        if isinstance(time, Unknown):
            return cls(vector[None], cause=time)
        return cls(vector[None], None if time is None else time_signal(time, interval, name))

    def with_vectors(self, vectors: Array) -> SeparableTerm:
        """The same course in time, for the images of the vectors under a linear map."""
        return SeparableTerm(vectors, self.signal, self.cause)

    def times(self, other: SeparableTerm) -> list[SeparableTerm]:
        """The product with another term at the same points. Only `other` may have a cause."""
        if self.signal is None:
            return [other.with_vectors(self.vectors * other.vectors)]
        products = []
        for vector, pick in zip(self.vectors, np.eye(self.signal.count), strict=True):
            signal = self.signal.combined(pick[:, None])
            if other.signal is not None:
                signal = _product(signal, other.signal)
            products.append(SeparableTerm(vector * other.vectors, signal, other.cause))
        return products


def _product(scalar: PiecewisePolynomial, signal: PiecewisePolynomial) -> PiecewisePolynomial:
    """Each component of `signal` times the one component of `scalar`."""
    knots = np.union1d(scalar.knots, signal.knots)
    left = scalar.refined(knots).coefficients
    right = signal.refined(knots).coefficients
    shape = len(left), scalar.degree + signal.degree + 1, signal.count
    coefficients = np.zeros(shape, np.result_type(left, right))
    for order in range(scalar.degree + 1):
        coefficients[:, order : order + signal.degree + 1] += left[:, order : order + 1] * right
    return PiecewisePolynomial(knots, coefficients)


class TermAssembler:
    """A value under a linear map `apply(field, t)` from fields to vectors.

    What does not move is evaluated at once, so that a mistake shows where it was made.
    """

    def __init__(
        self, terms: list[ValueTerm], apply: Callable[[Field, float | None], Array]
    ) -> None:
        self.terms = terms
        self._apply = apply
        self.vectors = [
            None if term.field.time_dependent else apply(term.field, None) for term in terms
        ]

    @property
    def steady(self) -> bool:
        return not any(term.time_dependent for term in self.terms)

    def separable_terms(self, interval: Interval) -> list[SeparableTerm]:
        found = []
        for term, vector in zip(self.terms, self.vectors, strict=True):
            if vector is None:
                found.append(SeparableTerm(*separated(term.field, self._apply, interval)))
            elif vector.any():
                found.append(SeparableTerm.of(vector, term.time, interval, term.field.name))
        return found
