"""The equation Σ θᵢ(t) Mᵢ x' + Σ θⱼ(t) Kⱼ x + g(t, x, x') = s(t) @ loads.

The state x is the unknowns y, followed by the components of the signal s that carry Dirichlet
values. Each θ is a component of s. Arrays of states have one column for each time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ._base.checks import Array
from ._linalg.matrices import as_dense
from ._time.piecewise import PiecewisePolynomial

# Derived: the fit of a value of t places its jumps to 2e-13 T, and a law is not asked nearer one.
EDGE = 5e-13
INSTANT = 1e-30  # derived: this part of T is a step in which nothing flows
ONE = 0  # the component of the signal that is 1 at all times


class StageTimes(NamedTuple):
    """Times at which the equation is evaluated."""

    times: Array
    signal: Array  # (count, times)
    # At the nodes of steps, the derivative of whatever is interpolated there.
    differentiate: Callable[[Array], Array] | None = None

    @classmethod
    def instant(cls, time: float, signal: Array, T: float) -> StageTimes:
        """A step just after `time` in which nothing flows, between two columns of the signal."""
        times = np.full(2, time + EDGE * T)
        return cls(times, signal, lambda values: (values - values[:, :1]) / (INSTANT * T))


class NonlinearTerm(Protocol):
    """A part of g, which acts on a few `dofs` of its own. A bad state raises `StateRefused`."""

    dofs: Array
    of_rate: bool  # whether it looks at x'. If not, it is given none
    plateau: tuple[float, float] | None  # the middle and the radius of a range where u dwells

    @property
    def cells(self) -> Array:
        """(n, local): which of its dofs are coupled."""

    @property
    def has_kinks(self) -> bool:
        """Whether its derivative jumps."""

    def forces(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        """Its part of the residual, of shape (dofs, times)."""

    def derivatives(self, nodes: StageTimes, states: Array, rates: Array) -> Sequence[Array | None]:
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

    term: NonlinearTerm
    trials: Any
    tests: Any


@dataclass(frozen=True, eq=False)
class SemiDiscrete:
    """The left side less the right, for any rows."""

    signal: PiecewisePolynomial
    masses: Affine
    stiffnesses: Affine
    loads: Array  # (count, rows)
    terms: Sequence[Placed]
    unit: Array | None = None  # the function 1 as a state, whose multiple is multiplied apart

    def residual(self, nodes: StageTimes, states: Array, rates: Array) -> Array:
        gather, scatter, columns, ends = self._fused
        if self.unit is None:
            taken = gather @ np.concatenate([rates, states])
        else:
            # Otherwise the rounding of K u would swamp the slow warming of a good conductor.
            entry, unit, image = self._of_unit
            taken = gather @ np.concatenate([rates, states - unit * states[entry]])
            taken = taken + image * states[entry]
        count = states.shape[1]
        products = taken[: ends[0]].reshape(len(columns), -1, count)
        total = np.einsum("kij,kj->ij", products, nodes.signal[columns])
        total = total - self.loads.T @ nodes.signal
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
    def _of_unit(self) -> tuple[int, Array, Array]:
        """Its largest entry, the column in which that is 1, and the product with that column."""
        assert self.unit is not None
        entry = int(np.abs(self.unit).argmax())
        unit = self.unit[:, None] / (self.unit[entry] or 1.0)
        return entry, unit, self._fused[0] @ np.concatenate([0 * unit, unit])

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

    def between(self, tests: Any, trials: Any) -> SemiDiscrete:
        """For the states trials @ x, and the rows tests @ residual, where None is the identity."""
        return SemiDiscrete(
            self.signal,
            self.masses.between(tests, trials),
            self.stiffnesses.between(tests, trials),
            np.asarray(_product(tests, self.loads.T, None)).T,
            [
                Placed(p.term, _product(None, p.trials, trials), _product(tests, p.tests, None))
                for p in self.terms
            ],
        )

    def __add__(self, other: SemiDiscrete) -> SemiDiscrete:
        return SemiDiscrete(
            self.signal,
            Affine.of(self.masses.products + other.masses.products),
            Affine.of(self.stiffnesses.products + other.stiffnesses.products),
            self.loads + other.loads,
            [*self.terms, *other.terms],
        )


class Rows:
    """Collects the summands of a `SemiDiscrete` that has `count` rows and `size` dofs."""

    def __init__(self, count: int, size: int) -> None:
        self._count = count
        self._size = size
        self._masses: list[tuple[Any, int]] = []
        self._stiffnesses: list[tuple[Any, int]] = []
        self._loads: list[tuple[Array, int]] = []
        self._terms: list[Placed] = []

    @property
    def fixed(self) -> bool:
        """Whether there is just one mass and one stiffness, with constant factors."""
        return len(self._masses) == len(self._stiffnesses) == 1 and not self._terms

    def add_matrix(self, matrix: Any, column: int, of_rate: bool = False) -> None:
        """Add s[column] · matrix @ x, or the same for x'."""
        (self._masses if of_rate else self._stiffnesses).append((matrix, column))

    def add_loads(self, vectors: Array, first: int) -> None:
        """Add vectors to the right side, times the components of s from `first` on."""
        self._loads.append((vectors, first))

    def add_nonlinear(self, term: NonlinearTerm, on_dofs: bool = True) -> None:
        """Add a part of g. Its forces are on its own dofs, or else on all the rows."""
        trials = sparse.identity(self._size, format="csr")[term.dofs]
        tests = trials.T.tocsr() if on_dofs else sparse.identity(self._count, format="csr")
        self._terms.append(Placed(term, trials, tests))

    def summed_loads(self, columns: int) -> Array:
        """The right side, with one vector for each component of the signal."""
        dtype = np.result_type(float, *{vectors.dtype for vectors, _ in self._loads})
        total = np.zeros((columns, self._count), dtype)
        for vectors, first in self._loads:
            total[first : first + len(vectors)] += vectors
        self._loads = [(total, ONE)]  # The parts would take as much memory again.
        return total

    def semidiscrete(self, signal: PiecewisePolynomial) -> SemiDiscrete:
        masses = Affine.of(self._masses)
        stiffnesses = Affine.of(self._stiffnesses)
        loads = self.summed_loads(signal.count)
        return SemiDiscrete(signal, masses, stiffnesses, loads, list(self._terms))


def _blocks(rows: list[list[Any]]) -> Any:
    if not all(sparse.issparse(block) for row in rows for block in row):
        return np.block([[*map(as_dense, row)] for row in rows])
    matrix = sparse.vstack([sparse.hstack(row, format="csr") for row in rows], format="csr")
    matrix.eliminate_zeros()
    return matrix


def _product(tests: Any, matrix: Any, trials: Any) -> Any:
    matrix = matrix if trials is None else matrix @ trials
    return matrix if tests is None else tests @ matrix
