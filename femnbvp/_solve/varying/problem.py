"""An equation whose operator varies, brought to the plain matrices and terms of its method."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._equations.base import Model
from ..._equations.terms.parts import Rows
from ..._linalg.pattern import SolverContext
from ..._methods.shooting.system import VaryingSystem
from ..._numerics.norms import Norm
from ..._semidiscrete import Affine, Placed, SemiDiscrete
from ..._time.functional import Functional
from ..._time.piecewise import Interval
from ..pencils import pencil_on

# Tuned, and held by the survey in tests/nonlinear: values of t are fitted this far below tol.
DATA_ACCURACY, BEST_ACCURACY = 1e-6, 1e-13


class VaryingProblem:
    """The balance of every dof and the inflow through every facet, as operators on all dofs."""

    def __init__(
        self, model: Model, functional: Functional, tol: float, linear_solver: Any
    ) -> None:
        self.model, self.functional, self._linear_solver = model, functional, linear_solver
        accuracy = max(DATA_ACCURACY * tol, BEST_ACCURACY)
        self.interval = Interval(functional.T, accuracy, functional.periodic)
        self.parts = parts = model.parts(self.interval)
        parts.knots += [functional.times, *([functional.weight.knots] if functional.weight else [])]
        self.signal, fixed = parts.signal(), parts.fixed
        self.constraints, self._size = fixed.constraints, fixed.stiffness.shape[0]
        self.lifted = np.flatnonzero(fixed.lifts.any(axis=1))
        self.lifts = fixed.lifts[self.lifted]
        self._mass = sparse.identity(self._size, format="csr") if fixed.mass is None else fixed.mass

    @cached_property
    def system(self) -> VaryingSystem:
        parts, fixed, constraints = self.parts, self.parts.fixed, self.constraints
        balance = self._operator(parts.balance, self._mass, fixed.stiffness, fixed.loads)
        free = constraints.restrict_columns(sparse.identity(self._size, format="csr"))
        if self.model.space:
            trials = sparse.hstack([free, sparse.csr_matrix(self.lifts.T)], format="csr")
            balance = balance.between(free.T.tocsr(), trials)
        unit = constraints.restrict(np.ones(self._size) if fixed.unit is None else fixed.unit)
        norm = Norm(constraints.restrict_matrix(self._mass), unit)
        work = SolverContext(self._pencil, self._linear_solver is None)
        system = VaryingSystem(balance, self.lifted, norm, work, self._locate)
        self.require_real(system.dtype)
        return system

    def require_real(self, dtype: np.dtype[Any]) -> None:
        if dtype.kind == "c" and (names := self.model.variation.of_state):
            raise InputError(
                f"All values must be real where {names[0]} depends on u, but some are complex. For "
                "a harmonic load, give its cosine and solve with TimePeriodic()."
            )

    def _pencil(self, mass: Any, stiffness: Any) -> Any:
        # The stages of a step, solved together, are no functions on the mesh.
        space = self.model.space if mass.shape[0] == self.system.size else None
        return pencil_on(space, self.constraints, mass, stiffness, self._linear_solver)

    def _operator(self, rows: Rows, mass: Any, stiffness: Any, loads: Array) -> SemiDiscrete:
        """The varying `rows`, added to fixed matrices and loads."""
        one = self.parts.one
        masses = [(0 * mass if self.parts.own_capacity else mass, one), *rows.masses]
        dtype = np.result_type(loads, *{load.dtype for load, _ in rows.loads})
        all_loads = np.zeros((self.signal.count, loads.shape[1]), dtype)
        all_loads[: len(loads)] = loads
        for load, column in rows.loads:
            all_loads[column] += load
        return SemiDiscrete(
            self.signal,
            Affine.of(masses),
            Affine.of([(stiffness, one), *rows.stiffnesses]),
            all_loads,
            [self._placed(term, rows is self.parts.balance) for term in rows.terms],
        )

    def _placed(self, term: Any, on_dofs: bool) -> Placed:
        picked = sparse.identity(self._size, format="csr")[term.dofs]
        if on_dofs:
            return Placed(term, picked, picked.T.tocsr())
        assert self.parts.inflows is not None
        return Placed(term, picked, sparse.identity(len(self.parts.inflows.facets), format="csr"))

    def inflow(self) -> SemiDiscrete:
        """Its residual is the inflow through each facet."""
        parts, inflows = self.parts, self.parts.inflows
        assert inflows is not None
        direct = self._operator(
            parts.inflow, inflows.of_rates, inflows.of_values, -inflows.of_signal.T
        )
        if not inflows.shares.nnz:
            return direct
        nothing = sparse.csr_matrix(self._mass.shape)
        balance = self._operator(parts.balance, nothing, nothing, np.zeros((0, self._size)))
        return direct + balance.between(inflows.shares, sparse.identity(self._size, format="csr"))

    def typical(self) -> Array:
        """Unknowns at a level that the boundary conditions suggest."""
        parts, levels = self.parts, list(self.parts.levels)
        if len(self.constraints.fixed):
            mean = self.signal.integral()[self.lifted] @ self.lifts / self.functional.T
            levels.append(float(mean[self.constraints.fixed].real.mean()))
        level = np.mean(levels or parts.melting_points or [0.0])
        assert self.system.norm.unit is not None
        return np.asarray(level * self.system.norm.unit)

    def _locate(self, unknowns: Array) -> str:
        dof, space = int(np.abs(self.constraints.prolong(unknowns)).argmax()), self.model.space
        if space is None:
            return f"entry {dof}"
        return f"x = ({', '.join(f'{x:.6g}' for x in space.doflocs[:, dof])})"
