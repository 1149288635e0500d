"""The problem as shooting sees it: a square system, its Jacobian, and a condition in time."""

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
from ..._semidiscrete import INSTANT, Affine, Linearisation, Placed, SemiDiscrete, StageTimes
from ..._time.functional import Functional
from ..._time.piecewise import PiecewisePolynomial
from ..system import Level


@dataclass(frozen=True, eq=False)
class VaryingSystem:
    """An equation with one row for each unknown, and the norm in which its errors count.

    The operator acts on states x, which are the unknowns y followed by the Dirichlet values.
    Arrays of either have one column for each time.
    """

    operator: SemiDiscrete
    lifted: Array  # the components of the signal that are Dirichlet values, and so follow y in x
    norm: Norm
    work: SolverContext
    locate: Callable[[Array], str]  # names the place where a vector is largest, for messages
    origin: VaryingSystem | None = None  # the system that this one is a projection of
    shared_pattern: Pattern | None = None  # the pattern of a system with the same matrices
    regular: bool = True  # whether M is Hermitian and positive definite

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return int(self.operator.loads.shape[1])

    @property
    def signal(self) -> PiecewisePolynomial:
        """All the functions of time that multiply a matrix or a load."""
        return self.operator.signal

    @property
    def linear(self) -> bool:
        return not self.operator.terms

    @property
    def has_kinks(self) -> bool:
        """Whether the Jacobian jumps with u, as it does at a melting point."""
        return any(placed.term.has_kinks for placed in self.operator.terms)

    @cached_property
    def hermitian(self) -> bool:
        """Whether every matrix is Hermitian."""
        if self.origin:
            return self.origin.hermitian  # The rounding of a projection would hide it.
        return all(map(is_hermitian, self._masses + self._stiffnesses))

    @cached_property
    def lifts_jump(self) -> Array:
        """For each piece, whether a Dirichlet value jumps at its start. T comes before 0."""
        return self._jumps(self.lifted)

    @cached_property
    def data_jump(self) -> Array:
        """For each piece, whether anything jumps at its start, as the data may do at t = 0."""
        return np.append(True, self._jumps(slice(None))[1:])

    def _jumps(self, columns: Array | slice) -> Array:
        sizes = np.abs(self.signal.coefficients[:, :, columns]).max(axis=(0, 1), initial=0.0)
        jumps = np.abs(self.signal.jumps()[:, columns])
        rounding = 1e4 * EPS * sizes  # of a polynomial that is summed at the end of its piece
        return (jumps > rounding).any(axis=1)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        operator = self.operator
        parts = [*operator.masses.matrices, *operator.stiffnesses.matrices, operator.loads]
        return np.result_type(float, self.signal.coefficients, *{part.dtype for part in parts})

    def with_signal(self, signal: PiecewisePolynomial) -> VaryingSystem:
        """The same matrices under another signal."""
        operator = replace(self.operator, signal=signal)
        return replace(self, operator=operator, shared_pattern=self.pattern)

    def projected(self, basis: Array) -> VaryingSystem:
        """The Galerkin projection on the rows of `basis`, which are orthonormal in the norm."""
        count = len(basis)
        lifts = len(self.lifted)
        trials = np.zeros((self.size + lifts, count + lifts), basis.dtype)
        trials[: self.size, :count] = basis.T
        trials[self.size :, count:] = np.eye(lifts)
        return VaryingSystem(
            operator=self.operator.between(basis.conj(), trials),
            lifted=self.lifted,
            norm=self.norm.projected(basis),
            work=SolverContext(),
            locate=lambda vector: self.locate(vector @ basis),
            origin=self,
        )

    def nodes_at(self, times: Array) -> StageTimes:
        """Times that belong to no step, with the signal there."""
        return StageTimes(times, self.signal(times).T)

    def mean_nodes(self) -> StageTimes:
        """Times all over [0, T], at each of which the signal is given its mean.

        Several times are needed only to average a nonlinear law that depends on t itself.
        """
        count = 1 if self.linear else 12
        times = (np.arange(count) + 0.5) * self.signal.T / count
        return StageTimes(times, self.signal.mean()[:, None].repeat(count, axis=1))

    def states(self, nodes: StageTimes, unknowns: Array) -> Array:
        """The unknowns, followed by the Dirichlet values."""
        if not len(self.lifted):
            return unknowns
        return np.concatenate([unknowns, nodes.signal[self.lifted]])

    def _states_and_rates(self, nodes: StageTimes, unknowns: Array) -> tuple[Array, Array]:
        states = self.states(nodes, unknowns)
        rates = nodes.differentiate(states) if nodes.differentiate else 0 * states
        return states, rates

    def residual(self, nodes: StageTimes, unknowns: Array) -> Array:
        """The residual at the nodes of a step. At other nodes, the unknowns count as at rest."""
        states, rates = self._states_and_rates(nodes, unknowns)
        return self._offset_operator.residual(nodes, states, rates)

    @cached_property
    def _offset_operator(self) -> SemiDiscrete:
        """The operator, which is told the function 1 so that it can treat an offset of u apart."""
        one = self.norm.unit
        state = None if one is None else np.append(one, 0 * self.lifted)
        return replace(self.operator, unit=state)

    def heat_between(self, before: Array, after: Array) -> Array:
        """The heat that it takes to get from one state to another, under the mean signal."""
        T = self.signal.T
        mean = self.mean_nodes()
        instant = StageTimes.instant(mean.times[0], mean.signal[:, [0, 0]], T)
        residual = self.residual(instant, np.stack([before, after], axis=1))
        return INSTANT * T * residual[:, 1]

    def stopped_at_plateaus(self, before: Array, after: Array) -> Array | None:
        """`after`, with each unknown that leapt over a melting range put into it, if any did."""
        stopped = after
        for rows, middle, radius in self._plateaus:
            old = before[rows] - middle
            new = stopped[rows] - middle
            leapt = (old * new < 0) & (np.minimum(np.abs(old), np.abs(new)) > radius)
            if leapt.any():
                stopped = stopped.copy()
                stopped[rows] = np.where(leapt, middle, stopped[rows])
        return None if stopped is after else stopped

    @cached_property
    def _plateaus(self) -> list[tuple[Array, float, float]]:
        """The unknowns that have a melting range, with its middle and its radius."""
        plateaus = []
        for placed in self.operator.terms:
            if placed.term.plateau:
                unknowns = self._unknowns_of(placed)
                plateaus.append((unknowns[unknowns >= 0], *placed.term.plateau))
        return plateaus

    def _unknowns_of(self, placed: Placed) -> Array:
        """At full size, the unknown that each dof of a term is, or −1 for a Dirichlet dof."""
        counted_from_one = placed.tests.T @ np.arange(1.0, self.size + 1)
        return np.rint(counted_from_one).astype(np.intp) - 1

    def linearised(
        self, nodes: StageTimes, unknowns: Array, chosen: slice = slice(None)
    ) -> Linearisation:
        """The derivatives of the residual at the `chosen` nodes, as values on the pattern."""
        operator = self.operator
        signal = nodes.signal[:, chosen]
        mass = signal[operator.masses.columns].T @ self._mass_values
        stiffness = signal[operator.stiffnesses.columns].T @ self._stiffness_values
        parts = Linearisation(mass, np.zeros(mass.shape), stiffness)
        if self.linear:
            return parts

        states, rates = self._states_and_rates(nodes, unknowns)
        chosen_nodes = StageTimes(nodes.times[chosen], signal)
        for placed, assemble in zip(operator.terms, self._assemblers, strict=True):
            own_states = placed.trials @ states[:, chosen]
            own_rates = (
                placed.trials @ rates[:, chosen] if placed.term.of_rate else rates[:0, chosen]
            )
            derivatives = placed.term.derivatives(chosen_nodes, own_states, own_rates)
            for part, derivative in zip(parts, derivatives, strict=True):
                if derivative is not None:
                    for values, cell_matrices in zip(part, derivative, strict=False):
                        values += assemble(cell_matrices.ravel())
        return parts

    @cached_property
    def pattern(self) -> Pattern:
        """The places of the Jacobian's entries."""
        if self.shared_pattern:
            return self.shared_pattern
        matrices = self._masses + self._stiffnesses
        dense = Pattern(self.size, None, self.work)
        # Dense matrices are the quicker ones if they are tiny, or if 15% of the entries are used.
        if self.size <= 24 or not all(map(sparse.issparse, matrices)):
            return dense
        entries = [(matrix.row, matrix.col) for matrix in map(sparse.coo_matrix, matrices)]
        entries += [self._entries_of(placed)[:2] for placed in self.operator.terms]
        rows, columns = map(np.concatenate, zip(*entries, strict=True))
        pattern = Pattern.of(self.size, rows, columns, self.work)
        return dense if pattern.count > 0.15 * self.size**2 else pattern

    def _between_unknowns(self, affine: Affine) -> list[Any]:
        """The matrices without their columns for the Dirichlet values."""
        return [matrix[:, : self.size] for matrix in affine.matrices]

    @cached_property
    def _masses(self) -> list[Any]:
        return self._between_unknowns(self.operator.masses)

    @cached_property
    def _stiffnesses(self) -> list[Any]:
        return self._between_unknowns(self.operator.stiffnesses)

    @cached_property
    def _mass_values(self) -> Array:
        return np.array([self.pattern.values(matrix) for matrix in self._masses])

    @cached_property
    def _stiffness_values(self) -> Array:
        return np.array([self.pattern.values(matrix) for matrix in self._stiffnesses])

    def _entries_of(self, placed: Placed) -> tuple[Array, Array, Array]:
        """The rows and columns of a term's entries between unknowns, and a mask of those."""
        rows, columns = _cell_entries(self._unknowns_of(placed)[placed.term.cells])
        kept = (rows >= 0) & (columns >= 0)
        return rows[kept], columns[kept], kept

    @cached_property
    def _assemblers(self) -> list[Callable[[Array], Array]]:
        """For each term, the map from its flat cell matrices to values on the pattern."""
        return [
            self._assembler(placed) if sparse.issparse(placed.tests) else self._projector(placed)
            for placed in self.operator.terms
        ]

    def _assembler(self, placed: Placed) -> Callable[[Array], Array]:
        rows, columns, kept = self._entries_of(placed)
        count = self.pattern.count
        # The entries of Dirichlet dofs are summed in one spare place, which is then dropped.
        places = np.full(len(kept), count)
        places[kept] = self.pattern.places(rows, columns)
        return lambda entries: np.bincount(places, entries, count + 1)[:-1]

    def _projector(self, placed: Placed) -> Callable[[Array], Array]:
        """On a subspace, a term's matrix is assembled on its own dofs and then projected."""
        rows, columns = _cell_entries(placed.term.cells)
        pattern = Pattern.of(len(placed.term.dofs), rows, columns, self.work)
        places = pattern.places(rows, columns)
        trials = placed.trials[:, : self.size].copy()

        def project(entries: Array) -> Array:
            matrix = pattern.matrix(np.bincount(places, entries, pattern.count))
            return np.asarray(placed.tests @ (matrix @ trials)).ravel()

        return project


@dataclass(frozen=True, eq=False)
class ShootingProblem:
    """A system with the condition functional(y) = target."""

    system: VaryingSystem
    functional: Functional
    target: Array
    advance: Callable[[int], object]  # moves the progress bar on by some steps
    level: Level | None = None

    @property
    def is_initial_value(self) -> bool:
        """Whether the condition looks at t = 0 alone, so that u(0) is known."""
        return self.functional.latest == 0

    @property
    def dtype(self) -> np.dtype[np.generic]:
        functional = self.functional
        weight = functional.weight.coefficients if functional.weight else 0.0
        return np.result_type(self.system.dtype, self.target, functional.factors, weight)


def at_rest(state: Array, nodes: StageTimes) -> Array:
    """One column for each node, all of them the same state."""
    return state[:, None].repeat(len(nodes.times), axis=1)


def relative(error: float, scale: float) -> float:
    """An error over the scale of the solution. If that is 0, the error stays absolute."""
    return error / (scale or 1.0)


def _cell_entries(cells: Array) -> tuple[Array, Array]:
    """The row and the column of each entry of the flat cell matrices, given the cells' dofs."""
    per_cell = cells.shape[1]
    return np.repeat(cells.ravel(), per_cell), np.tile(cells, per_cell).ravel()
