"""An operator with one row for each unknown: its linearisation, and its projection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import EPS, Array
from ..._linalg.matrices import is_hermitian
from ..._linalg.pattern import Pattern, SolverContext
from ..._numerics.norms import Norm
from ..._semidiscrete import INSTANT, Linearisation, Placed, SemiDiscrete, StageTimes
from ..._time.piecewise import PiecewisePolynomial

# Up to this size, or above this share of nonzero entries, dense matrices are quicker. Tuned.
DENSE_SIZE = 24
DENSE_SHARE = 0.15
# A law of t is sampled at so many times where only its mean matters. Tuned.
MEAN_SAMPLES = 12
JUMP = 1e4 * EPS  # derived: less than this part of a value is the rounding of its polynomial


@dataclass(frozen=True, eq=False)
class VaryingSystem:
    """An operator with one row for each unknown, and the norm in which errors count."""

    operator: SemiDiscrete
    lifted: Array  # the components of the signal that follow y in x
    norm: Norm
    work: SolverContext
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
    def has_kinks(self) -> bool:
        return any(placed.term.has_kinks for placed in self.operator.terms)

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
            SolverContext(),
            lambda vector: self.locate(vector @ basis),
            self,
        )

    def states(self, nodes: StageTimes, unknowns: Array) -> Array:
        if not len(self.lifted):
            return unknowns
        return np.concatenate([unknowns, nodes.signal[self.lifted]])

    def _moving(self, nodes: StageTimes, unknowns: Array) -> tuple[Array, Array]:
        states = self.states(nodes, unknowns)
        return states, nodes.differentiate(states) if nodes.differentiate else 0 * states

    def residual(self, nodes: StageTimes, unknowns: Array) -> Array:
        """At the nodes of a step, or else for a state at rest."""
        return self._levelled.residual(nodes, *self._moving(nodes, unknowns))

    @cached_property
    def _levelled(self) -> SemiDiscrete:
        unit = self.norm.unit
        return replace(
            self.operator, unit=None if unit is None else np.append(unit, 0 * self.lifted)
        )

    def stored(self, before: Array, after: Array) -> Array:
        """The heat that it takes to get from one state to another, at the mean capacity."""
        nodes, T = self.mean_nodes(), self.signal.T
        pair = StageTimes.instant(nodes.times[0], nodes.signal[:, [0, 0]], T)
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
        self, nodes: StageTimes, unknowns: Array, chosen: slice = slice(None)
    ) -> Linearisation:
        """The derivatives of that residual, at the `chosen` nodes."""
        operator, signal = self.operator, nodes.signal[:, chosen]
        masses, stiffnesses = self._affine_values
        mass = signal[operator.masses.columns].T @ masses
        parts = [mass, np.zeros(mass.shape), signal[operator.stiffnesses.columns].T @ stiffnesses]
        if operator.terms:
            states, rates = (array[:, chosen] for array in self._moving(nodes, unknowns))
            nodes = StageTimes(nodes.times[chosen], signal)
        for placed, gather in zip(operator.terms, self._gatherers, strict=True):
            own = placed.trials @ rates if placed.term.of_rate else rates[:0]
            found = placed.term.derivatives(nodes, placed.trials @ states, own)
            for part, matrices in zip(parts, found, strict=True):
                for row, cells in zip(part, () if matrices is None else matrices, strict=False):
                    row += gather(cells.ravel())
        return Linearisation(*parts)

    def mean_nodes(self) -> StageTimes:
        """Times all over [0, T], at each of which the signal has its mean."""
        T, count = self.signal.T, 1 if self.linear else MEAN_SAMPLES
        mean = self.signal.integral()[:, None] / T
        return StageTimes((np.arange(count) + 0.5) * T / count, mean.repeat(count, axis=1))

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


def _pairs(cells: Array) -> tuple[Array, Array]:
    local = cells.shape[1]
    return np.repeat(cells.ravel(), local), np.tile(cells, local).ravel()
