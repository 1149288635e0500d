"""The projection of S on a subspace, and its split into dynamic and algebraic parts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._linalg.matrices import times
from ..._numerics.low_rank import extend_span
from ..._numerics.sequences import fixed_noise
from ..._time.piecewise import PiecewisePolynomial
from ..reduced.dichotomy import InvariantSubspace, decoupled, graded_eigh
from ..reduced.ode import ReducedSystem, with_knots_of
from ..system import FULL_ACCURACY, System
from ..wellposedness import LARGEST_EXPONENT

# An eigenvalue of S below this part of 1/σ is zero but for the rounding of the solves. A true mode
# that fast has died out after 1e-11 T.
ALGEBRAIC = 1e-11


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """u = y @ modes + inputs(t) @ responses, where y solves the `system`.

    The `inputs` are the signal and its derivative, which the algebraic unknowns follow at once.
    `defects` holds, for each coefficient, what its vector lacks of solving the equation.
    """

    system: ReducedSystem
    modes: Array
    inputs: PiecewisePolynomial
    responses: Array
    defects: Array


class HighIndexError(Exception):
    """The stored unknowns alone have an index above 1."""


class ResolventProjection:
    """A basis V for the `stored` unknowns, which are those under a time derivative, with S V.

    S sees only those unknowns, so they obey an equation of their own. All others are found from
    them by one more product with S, which keeps rounding from growing where M cannot see it.
    V is orthonormal in the matrix `gram`.
    """

    def __init__(self, system: System, shift: float, stored: Array, gram: Any) -> None:
        self.system = system
        self.shift = shift
        self.stored = stored
        self._gram = gram
        self.basis = np.zeros((0, len(stored)), system.dtype)
        self.images = np.zeros((0, system.pencil.size), system.dtype)
        self._of_signal = self.solve(system.loads)
        self._of_rates = self.solve(system.rate_loads)
        self._constrained = self._has_constraints()

    def _has_constraints(self) -> bool:
        """Whether S has null vectors among the stored unknowns, as it does beside a pressure."""
        noise = fixed_noise(len(self.stored))[None]
        size = np.linalg.norm(noise)
        if not size or np.linalg.norm(noise - self._dynamic_part(noise)) < 1e-4 * size:
            return False
        # With a Jordan block at zero, the damped vector grows as the shift does, or as its square.
        norms = [np.linalg.norm(self._damped(noise, factor)) for factor in (1e2, 1e4, 1e6)]
        if norms[2] > 30 * max(norms[1], 10 * size) or norms[1] > 3e3 * max(norms[0], size):
            raise HighIndexError
        return True

    def _damped(self, rows: Array, factor: float) -> Array:
        """τ (K + τM)⁻¹M times the rows, for τ = factor · σ. That keeps the modes slower than τ."""
        shift = factor * self.shift
        return self.solve(shift * self.mass(rows), shift)[:, self.stored]

    def solve(self, loads: Array, shift: float | None = None) -> Array:
        """(K + σM)⁻¹ times each row, by default for the shift of S."""
        solved = np.zeros(loads.shape, self.system.dtype)
        acting = loads.any(axis=1)
        pencil = self.system.pencil
        shift = self.shift if shift is None else shift
        (states,) = pencil.solve([shift], [loads[acting]], FULL_ACCURACY)
        if self.system.fields:
            # One step of refinement makes each field accurate, however their units differ.
            residuals = loads[acting] - pencil.stiffness(states) - shift * pencil.mass(states)
            states = states + pencil.solve([shift], [residuals], 1e-6)[0]
        solved[acting] = states
        return solved

    def mass(self, rows: Array) -> Array:
        """M times vectors of the stored unknowns."""
        whole = np.zeros((len(rows), self.system.pencil.size), rows.dtype)
        whole[:, self.stored] = rows
        return self.system.pencil.mass(whole)

    def add_data(self, rows: Array) -> None:
        """Add vectors whole: their parts that violate a constraint, and the rest."""
        if self._constrained:
            violations = rows
            for _ in range(2):
                violations = violations - self._dynamic_part(violations)
            sizes = np.linalg.norm(violations, axis=1)
            violations = self._new_part(violations[sizes > 1e-12 * np.linalg.norm(rows, axis=1)])
            self._append(self._purified(violations, lambda new: new - self._dynamic_part(new)))
            self.add(rows)  # Purifying changes the rows a little, which a second pass makes up for.
        self.add(rows)

    def add(self, rows: Array) -> slice:
        """Add what is new in these vectors of the stored unknowns, and return where that lies."""
        new = self._new_part(rows)
        return self._append(self._purified(new, self._dynamic_part) if self._constrained else new)

    def _dynamic_part(self, rows: Array) -> Array:
        return self._damped(rows, 1 / ALGEBRAIC)

    def _purified(self, new: Array, part_of: Callable[[Array], Array]) -> Array:
        """New basis vectors that are wholly dynamic, or wholly algebraic.

        Orthogonalisation magnifies the rounding of the other kind. A mixture would pass for a very
        fast mode, with a large multiplier.
        """
        for _ in range(3):
            kept = part_of(new)
            sizes = np.linalg.norm(new, axis=1)
            was_pure = (np.linalg.norm(kept - new, axis=1) < 1e-4 * sizes).all()
            new = self._new_part(kept[np.linalg.norm(kept, axis=1) > 1e-3 * sizes])
            if was_pure:
                break
        return new

    def _new_part(self, rows: Array) -> Array:
        peaks = np.abs(rows).max(axis=1, initial=0.0, keepdims=True)
        new = extend_span(self.basis, rows / np.where(peaks > 0, peaks, 1), self._weighted)
        return new[: len(self.stored) - len(self.basis)]

    def _append(self, new: Array) -> slice:
        first = len(self.basis)
        self.basis = np.vstack([self.basis, new])
        self.images = np.vstack([self.images, self.solve(self.mass(new))])
        return slice(first, len(self.basis))

    def start(self) -> None:
        """Add the condition's target, and whatever the loads do against a constraint."""
        system = self.system
        data = [system.target[None]]
        if system.impulse is not None:
            data.append(self.solve(system.impulse[None]))
        if self._constrained:
            data += [self._of_signal, self._of_rates]
        self.add_data(np.vstack(data)[:, self.stored])

    def close(self) -> slice:
        """Add all that the data and S V hold beyond V. If that is nothing, the result is exact."""
        return self.add(np.vstack([self._of_signal, self._of_rates, self.images])[:, self.stored])

    def _weighted(self, rows: Array) -> Array:
        return times(self._gram, rows)

    def _coordinates(self, vectors: Array) -> Array:
        """The projection of vectors of all unknowns, as rows of coefficients."""
        return self._weighted(vectors[:, self.stored]) @ self.basis.conj().T

    def settled_eigenvalues(self) -> Array:
        """The eigenvalues of S whose Ritz vectors have converged."""
        values, vectors = np.linalg.eig(self._coordinates(self.images).T)
        residuals = vectors.T @ self.images[:, self.stored] - (vectors * values).T @ self.basis
        squares = np.einsum("ij,ij->i", residuals.conj(), self._weighted(residuals)).real
        nonzero = np.abs(values) * self.shift > ALGEBRAIC**0.5
        return values[nonzero & (squares < (1e-4 * np.abs(values)) ** 2)]

    def reduced(self) -> ReducedModel:
        """The Galerkin projection, as an ordinary differential equation and an algebraic one."""
        system = self.system
        shift = self.shift
        dynamic, algebraic = self._split()
        of_signal = self._coordinates(self._of_signal)
        of_rates = self._coordinates(self._of_rates)

        # The dynamic part: y' + (S⁻¹ − σ) y = S⁻¹ (K + σM)⁻¹ b.
        hermitian = dynamic.generator.ndim == 1
        if hermitian:
            inverse = np.diag(1 / dynamic.generator)
            matrix = 1 / dynamic.generator - shift
        else:
            inverse = np.linalg.inv(dynamic.generator.T)
            matrix = inverse.T - shift * np.eye(len(inverse))
        into_modes = dynamic.left_basis @ inverse
        target = self._coordinates(system.target[None])[0] @ dynamic.left_basis
        if system.impulse is not None:
            target = target + self._coordinates(self.solve(system.impulse[None]))[0] @ into_modes
        signal = with_knots_of(system.functional, system.signal)
        loads = of_signal @ into_modes
        rate_loads = of_rates @ into_modes
        reduced = ReducedSystem(
            matrix, hermitian, signal, loads, rate_loads, system.functional, target
        )

        # The algebraic part N z' + (1 − σN) z = g, to first order in the small matrix N.
        small = np.diag(algebraic.generator) if hermitian else algebraic.generator.T
        settle = np.linalg.inv(np.eye(len(small)) - shift * small)
        by_signal = of_signal @ algebraic.left_basis @ settle
        by_rate = (of_rates @ algebraic.left_basis - by_signal @ small) @ settle

        # In the basis V: the state y, and σy − y', for each mode and each input.
        at_once = np.vstack([by_signal, by_rate]) @ algebraic.right_basis
        states = np.vstack([dynamic.right_basis, at_once])
        lagging = shift * at_once - np.vstack([loads, rate_loads]) @ dynamic.right_basis
        lagging[len(loads) :] -= at_once[: len(loads)]
        vectors = np.vstack([inverse @ dynamic.right_basis, lagging]) @ self.images
        count = len(matrix)
        vectors[count:] += np.vstack([self._of_signal, self._of_rates])
        projected = states @ self.basis
        defects = vectors[:, self.stored] - projected
        vectors[:, self.stored] = projected
        inputs = PiecewisePolynomial.stack(system.T, [signal, signal.derivative()])
        return ReducedModel(reduced, vectors[:count], inputs, vectors[count:], defects)

    def _split(self) -> tuple[InvariantSubspace, InvariantSubspace]:
        """The invariant subspaces of the projected S: the dynamic one, and the algebraic one."""
        matrix = self._coordinates(self.images).T
        asymmetry = np.abs(matrix - matrix.conj().T).max(initial=0.0)
        if asymmetry * self.shift <= ALGEBRAIC / 10:
            values, vectors = graded_eigh((matrix + matrix.conj().T) / 2)
            moves = np.abs(values) * self.shift > ALGEBRAIC
            first, second = (
                InvariantSubspace(values[part], vectors[:, part].conj(), vectors[:, part].T, False)
                for part in (moves, ~moves)
            )
            return first, second

        identity = np.eye(len(matrix))
        whole = InvariantSubspace(matrix, identity, identity, growing=False)
        settled = self.settled_eigenvalues()

        def is_dynamic(value: complex) -> bool:
            if abs(value) * self.shift <= ALGEBRAIC:
                return False
            # A Ritz value on its way to zero may pass for a mode that grows beyond all bounds.
            explodes = (self.shift - 1 / value).real * self.system.T > LARGEST_EXPONENT
            return not explodes or bool((np.abs(settled - value) < 1e-3 * abs(value)).any())

        # Reordering moves the eigenvalues a little, which must not change the verdicts.
        values = np.linalg.eigvals(matrix)
        verdicts = [is_dynamic(value) for value in values]
        return decoupled(whole, lambda value: verdicts[np.abs(values - value).argmin()])
