"""The iteration: enrich the subspace at several shifts, until every field has settled."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._base.errors import ConvergenceError, IllPosedError
from ..._base.progress import progress_bar
from ..._linalg import make_pencil
from ..._linalg.mass import is_definite
from ..._linalg.matrices import magnitudes, row_sums
from ..._linalg.pencil import SingularShiftError
from ..._numerics.norms import FieldNorms
from ..._numerics.sequences import convergence_ratio, fixed_noise, geometric_tail
from .. import wellposedness
from ..krylov.error_grid import ErrorGrid
from ..reduced.ode import ReducedSolution
from ..system import Info, Request, Stacked, System, Trajectory
from .projection import HighIndexError, ReducedModel, ResolventProjection

# Neighbouring shifts are this factor apart, as in the Krylov method.
SHIFT_RATIO = 200.0
# An error within this factor of what rounding does to one solve cannot be told from that.
NOISE_BAND = 300.0
# A mode this many times faster than 1/T has settled within the rounding of a time.
INSTANT_RATE = 1e15

#: From a reduced model to its solution for the coefficients of the modes, and its `Info`.
Finish = Callable[[ReducedModel], Trajectory]


def solve_descriptor(
    system: System, request: Request, max_size: int | None, finish: Finish | None = None
) -> Trajectory:
    """The solution within `tol` for each field. `finish` may solve the last reduced model anew."""
    with progress_bar(request.progress, "Solving", "vectors") as advance, np.errstate(all="ignore"):
        try:
            model, error = DescriptorIteration(system, request.tol, max_size).run(advance)
        except HighIndexError:
            model, error = _in_turned_unknowns(system, request.tol, max_size, advance)
    wellposedness.warn_of_rounding(error, request.tol)
    pencil = system.pencil
    info = Info("krylov", error, pencil.factorizations, pencil.solves, terms=len(model.modes))
    if finish is None or not len(model.modes):
        return replace(_trajectory(model), info=info)
    return _composed(model, info, finish(model))


def _in_turned_unknowns(
    system: System, tol: float, max_size: int | None, advance: Callable[[int], object]
) -> tuple[ReducedModel, float]:
    """The solution in unknowns among which are the null vectors of M, which lowers that index.

    Finding those takes dense matrices, so it is tried for up to 2,000 unknowns.
    """
    matrices = system.pencil.dense() if system.pencil.size <= 2000 else None
    if matrices is not None:
        mass, stiffness = matrices
        sizes = row_sums(mass)
        _, values, turn = np.linalg.svd(mass / np.where(sizes > 0, sizes, 1)[:, None])
        turned_mass = mass @ turn.conj().T * (values > 100 * len(values) * EPS)
        pencil = make_pencil(turned_mass, stiffness @ turn.conj().T, gram=np.eye(len(mass)))
        turned = replace(system, pencil=pencil, target=turn @ system.target, fields=None)
        with pencil, suppress(HighIndexError):
            model, error = DescriptorIteration(turned, tol, max_size).run(advance)
            modes = model.modes @ turn.conj()
            return replace(model, modes=modes, responses=model.responses @ turn.conj()), error
    raise IllPosedError(
        "The equation has an index above 2: an unknown without a time derivative follows the "
        "second derivative of the data, as a force does that holds a position. Differentiate that "
        "constraint in time, so that it holds the velocity instead."
    ) from None


def _trajectory(model: ReducedModel) -> Trajectory:
    coefficients = Stacked(ReducedSolution(model.system), model.inputs)
    vectors = np.vstack([model.modes, model.responses])
    return Trajectory(vectors, coefficients, Info("krylov", np.inf, 0, 0))


def _composed(model: ReducedModel, info: Info, inner: Trajectory) -> Trajectory:
    """The solution whose modes follow the trajectory `inner`."""

    def extend(vectors: Array, terms: int) -> Trajectory:
        assert inner.extend is not None
        return _composed(model, info, inner.extend(inner.vectors, terms))

    error = info.error_estimate + inner.info.error_estimate
    both = replace(inner.info, error_estimate=error, factorizations=info.factorizations)
    vectors = np.vstack([inner.vectors @ model.modes, model.responses])
    coefficients = Stacked(inner.coefficients, model.inputs)
    return Trajectory(vectors, coefficients, both, extend if inner.extend else None)


class DescriptorIteration:
    """A rational Krylov iteration on S, whose error is estimated from the changes of u."""

    def __init__(self, system: System, tol: float, max_size: int | None) -> None:
        self.system = system
        self.tol = tol
        self.max_size = max_size or 1500
        matrices = system.pencil.matrices()
        assert matrices is not None
        self._mass, self._stiffness, gram = matrices
        self.norms = FieldNorms(gram, system.fields)
        self._stored = self._stored_unknowns()
        self._shifts = [self._regular_shift()]
        self._random = np.random.default_rng(0)

    def _stored_unknowns(self) -> Array:
        """The unknowns that stand under a time derivative, unless that is negligible."""
        pencil = self.system.pencil
        if pencil.regular:
            diagonal, row_sizes = pencil.row_scales()
            return np.flatnonzero(row_sizes * self.system.T < INSTANT_RATE * diagonal)
        return np.flatnonzero(np.ones(pencil.size) @ magnitudes(self._mass))

    def _regular_shift(self) -> float:
        """A shift of the order of 1/T. If K + σM is singular at two of them, it is so at all."""
        pencil = self.system.pencil
        for shift in np.array([7.3, 12.1]) / self.system.T:
            noise = fixed_noise(pencil.size)[None]
            try:
                state = pencil.solve(
                    [shift], [self._term_sizes(shift, np.ones(pencil.size)) * noise]
                )
                rounding = EPS * self._term_sizes(shift, state[0][0]) * noise
                moved = pencil.solve([shift], [rounding])[0]
            except SingularShiftError:
                continue
            if np.abs(moved).max() < 1e-3 * np.abs(state[0]).max():
                return float(shift)
        raise IllPosedError(
            "The equation leaves a field undetermined at every instant, as it does the level of "
            "the pressure where the velocity is prescribed all round, or of a body that has "
            "neither capacity nor cooling. Fix that level by a boundary condition, or by a "
            'multiplier in FunctionSpace(mesh, "R", 0), and check that every unknown has an '
            "equation."
        )

    def _term_sizes(self, shift: float, state: Array) -> Array:
        """The sum of the magnitudes of the terms in each row of (K + σM) state."""
        sizes = np.abs(state)
        return magnitudes(self._stiffness) @ sizes + shift * (magnitudes(self._mass) @ sizes)

    def _projection(self, system: System, scales: Array | None) -> ResolventProjection:
        """An empty projection. M is its inner product where it can be, which keeps it stable."""
        gram = _block(self._mass, self._stored)
        if scales is not None:
            gram = _block(self.norms.balanced(scales), self._stored)
        elif len(self._stored) and not (system.pencil.regular or is_definite(gram)):
            gram = _block(self.norms.gram, self._stored)
        return ResolventProjection(system, self._shifts[0], self._stored, gram)

    def run(self, advance: Callable[[int], object]) -> tuple[ReducedModel, float]:
        """The last reduced model, and the largest relative error of a field in it."""
        self._refuse_hidden_modes()
        projection = self._started(None)
        model = projection.reduced()
        changes = [np.inf]
        balanced = False
        while True:
            previous = model
            added = self._enrich(projection, previous)
            advance(added)
            model = projection.reduced()
            change, scales = self._compare(projection, model, previous)
            ratio = convergence_ratio(change, changes[-1])
            error = geometric_tail(change, ratio, safety=2.0, least_share=1.0)
            changes.append(change)
            exact = not added or len(projection.basis) == len(self._stored)
            if not balanced and change < 0.1 and self._needs_balance(scales):
                # A small field would drown in the inner product, so start again with weights.
                balanced = True
                projection = self._started(scales)
                model = projection.reduced()
                changes = [np.inf]
            elif exact:
                return self._finite(projection, model), 100 * EPS
            elif error <= self.tol:
                return model, max(error, 100 * EPS)
            elif len(changes) > 8 and min(changes[-4:]) > min(changes[:-4]) / 2 and change < 1e-3:
                return model, float(np.median(changes[-4:]))  # Rounding has set the floor.
            elif len(projection.basis) > self.max_size:
                self._finite(projection, model)
                raise ConvergenceError(
                    f"The Krylov subspace has passed its limit of {self.max_size} vectors, at a "
                    f"relative error of about {min(error, 1):.0e}, above tol = {self.tol:g}. "
                    "Raise tol, shorten T, or pass method=Krylov(max_size=...) with a higher limit."
                )
            elif not np.isfinite(changes[-5:]).any() and len(changes) > 5:
                self._finite(projection, model)

    def _finite(self, projection: ResolventProjection, model: ReducedModel) -> ReducedModel:
        """The model, unless its solution overflows."""
        ends = ReducedSolution(model.system).values(np.array([0.0, self.system.T]))
        if not np.isfinite(ends).all():
            rates = projection.shift - 1 / projection.settled_eigenvalues()
            raise wellposedness.ill_posed(self.system.functional, rates)
        return model

    def _started(self, scales: Array | None) -> ResolventProjection:
        projection = self._projection(self.system, scales)
        projection.start()
        return projection

    def _needs_balance(self, scales: Array) -> bool:
        """Whether the stored fields differ so much in size that the small ones lose digits."""
        fields = zip(self.norms.fields, scales, strict=True)
        sizes = [size for field, size in fields if size and np.isin(field, self._stored).any()]
        return len(sizes) > 1 and max(sizes) > 1e3 * min(sizes)

    def _refuse_hidden_modes(self) -> None:
        """Refuse a slow mode that the condition cannot see. Two dozen solves from noise find it."""
        functional = self.system.functional
        if not (functional.latest and len(self._stored)):
            return
        nothing = self.system.loads[:0]
        probe = self._projection(replace(self.system, loads=nothing, rate_loads=nothing), None)
        newest = probe.add(fixed_noise(len(self._stored))[None])
        for _ in range(24):
            newest = probe.add(probe.images[newest][:, self._stored])
        rates = probe.shift - 1 / probe.settled_eigenvalues()
        rates = rates[np.abs(rates.real) * functional.T < 30]
        if len(rates) and wellposedness.visibility(functional, rates).min() < 1e-11:
            raise wellposedness.ill_posed(functional, rates)

    def _grid(self, model: ReducedModel) -> Array:
        """Times that follow the layers of the model's fastest mode, which also sets the shifts."""
        system = model.system
        fastest = float(np.abs(system.matrix).max(initial=0.0))
        while 3 * self._shifts[-1] < fastest:
            self._shifts.append(SHIFT_RATIO * self._shifts[-1])
        return ErrorGrid.of(system.signal, self.system.strengths, fastest).times

    def _enrich(self, projection: ResolventProjection, model: ReducedModel) -> int:
        """Add mixtures of the defect over time, and a chain of solves from them at each shift."""
        before = len(projection.basis)
        coefficients = _trajectory(model).coefficients.values(self._grid(model))
        coefficients = np.nan_to_num(coefficients, nan=1.0, posinf=1.0, neginf=1.0)
        # Every time counts alike, so that a short layer is served as well as the slow rest.
        effects = np.abs(coefficients) @ np.abs(model.defects).max(axis=1, initial=0.0)
        coefficients /= np.where(effects > 0, effects, 1)[:, None]
        width = min(int(np.count_nonzero(self.system.strengths)) + 1, 12)
        mixtures = self._random.standard_normal((width, len(coefficients))) @ coefficients
        newest = projection.add(mixtures @ model.defects)
        # A round must be long enough for its change to show the error.
        while newest.stop > newest.start and len(projection.basis) < before + max(8, before // 4):
            for shift in [*self._shifts[1:], *self._shifts[:1]]:
                if shift == projection.shift:
                    solved = projection.images[newest]
                else:
                    solved = projection.solve(projection.mass(projection.basis[newest]), shift)
                following = projection.add(solved[:, self._stored])
                newest = following if following.stop > following.start else newest
            if following.stop == following.start:
                break
        if len(projection.basis) == before:
            projection.close()
        return len(projection.basis) - before

    def _compare(
        self, projection: ResolventProjection, model: ReducedModel, previous: ReducedModel
    ) -> tuple[float, Array]:
        """The largest relative change of a field, and what each field's is relative to."""
        times = self._grid(model)
        new = _trajectory(model)
        old = _trajectory(previous)
        values = new.coefficients.values(times)
        old_values = old.coefficients.values(times)
        extents = self.norms.extents()
        changes = np.zeros(len(extents))
        peaks = np.zeros(self.system.pencil.size)
        for rows in batches(len(times), 2**21 // len(peaks)):
            states = values[rows] @ new.vectors
            if not np.isfinite(states).all():
                return np.inf, np.ones(len(extents))
            extents = self.norms.extents(states.T, extents)
            peaks = np.maximum(peaks, np.abs(states).max(axis=0))
            differences = np.nan_to_num(states - old_values[rows] @ old.vectors, nan=np.inf)
            changes = np.maximum(changes, self.norms(differences.T))
        # A field that is zero but for rounding, as a pressure may be, has no digits to lose.
        rounding = EPS * self._term_sizes(projection.shift, peaks) * fixed_noise(len(peaks))
        noise = NOISE_BAND * self.norms(projection.solve(rounding[None]).T)
        scales = np.array([extent.scale(self.tol) for extent in extents])
        if not np.isfinite([scales, noise]).all():
            return np.inf, np.ones(len(scales))
        scales = np.where(scales > noise, scales, 0.0)
        relative = np.divide(changes, scales, out=np.zeros(len(scales)), where=scales > 0)
        return float(np.nan_to_num(relative, nan=np.inf, posinf=np.inf).max()), scales


def _block(matrix: Any, unknowns: Array) -> Any:
    return (matrix.tocsr() if sparse.issparse(matrix) else matrix)[unknowns][:, unknowns]
