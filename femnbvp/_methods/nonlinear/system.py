"""The equation Σ θᵢ(t) Mᵢ x' + Σ θⱼ(t) Kⱼ x + g(t, x, x') = s(t) @ loads, and its linearisation.

The state x is the unknowns y, followed by the components of the signal s that carry Dirichlet
values. Each θ is a component of s. Arrays of states have one column for each time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..._base.checks import EPS, Array
from ..._linalg.matrices import as_dense, is_hermitian
from ..._time.piecewise import PiecewisePolynomial
from .norms import Norm
from .pattern import Pattern, Work

# Up to this size, or above this share of nonzero entries, dense matrices are quicker. Tuned.
DENSE_SIZE = 24
DENSE_SHARE = 0.15
# A law of t is sampled at so many times where only its mean matters. Tuned.
MEAN_SAMPLES = 12
# Derived: the fit of a value of t places its jumps to 2e-13 T, and a law is not asked nearer one.
EDGE = 5e-13
JUMP = 1e4 * EPS  # derived: less than this part of a value is the rounding of its polynomial
INSTANT = 1e-30  # derived: this part of T is a step in which nothing flows


class Nodes(NamedTuple):
    """Times at which the equation is evaluated."""

    times: Array
    signal: Array  # (count, times)
    # At the nodes of steps, the derivative of whatever is interpolated there.
    differentiate: Callable[[Array], Array] | None = None

    @classmethod
    def instant(cls, time: float, signal: Array, T: float) -> Nodes:
        """A step just after `time` in which nothing flows, between two columns of the signal."""
        times = np.full(2, time + EDGE * T)
        return cls(times, signal, lambda values: (values - values[:, :1]) / (INSTANT * T))


class Term(Protocol):
    """A part of g, which acts on a few `dofs` of its own. Bad values raise an `InputError`."""

    dofs: Array
    of_rate: bool  # whether it looks at x'. If not, it is given none
    plateau: tuple[float, float] | None  # the middle and the radius of a range where u dwells

    @property
    def cells(self) -> Array:
        """(n, local): which of its dofs are coupled."""

    @property
    def rough(self) -> bool:
        """Whether its derivative jumps."""

    def forces(self, nodes: Nodes, states: Array, rates: Array) -> Array:
        """Its part of the residual, of shape (dofs, times)."""

    def derivatives(self, nodes: Nodes, states: Array, rates: Array) -> Sequence[Array | None]:
        """Its parts of a `Linearisation`, as arrays (times, n, local, local)."""


class Linearisation(NamedTuple):
    """mass δ' + (storage δ)' + stiffness δ, with the values on the pattern at each time."""

    mass: Array
    storage: Array
    stiffness: Array


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ s[columns[i]] · matrices[i]."""

    matrices: Sequence[Any]
    columns: Array

    @classmethod
    def of(cls, products: Iterable[tuple[Any, int]]) -> Affine:
        """From pairs of a matrix and a column, with one matrix for each column."""
        sums: dict[int, Any] = {}
        for matrix, column in products:
            sums[column] = sums[column] + matrix if column in sums else matrix
        return cls(list(sums.values()), np.array(list(sums)))

    @property
    def products(self) -> list[tuple[Any, int]]:
        return list(zip(self.matrices, self.columns.tolist(), strict=True))

    def between(self, tests: Any, trials: Any) -> Affine:
        return Affine([_product(tests, matrix, trials) for matrix in self.matrices], self.columns)


@dataclass(frozen=True, eq=False)
class Placed:
    """A term, with the matrices from x to its dofs and from its forces to the rows."""

    term: Term
    trials: Any
    tests: Any


@dataclass(frozen=True, eq=False)
class Operator:
    """The left side less the right, for any rows."""

    signal: PiecewisePolynomial
    masses: Affine
    stiffnesses: Affine
    loads: Array  # (count, rows)
    terms: Sequence[Placed]

    def residual(self, nodes: Nodes, states: Array, rates: Array) -> Array:
        gather, scatter, columns, ends = self._fused
        taken, count = gather @ np.concatenate([rates, states]), states.shape[1]
        products = taken[: ends[0]].reshape(len(columns), -1, count)
        total = (products * nodes.signal[columns, None]).sum(axis=0) - self.loads.T @ nodes.signal
        if not self.terms:
            return np.asarray(total)
        forces = [
            placed.term.forces(nodes, taken[first:middle], taken[middle:last])
            for placed, first, middle, last in zip(
                self.terms, ends[::2], ends[1::2], ends[2::2], strict=False
            )
        ]
        return np.asarray(total + scatter @ np.concatenate(forces))

    @cached_property
    def _fused(self) -> tuple[Any, Any, Array, list[int]]:
        """One matrix for all that is linear in (x', x), and one from all forces to the rows.

        On a small system each product costs far more to call than to compute.
        """
        pairs: list[tuple[Any, bool]] = [(matrix, True) for matrix in self.masses.matrices]
        pairs += [(matrix, False) for matrix in self.stiffnesses.matrices]
        linear = len(pairs)
        for placed in self.terms:
            rates = placed.trials if placed.term.of_rate else placed.trials[:0]
            pairs += [(placed.trials, False), (rates, True)]
        halves = [[m, 0 * m] if of_rate else [0 * m, m] for m, of_rate in pairs]
        tests = [placed.tests for placed in self.terms]
        ends = np.cumsum([matrix.shape[0] for matrix, _ in pairs]).tolist()[linear - 1 :]
        columns = np.append(self.masses.columns, self.stiffnesses.columns)
        return _blocks(halves), _blocks([tests]) if tests else None, columns, ends

    def between(self, tests: Any, trials: Any) -> Operator:
        """For the states trials @ x, and the rows tests @ residual, where None is the identity."""
        return Operator(
            self.signal,
            self.masses.between(tests, trials),
            self.stiffnesses.between(tests, trials),
            np.asarray(_product(tests, self.loads.T, None)).T,
            [
                Placed(p.term, _product(None, p.trials, trials), _product(tests, p.tests, None))
                for p in self.terms
            ],
        )

    def __add__(self, other: Operator) -> Operator:
        return Operator(
            self.signal,
            Affine.of(self.masses.products + other.masses.products),
            Affine.of(self.stiffnesses.products + other.stiffnesses.products),
            self.loads + other.loads,
            [*self.terms, *other.terms],
        )


@dataclass(frozen=True, eq=False)
class VaryingSystem:
    """An operator with one row for each unknown, and the norm in which errors count."""

    operator: Operator
    lifted: Array  # the components of the signal that follow y in x
    norm: Norm
    work: Work
    # Names the place where a vector of unknowns is largest, for messages.
    locate: Callable[[Array], str]
    origin: VaryingSystem | None = None  # the system that this one is a projection of

    @property
    def size(self) -> int:
        return int(self.operator.loads.shape[1])

    @property
    def signal(self) -> PiecewisePolynomial:
        return self.operator.signal

    @property
    def linear(self) -> bool:
        return not self.operator.terms

    @property
    def rough(self) -> bool:
        return any(placed.term.rough for placed in self.operator.terms)

    @cached_property
    def hermitian(self) -> bool:
        """Whether every matrix is, which the rounding of a projection would hide."""
        if self.origin:
            return self.origin.hermitian
        return all(is_hermitian(matrix) for part in self._square_matrices for matrix in part)

    @cached_property
    def lifts_jump(self) -> Array:
        """Whether a Dirichlet value jumps at the start of each piece; at 0, from that at T."""
        sizes = np.abs(self.signal.coefficients[:, :, self.lifted]).max(axis=(0, 1), initial=0.0)
        return np.asarray((np.abs(self.signal.jumps()[:, self.lifted]) > JUMP * sizes).any(axis=1))

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        operator = self.operator
        parts = [*operator.masses.matrices, *operator.stiffnesses.matrices, operator.loads]
        return np.result_type(float, self.signal.coefficients, *{part.dtype for part in parts})

    def under(self, signal: PiecewisePolynomial) -> VaryingSystem:
        """The same matrices with another signal."""
        other = replace(self, operator=replace(self.operator, signal=signal))
        vars(other)["pattern"] = self.pattern
        return other

    def projected(self, basis: Array) -> VaryingSystem:
        """The Galerkin projection on the rows of `basis`, which are orthonormal in the norm."""
        count, lifts = len(basis), len(self.lifted)
        trials = np.zeros((self.size + lifts, count + lifts), basis.dtype)
        trials[: self.size, :count], trials[self.size :, count:] = basis.T, np.eye(lifts)
        return VaryingSystem(
            self.operator.between(basis.conj(), trials),
            self.lifted,
            self.norm.projected(basis),
            Work(),
            lambda vector: self.locate(vector @ basis),
            self,
        )

    def states(self, nodes: Nodes, unknowns: Array) -> Array:
        if not len(self.lifted):
            return unknowns
        return np.concatenate([unknowns, nodes.signal[self.lifted]])

    def _moving(self, nodes: Nodes, unknowns: Array) -> tuple[Array, Array]:
        states = self.states(nodes, unknowns)
        return states, nodes.differentiate(states) if nodes.differentiate else 0 * states

    def residual(self, nodes: Nodes, unknowns: Array) -> Array:
        """At the nodes of a step, or else for a state at rest."""
        return self.operator.residual(nodes, *self._moving(nodes, unknowns))

    def stored(self, before: Array, after: Array) -> Array:
        """The heat that it takes to get from one state to another, at the mean capacity."""
        nodes, T = self.mean_nodes(), self.signal.T
        pair = Nodes.instant(nodes.times[0], nodes.signal[:, [0, 0]], T)
        return np.asarray(INSTANT * T * self.residual(pair, np.stack([before, after], 1))[:, 1])

    def stopped(self, before: Array, after: Array) -> Array | None:
        """`after`, with every unknown that leapt over a plateau put on it. None if none did."""
        result = None
        for rows, middle, radius in self._plateaus:
            old, new = before[rows] - middle, (after if result is None else result)[rows] - middle
            leapt = (old * new < 0) & (np.minimum(np.abs(old), np.abs(new)) > radius)
            if leapt.any():
                result = after.copy() if result is None else result
                result[rows] = np.where(leapt, middle, result[rows])
        return result

    @cached_property
    def _plateaus(self) -> list[tuple[Array, float, float]]:
        found = ((self._numbers(p), p.term.plateau) for p in self.operator.terms if p.term.plateau)
        return [(numbers[numbers >= 0], *plateau) for numbers, plateau in found]

    def _numbers(self, placed: Placed) -> Array:
        """At full size each dof of a term is one unknown, or none, which is −1."""
        return np.asarray(np.rint(placed.tests.T @ np.arange(1.0, self.size + 1)), np.intp) - 1

    def linearised(
        self, nodes: Nodes, unknowns: Array, chosen: slice = slice(None)
    ) -> Linearisation:
        """The derivatives of that residual, at the `chosen` nodes."""
        operator, signal = self.operator, nodes.signal[:, chosen]
        masses, stiffnesses = self._affine_values
        mass = signal[operator.masses.columns].T @ masses
        parts = [mass, np.zeros(mass.shape), signal[operator.stiffnesses.columns].T @ stiffnesses]
        if operator.terms:
            states, rates = (array[:, chosen] for array in self._moving(nodes, unknowns))
            nodes = Nodes(nodes.times[chosen], signal)
        for placed, gather in zip(operator.terms, self._gatherers, strict=True):
            own = placed.trials @ rates if placed.term.of_rate else rates[:0]
            found = placed.term.derivatives(nodes, placed.trials @ states, own)
            for part, matrices in zip(parts, found, strict=True):
                for row, cells in zip(part, () if matrices is None else matrices, strict=False):
                    row += gather(cells.ravel())
        return Linearisation(*parts)

    def mean_nodes(self) -> Nodes:
        """Times all over [0, T], at each of which the signal has its mean."""
        T, count = self.signal.T, 1 if self.linear else MEAN_SAMPLES
        mean = self.signal.integral()[:, None] / T
        return Nodes((np.arange(count) + 0.5) * T / count, mean.repeat(count, axis=1))

    @cached_property
    def _square_matrices(self) -> tuple[list[Any], list[Any]]:
        masses, stiffnesses = (
            [matrix[:, : self.size] for matrix in affine.matrices]
            for affine in (self.operator.masses, self.operator.stiffnesses)
        )
        return masses, stiffnesses

    @cached_property
    def pattern(self) -> Pattern:
        size, matrices = self.size, [m for part in self._square_matrices for m in part]
        if size <= DENSE_SIZE or not all(map(sparse.issparse, matrices)):
            return Pattern(size, None, self.work)
        entries = [(matrix.row, matrix.col) for matrix in map(sparse.coo_matrix, matrices)]
        entries += [self._term_entries(placed)[:2] for placed in self.operator.terms]
        rows, columns = map(np.concatenate, zip(*entries, strict=True))
        pattern = Pattern.of(size, rows, columns, self.work)
        return Pattern(size, None, self.work) if pattern.count > DENSE_SHARE * size**2 else pattern

    @cached_property
    def _affine_values(self) -> tuple[Array, Array]:
        masses, stiffnesses = (
            np.array([self.pattern.values(matrix) for matrix in part])
            for part in self._square_matrices
        )
        return masses, stiffnesses

    def _term_entries(self, placed: Placed) -> tuple[Array, Array, Array]:
        """The rows and columns of a term's entries between unknowns, and which entries they are."""
        rows, columns = _pairs(self._numbers(placed)[placed.term.cells])
        kept = (rows >= 0) & (columns >= 0)
        return rows[kept], columns[kept], kept

    @cached_property
    def _gatherers(self) -> list[Callable[[Array], Array]]:
        return [self._gatherer(placed) for placed in self.operator.terms]

    def _gatherer(self, placed: Placed) -> Callable[[Array], Array]:
        """The map from a term's cell matrices to values on the pattern."""
        if sparse.issparse(placed.tests):
            pattern, (rows, columns, kept) = self.pattern, self._term_entries(placed)
            places = np.full(len(kept), pattern.count)
            places[kept] = pattern.places(rows, columns)
            return lambda entries: np.bincount(places, entries, pattern.count + 1)[:-1]
        rows, columns = _pairs(placed.term.cells)
        own = Pattern.of(len(placed.term.dofs), rows, columns, self.work)
        places, trials = own.places(rows, columns), placed.trials[:, : self.size].copy()

        def projected(entries: Array) -> Array:
            matrix = own.matrix(np.bincount(places, entries, own.count))
            return np.asarray(placed.tests @ (matrix @ trials)).ravel()

        return projected


def _blocks(rows: list[list[Any]]) -> Any:
    if not all(sparse.issparse(block) for row in rows for block in row):
        return np.block([[*map(as_dense, row)] for row in rows])
    matrix = sparse.vstack([sparse.hstack(row, format="csr") for row in rows], format="csr")
    matrix.eliminate_zeros()
    return matrix


def _product(tests: Any, matrix: Any, trials: Any) -> Any:
    matrix = matrix if trials is None else matrix @ trials
    return matrix if tests is None else tests @ matrix


def _pairs(cells: Array) -> tuple[Array, Array]:
    local = cells.shape[1]
    return np.repeat(cells.ravel(), local), np.tile(cells, local).ravel()
