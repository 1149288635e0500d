"""The derivative of a discrete equation by a parameter, from its assembly at nearby values.

No term needs a rule of its own for that. Most are affine in a parameter, and then one quotient
over a long step is exact. For the others, the step shrinks until the formula has converged.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._base.checks import EPS, Array
from .._base.errors import InputError, held_doubts
from .._coefficients.loads import SeparableTerm
from .._conditions import TimeCondition
from .._equations.base import Model
from .._equations.terms.term import Variation
from .._semidiscrete import ONE, Affine, SemiDiscrete, StageTimes
from .._time.piecewise import PiecewisePolynomial
from .._time.sampling import weyl_sequence
from .checks.base import Inspection
from .problem import ConditionData, Problem, condition_data

# The steps, relative to the parameter, each with its number of nodes. The first serves an affine
# equation, the second a smooth one, and the next two a parameter that is far above its natural
# scale. The last two are for the value 0, which shows no scale.
STEPS = (2**-4, 2), (2**-9, 4), (2**-13, 4), (2**-18, 4), (2**-26, 4), (2**-34, 4)
# The nodes are uneven, so that an odd function does not pass for affine. The second and third
# rows serve at an end of the allowed range, such as h = 0.
NODES = np.array([[1, -0.6, -1, 0.5], [1, 0.4, 0.75, 0.15], [-1, -0.4, -0.75, -0.15]])


@dataclass(frozen=True, eq=False)
class Variant:
    """An assembled problem, with the data of its condition and the `offset` that was split off."""

    problem: Problem
    data: ConditionData | None
    offset: SeparableTerm | None

    def redeclared(
        self, model: Model, condition: TimeCondition | None, variation: Variation
    ) -> Variant:
        """Another model, assembled as this is. With a `variation`, that is for time steps."""
        if variation and not model.variation:
            model = copy(model)
            model.variation = variation
            model.fixed = model._assemble_fixed()
        if not np.array_equal(model.constraints.fixed, self.problem.constraints.fixed):
            raise InputError("It moves the place of a Dirichlet condition.")
        functional = condition.functional if condition else self.problem.functional
        data = condition_data(model, condition) if condition else None
        defects = data.differentiated(functional) if data and not model.variation else []
        problem = self.problem.for_model(model, functional, defects)
        if not model.variation:
            return Variant(problem, data, None)
        from .shooting import split_offset  # That is slow to import.

        with Inspection(problem, data, ()) as inspection:
            return Variant(problem, data, split_offset(inspection))

    @cached_property
    def balance(self) -> SemiDiscrete:
        balance = self.problem.discretisation.balance
        if balance.masses.matrices[0] is not None:
            return balance
        identity = sparse.identity(self.problem.model.size, format="csr")
        return replace(balance, masses=Affine([identity], np.array([ONE])))

    @cached_property
    def gap(self) -> Array:
        """The vector of the offset."""
        return self.offset.vectors[0] if self.offset else np.zeros(self.problem.model.size)

    @cached_property
    def target(self) -> Array:
        """The right side of the condition for u less the offset."""
        return self.data.nodal - self.gap if self.data else self.gap

    def shortfall(self, u: Path) -> Array:
        """What the condition lacks for u, which leaves out the offset."""
        return self.target - self.problem.functional(u.course) @ u.vectors

    def sampled(self, u: Path, times: Array) -> list[Array]:
        """The residual, the Dirichlet values and the condition at u, to compare variants by."""
        signal = self.balance.signal(times).T
        states = (u.course(times) @ u.vectors).T

        def differentiate(values: Array) -> Array:
            return (values - np.roll(values, 1, axis=1)) * (len(times) / self.problem.T)

        nodes = StageTimes(times, signal, differentiate)
        residual = self.balance.residual(nodes, states, differentiate(states))
        return [residual, self.problem.discretisation.lifts.T @ signal, self.shortfall(u)]

    def sizes(self, u: Path) -> Array:
        """For each of the `sampled` arrays, the size of the summands, which sets its rounding."""
        balance = self.balance
        peaks = balance.signal.peaks
        state = u.course.peaks @ np.abs(u.vectors)
        total = peaks @ np.abs(balance.loads)
        for affine, rate in (balance.stiffnesses, 1), (balance.masses, 10 / self.problem.T):
            total += sum(rate * peaks[j] * (abs(matrix) @ state) for matrix, j in affine.products)
        return np.array([total.max(), state.max(), state.max() * self.problem.functional.size])


@dataclass(frozen=True, eq=False)
class Path:
    """u(t) = course(t) @ vectors, on all dofs. `scales` are the swing of the field of each dof."""

    course: PiecewisePolynomial
    vectors: Array
    scales: Array


@dataclass(frozen=True, eq=False)
class Quotient:
    """The derivative Σ weights[i] · (variants[i] − base), and its estimated relative error."""

    base: Variant
    variants: Sequence[Variant]
    weights: Array
    error: float = 0.0

    def of(self, part: Callable[[Variant], Array]) -> Array:
        """The derivative of an array that each variant has."""
        own = part(self.base)
        pairs = zip(self.weights, self.variants, strict=True)
        return sum((weight * (part(variant) - own) for weight, variant in pairs), 0 * own)


def quotient(
    base: Variant, at: Callable[[float], Variant], u: Path, size: float, tol: float
) -> Quotient:
    """The derivative at u. `at` takes a change of the parameter, whose magnitude is `size`."""
    sizes = base.sizes(u)
    scale = size or 1.0
    # Rounding blurs any quotient by this much, so a smaller derivative counts as zero.
    noise = 100 * EPS * sizes / (scale * STEPS[0][0])
    found: list[Quotient] = []
    steps = STEPS[:4] if size else STEPS
    for step, count in steps:
        try:
            changes, variants = _variants(at, scale * step * NODES[:, :count])
            own, *others = _samples([base, *variants], u)
        except InputError:
            if step == steps[-1][0] and not found:
                raise
            continue
        differences = [np.array(parts[1:]) - parts[0] for parts in zip(own, *others, strict=True)]
        weights = _weights(changes)
        fewer = np.append(_weights(changes[:-1]), 0)
        slopes, errors = (
            np.array([np.abs(np.tensordot(row, part, 1)).max() for part in differences])
            for row in (weights, weights - fewer)
        )
        if scale < 1 and not found and (slopes * scale <= 1e-8 * sizes).all():
            # The parameter is so near zero that rounding swamps its effect.
            return quotient(base, at, u, 0.0, tol)
        error = float((errors / np.maximum(slopes + 10 * noise / tol, 1e-300)).max())
        if count == 2 and error <= tol / 10:
            return Quotient(base, variants[:1], fewer[:1], error)
        found.append(Quotient(base, variants, weights, error))
        if count > 2 and error <= tol:
            break
    # Where none has converged at all, the shortest step blurs a jump the least.
    return min(reversed(found), key=lambda candidate: min(candidate.error, 1e-2))


def _variants(at: Callable[[float], Variant], choices: Array) -> tuple[Array, list[Variant]]:
    """The first row of changes that the equation admits, and its variants."""
    with held_doubts():  # The solve itself has given any warnings.
        for changes in choices[:-1]:
            with suppress(InputError):
                return changes, [at(change) for change in changes.tolist()]
        return choices[-1], [at(change) for change in choices[-1].tolist()]


def _samples(variants: Sequence[Variant], u: Path) -> list[list[Array]]:
    """Each variant at some times all over [0, T], and just after knots that the parameter moves."""
    first, second = (variant.balance.signal for variant in variants[:2])
    knots = np.union1d(first.knots, second.knots)
    moved = np.flatnonzero(np.isin(knots, np.setxor1d(first.knots, second.knots)))
    chosen = moved[:: len(moved) // 8 + 1]
    count = 1 if first.steady and second.steady and u.course.steady else 8
    times = np.append(first.T * weyl_sequence(0, count), (knots[chosen] + knots[chosen + 1]) / 2)
    return [variant.sampled(u, np.sort(times)) for variant in variants]


def _weights(changes: Array) -> Array:
    """The slope at 0 of the polynomial through the origin that is 1 at each of the `changes`."""
    powers = (changes / changes[0]) ** np.arange(1, len(changes) + 1)[:, None]
    return np.linalg.solve(powers, np.eye(len(changes))[0]) / changes[0]
