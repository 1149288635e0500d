"""One call of the user's `run`, with its warnings held back."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from .._base.checks import Array
from .._base.errors import Doubt, held_doubts
from .._coefficients.dofs import Interpolator, LocalDofs
from .._equations.periodic import Periodic
from .._equations.spatial import SpatialModel
from .._fem.facets import Surface
from .._fem.space import Space, space_of
from .._mesh.bisection import matching_sides
from .._mesh.periodic import congruence
from .._mesh.quadrature import Points
from .._results.solution import Solution, separated_of
from .._results.steady import SteadyState
from .._results.temporal import Stacked
from .._solve.checks.observers import observed_solves
from .._solve.checks.swing import ThermalWave
from .._time.piecewise import Interval, PiecewisePolynomial

# What starts at t = 0 or at a knot of the data is followed at these ages, as shares of T. Tuned
# (benchmarks/adaptivity.py), as are the number of knots that are looked at, the weight of a kink
# against a jump, and the share of the data's range below which neither counts.
_AGES = np.append(0.0, 4.0 ** -np.arange(3, 11))
_MOST_KNOTS, _KINK, _SUDDEN = 24, 0.1, 1e-4
_MISSED, _SOME_TIME = 0.5, 0.382  # tuned: a share of the data's deviation, and one of T
_ROUGHLY = 1e-6  # tuned: a relative accuracy that is ample for weights and checks


class BadRun(Exception):
    """`run` is not what `adapt` needs, on any mesh."""


@dataclass(frozen=True, eq=False)
class Run:
    """A result, as u(t) = factors(t) @ vectors, and what is known of its equation."""

    result: Solution | SteadyState
    space: Space
    model: SpatialModel | None
    swings: list[ThermalWave]  # of boundary values, which the mesh cannot hold
    doubts: list[Doubt]

    @property
    def T(self) -> float | None:
        return None if isinstance(self.result, SteadyState) else self.result.T

    @property
    def vectors(self) -> Array:
        if isinstance(self.result, SteadyState):
            return self.result.values[None]
        return separated_of(self.result).vectors

    def factors(self, times: Array) -> Array:
        if isinstance(self.result, SteadyState):
            return np.ones((len(times), 1))
        return separated_of(self.result).factors(times)

    @cached_property
    def knots(self) -> Array:
        """The times at which the data start, or change most suddenly."""
        if isinstance(self.result, SteadyState):
            return np.zeros(0)
        separated = separated_of(self.result)
        signals = list(separated.other_data)
        if isinstance(separated.coefficients, Stacked):
            signals.append(separated.coefficients.second)
        start = [] if separated.periodic else [0.0]
        return np.unique(np.concatenate([start, *map(_sudden_changes, signals)]))

    def times(self) -> Array:
        """Times at which the error is likely to be at its largest."""
        if isinstance(self.result, SteadyState):
            return np.zeros(1)
        T, usual = self.result.T, self.result.times
        ages = T * (_AGES if len(self.knots) < _MOST_KNOTS / 4 else _AGES[::3])
        return np.union1d(usual, (self.knots[:, None] + ages).clip(0, T))

    def capacity(self, points: Points) -> Array:
        """The weight of the mass norm."""
        if self.model and self.model.coefficients:
            return np.asarray(self.model.coefficients.capacity_at(points).real)
        return np.ones((1, 1))

    def stiffness(self) -> Any:
        """K of the known model. Coefficients that vary are taken at their means."""
        assert self.model is not None
        if not self.model.variation:
            return self.model.matrices[0]
        state = self.result if isinstance(self.result, SteadyState) else self.result.mean()
        frozen = self.model.frozen(Interval(self.T or 1.0, _ROUGHLY), state.values)
        return cast(SpatialModel, frozen).matrices[0]

    def misses_boundary_values(self) -> bool:
        """Whether the nodes show little of some Dirichlet value, as where they are its zeros."""
        space, t = self.space, _SOME_TIME * (self.T or 0.0)
        if self.model is None or space.components > 1 or not space.lagrange:
            return False
        local = LocalDofs(space)
        for bc in self.model.dirichlet:
            surface = Surface(space, bc.facets)
            interpolator = Interpolator(local, local.on_facets(bc.facets, local.names))
            for field in (term.field for term in bc.assemblers[0].terms if not term.field.uniform):
                nodal = np.zeros(space.size, complex)
                nodal[interpolator.dofs] = interpolator(field, t, component=0)
                exact = surface.values(field, t)
                miss = np.sqrt(np.mean(np.abs(exact - surface.trace() @ nodal) ** 2))
                if miss > _MISSED * exact.std() + _ROUGHLY * np.abs(exact).max():
                    return True
        return False

    def periodic_vertices(self) -> list[Array]:
        """Those of each `PeriodicBC`, or of all sides that match if the equation is not known."""
        if self.model is None:
            return matching_sides(self.space.mesh)
        pairs = (bc.facet_pairs for bc in self.model.boundaries if isinstance(bc, Periodic))
        motions = (congruence(self.space.mesh, *pair) for pair in pairs)
        return [motion.vertices for motion in motions if motion]

    def returned(self, mesh_error: float | None) -> Solution | SteadyState:
        """The result with its estimate, once its warnings have been issued.

        Those of a coarse mesh, and of the rounding that small cells bring, are in the estimate.
        """
        for doubt in self.doubts:
            if mesh_error is None or doubt.cause not in ("coarse mesh", "rounding"):
                doubt.issue()
        self.result.info = replace(self.result.info, mesh_error=mesh_error)
        return self.result


def _sudden_changes(signal: PiecewisePolynomial) -> Array:
    """The knots with the largest jumps, or kinks over the pieces beside them."""
    widths = np.minimum(signal.widths, np.roll(signal.widths, 1))[:, None]
    changes = np.abs(signal.jumps()) + _KINK * widths * np.abs(signal.derivative().jumps())
    starts = signal.coefficients[:, 0]
    ranges = np.abs(np.concatenate([starts - starts[0], *signal.coefficients.swapaxes(0, 1)[1:]]))
    ranges = ranges.max(axis=0)
    shares = (changes / np.where(ranges > 0, ranges, np.inf)).max(axis=1, initial=0.0)
    largest = np.argsort(-shares, kind="stable")[:_MOST_KNOTS]
    return np.asarray(signal.knots[largest[shares[largest] > _SUDDEN]])


def run_on(run: Callable[[Any], object], mesh: Any) -> Run:
    with held_doubts() as held, observed_solves() as observed:
        result = run(mesh)
    if not isinstance(result, Solution | SteadyState) or result.space is None:
        raise BadRun(
            "run must return what solve returns for an equation on the mesh, a Solution or a "
            f"steady state; got {reprlib.repr(result)}. End it with `return solve(...)`, and "
            "derive other quantities from the result of adapt."
        )
    space = space_of(result.space)
    if not np.array_equal(np.sort(space.mesh.t, axis=0), np.sort(mesh.t, axis=0)):
        raise BadRun(
            f"run must solve on the mesh that it is given, which has {mesh.nelements:,} cells, "
            f"but its result is on another, with {space.mesh.nelements:,}. Build the "
            "FunctionSpace, the conditions and the equation inside run, from its argument."
        )
    own = [m for m in observed.models if isinstance(m, SpatialModel) and m.space is space]
    swings = [swing for swing in observed.swings if swing.space.mesh is space.mesh]
    return Run(result, space, own[-1] if own else None, swings, held)
