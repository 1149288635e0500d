"""The linearised equation F'(u) s + (∂F/∂p)(u) = 0, as a problem like any other.

The coefficients of u in time are the last components of the signal. They follow the Dirichlet
values in the state, so that a jump of u is treated as a jump of those is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import StateRefused
from .._equations.inflow import FacetInflow
from .._methods.system import PowerSource, System
from .._semidiscrete import ONE, Affine, NonlinearTerm, Placed, SemiDiscrete, StageTimes
from .._time.piecewise import PiecewisePolynomial
from .pencils import pencil_for
from .problem import Problem
from .variants import Path, Quotient, Variant

# A law is differentiated over this part of the swing of u, which balances the error of a central
# difference against rounding.
LAW_STEP = 2e-5


@dataclass(frozen=True, eq=False)
class TangentRows(SemiDiscrete):
    """Rows for s, and the matrices `of_u` for the coefficients of u."""

    of_u: tuple[Affine, Affine] = Affine.of([]), Affine.of([])  # masses and stiffnesses

    def between(self, tests: Any, trials: Any) -> SemiDiscrete:
        rows = super().between(tests, trials)
        rank = self.of_u[0].matrices[0].shape[1]
        last = sparse.identity(trials.shape[1], format="csr")[-rank:]
        is_sparse = sparse.issparse(rows.stiffnesses.matrices[0])
        placed = []
        for own, of_u in zip((rows.masses, rows.stiffnesses), self.of_u, strict=True):
            products = of_u.between(tests, None).products
            wide = [((sparse.csr_matrix(m) if is_sparse else m) @ last, j) for m, j in products]
            placed.append(Affine.of(own.products + wide))
        return replace(rows, masses=placed[0], stiffnesses=placed[1])


class TermAtSolution:
    """A multiple of a nonlinear term at u, which is a load on s. Its signal starts at `first`."""

    plateau: tuple[float, float] | None = None

    def __init__(self, placed: Placed, u: Path, first: int, weight: float = 1.0) -> None:
        self._term: NonlinearTerm = placed.term
        self._vectors = placed.trials @ u.vectors.T
        self._scales = (placed.trials @ u.scales)[:, None]
        self._course = u.course
        self._first = first
        self._weight = weight
        self._latest: tuple[StageTimes, Array] | None = None
        self.dofs = placed.term.dofs
        self.of_rate = placed.term.of_rate
        self.cells = placed.term.cells
        self.has_kinks = placed.term.has_kinks

    def _states(self, nodes: StageTimes) -> Array:
        return self._vectors @ nodes.signal[-self._course.count :]

    def _rates(self, nodes: StageTimes, states: Array) -> Array:
        return nodes.differentiate(states) if self.of_rate and nodes.differentiate else 0 * states

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        if self._latest is None or self._latest[0] is not nodes:
            u = self._states(nodes)
            own = nodes._replace(signal=nodes.signal[self._first :])
            self._latest = nodes, self._weight * self._term.forces(own, u, self._rates(nodes, u))
        return self._latest[1]

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        return None, None, None


class LinearisedTerm(TermAtSolution):
    """The derivative of a nonlinear term at u, in the direction s."""

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        u = self._states(nodes)
        with suppress(StateRefused):
            return self._slope(nodes, u, states, rates, LAW_STEP)
        # At the end of a law's range, u is moved inwards by more than a shorter step moves it.
        inwards = np.where(u < self._middle, 1, -1) * self._scales
        return self._slope(nodes, u + LAW_STEP / 50 * inwards, states, rates, LAW_STEP / 100)

    @cached_property
    def _middle(self) -> float:
        """The middle of the range of u."""
        u = self._vectors @ self._course(np.linspace(0, self._course.T, 17)).T
        return float(u.min() + u.max()) / 2

    def _slope(self, nodes: StageTimes, u: Array, s: Array, rates: Array, reach: float) -> Array:
        """Each time has a step of its own, so that two steps in time agree on what s stores."""
        steps = reach / (np.abs(s / self._scales).max(axis=0, initial=0.0) + 1e-100)
        of_u = self._rates(nodes, u)
        of_s = rates if self.of_rate else 0 * s
        if differentiate := nodes.differentiate:
            nodes = nodes._replace(differentiate=lambda held: differentiate(held / steps) * steps)
        ahead, behind = (
            self._term.forces(nodes, u + h * s, of_u + h * of_s) for h in (steps, -steps)
        )
        return (ahead - behind) / (2 * steps)

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
        own_rates = self._vectors @ self._course.derivatives(np.nan_to_num(nodes.times)).T
        u = self._states(nodes)
        if not self.has_kinks:
            return self._term.derivatives(nodes, u, own_rates)
        # Beside a kink, the forces blend the slopes of its two sides.
        sides = [
            self._term.derivatives(nodes, u + e * self._scales, own_rates)
            for e in (LAW_STEP, -LAW_STEP)
        ]
        return [a if a is None or b is None else (a + b) / 2 for a, b in zip(*sides, strict=True)]


class TangentProblem(Problem):
    """The problem for s = ∂u/∂p. It has the matrices, and so the factors, of that for u."""

    def __init__(self, quotient: Quotient, u: Path) -> None:
        base = quotient.base
        vars(self).update(vars(base.problem))
        vars(self).pop("_free_loads", None)
        self._quotient = quotient
        self._u = u

        # A variant has columns of its own only if the parameter changes a function of time.
        signals = [base.balance.signal]
        self._first = {base: 0}
        for variant in quotient.variants:
            signal = variant.balance.signal
            same = np.array_equal(signal.knots, signals[0].knots)
            same = same and np.array_equal(signal.coefficients, signals[0].coefficients)
            self._first[variant] = 0 if same else sum(known.count for known in signals)
            signals += [] if same else [signal]
        self._signal = PiecewisePolynomial.stack(self.T, [*signals, u.course])

        def inflow_of(variant: Variant) -> FacetInflow:
            assert variant.problem.discretisation.inflow is not None
            return variant.problem.discretisation.inflow()

        def inflow() -> FacetInflow:
            return replace(inflow_of(base), rows=self._rows(lambda v: inflow_of(v).rows))

        discrete = base.problem.discretisation
        self._balance_rows = self._rows(lambda variant: variant.balance)
        self.discretisation = replace(
            discrete,
            balance=self._balance_rows,
            lifts=self._by_column(lambda variant: variant.problem.discretisation.lifts),
            inflow=cache(inflow) if discrete.inflow else None,
        )
        if not self.model.variation:
            self.pencil, self._stiffness = pencil_for(self.model, discrete, self.linear_solver)

    def _by_column(self, vectors_of: Callable[[Variant], Array]) -> Array:
        """The derivative of vectors that multiply the components of the signal."""

        def placed(variant: Variant) -> Array:
            vectors = vectors_of(variant)
            first = self._first[variant]
            rows = np.zeros((self._signal.count, vectors.shape[1]), vectors.dtype)
            rows[first : first + len(vectors)] = vectors
            rows[[ONE, first]] = rows[[first, ONE]]  # All variants share the constant component.
            return rows

        return self._quotient.of(placed)

    def _at_u(self, affine_of: Callable[[Variant], Affine]) -> Affine:
        """The derivative of some matrices, times the vectors of u."""
        quotient = self._quotient
        own = [(-matrix, column) for matrix, column in affine_of(quotient.base).products]
        products = []
        for weight, variant in zip(quotient.weights, quotient.variants, strict=True):
            first = self._first[variant]
            other = [(m, j if j == ONE else first + j) for m, j in affine_of(variant).products]
            # The matrices are subtracted first, so that entries which stay leave no rounding.
            products += [(weight * m, j) for m, j in Affine.of(own + other).products]
        return Affine.of(products).between(None, self._u.vectors.T)

    def _rows(self, rows_of: Callable[[Variant], SemiDiscrete]) -> TangentRows:
        quotient = self._quotient
        u = self._u
        own = rows_of(quotient.base)
        masses = self._at_u(lambda variant: rows_of(variant).masses)
        (fixed, _), *varying = self._at_u(lambda variant: rows_of(variant).stiffnesses).products
        loads = self._by_column(lambda variant: rows_of(variant).loads)
        loads = loads.astype(np.result_type(loads, fixed), copy=False)
        loads[-u.course.count :] -= fixed.T

        terms = [replace(placed, term=LinearisedTerm(placed, u, 0)) for placed in own.terms]
        weights = [-quotient.weights.sum(), *quotient.weights]
        for weight, variant in zip(weights, [quotient.base, *quotient.variants], strict=True):
            for placed in rows_of(variant).terms:
                term = TermAtSolution(placed, u, self._first[variant], weight)
                terms.append(replace(placed, term=term))
        of_u = masses, Affine.of(varying)
        return TangentRows(self._signal, own.masses, own.stiffnesses, loads, terms, of_u=of_u)

    @property
    def lifted(self) -> Array:
        count = self._signal.count
        return np.append(super().lifted, np.arange(count - self._u.course.count, count))

    @cached_property
    def _free_loads(self) -> tuple[Array, Array]:
        loads, rate_loads = super()._free_loads
        (stored,) = self._balance_rows.of_u[0].matrices
        of_rates = (
            self.constraints.restrict_loads(stored.T) * self._u.course.time_dependent[:, None]
        )
        return loads, rate_loads - np.pad(of_rates, ((len(loads) - len(of_rates), 0), (0, 0)))

    def system(self, nodal: Array | None, powers: PowerSource | None = None) -> System:
        return replace(super().system(nodal, powers), from_solution=True)

    def initial_impulse(self, nodal: Array | None) -> Array | None:
        """Where u jumps at t = 0 and M u does not, a change of M acts on that jump too."""
        impulse = super().initial_impulse(nodal)
        data = self._quotient.base.data
        if impulse is None or data is None:
            return None
        start = self._u.course(np.zeros(1))[0] @ self._u.vectors
        jump = start - data.nodal / self.functional.of_constant
        stored = self._quotient.of(lambda variant: variant.problem.model.fixed.mass @ jump)
        return impulse - self.constraints.restrict_loads(stored)

    def refit(self, sensitivity: float) -> bool:
        return False  # The data are those that u was found with.
