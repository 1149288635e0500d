"""One call of the user's `run`, with its warnings held back."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Array
from .._base.errors import Doubt, held_doubts
from .._coefficients.dofs import Interpolator, LocalDofs
from .._equations.spatial import SpatialModel
from .._equations.terms.boundaries.dirichlet import Dirichlet
from .._equations.terms.boundaries.periodic import Periodic
from .._fem.facets import Surface
from .._fem.space import Space, space_of
from .._mesh.bisection import matching_sides
from .._mesh.periodic import congruence
from .._mesh.quadrature import Points
from .._methods.system import Stacked
from .._results.solution import Solution, separated_of
from .._results.steady import SteadyState
from .._solve.checks.observers import observed_solves
from .._solve.checks.swing import ThermalWave
from .._time.clock import FROM_ZERO, Clock
from .._time.piecewise import Interval, PiecewisePolynomial, graded_times

# The numbers in this folder are tuned on the problems of benchmarks/surveys/adaptivity.py.
# Of the knots of a signal, at most so many of the most sudden are followed.
_MOST_KNOTS = 24
# This relative accuracy is ample for weights and checks.
ROUGH_ACCURACY = 1e-6
# Differences below this share of ‖u‖ are the solver's own.
ROUNDING = 1e-10


class BadRun(Exception):
    """`run` is not what `adapt` needs, on any mesh."""


@dataclass(frozen=True, eq=False)
class Run:
    """A result, as u(t) = factors(t) @ vectors, and what is known of its equation."""

    result: Solution | SteadyState
    space: Space
    model: SpatialModel | None
    swings: list[ThermalWave]  # boundary values that swing too fast for this mesh
    doubts: list[Doubt]

    @property
    def T(self) -> float | None:
        return None if isinstance(self.result, SteadyState) else self.result.T

    @property
    def clock(self) -> Clock:
        return separated_of(self.result).clock if isinstance(self.result, Solution) else FROM_ZERO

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
        # What starts at t = 0 or at a knot is followed at these ages, as shares of T.
        ages = np.append(0.0, graded_times(0.0, longest=4.0**-3, shortest=4.0**-10, ratio=4))
        if len(self.knots) >= _MOST_KNOTS / 4:
            ages = ages[::3]
        T = self.result.T
        after_knots = (self.knots[:, None] + T * ages).clip(0, T)
        return np.union1d(self.clock.elapsed(self.result.times).clip(0, T), after_knots)

    def capacity(self, points: Points) -> Array:
        """The weight of the mass norm."""
        if self.model:
            return self.model.norm_weight.at(points).real
        return np.ones((1, 1))

    def stiffness(self) -> Any:
        """K of the known model. Coefficients that vary are taken at their means."""
        assert self.model is not None
        if not self.model.variation:
            return self.model.fixed.stiffness
        state = self.result if isinstance(self.result, SteadyState) else self.result.mean()
        with self.clock.running():
            frozen = self.model.frozen(Interval(self.T or 1.0, ROUGH_ACCURACY), state.values)
        return frozen.fixed.stiffness

    def misses_boundary_values(self) -> bool:
        """Whether the nodes show little of some Dirichlet value, as where they are its zeros."""
        space = self.space
        t = 0.382 * (self.T or 0.0)  # Periodic data are unlikely to vanish at this share of T.
        if self.model is None or space.components > 1 or not space.lagrange:
            return False
        local = LocalDofs(space)
        for bc in (bc for bc in self.model.boundaries if isinstance(bc, Dirichlet)):
            surface = Surface(space, bc.facets)
            interpolator = Interpolator(local, local.on_facets(bc.facets, local.names))
            for field in (term.field for term in bc.drive[0].terms if not term.field.uniform):
                nodal = np.zeros(space.size, complex)
                nodal[interpolator.dofs] = interpolator(field, t, component=0)
                exact = surface.values(field, t)
                miss = np.sqrt(np.mean(np.abs(exact - surface.trace() @ nodal) ** 2))
                if miss > 0.5 * exact.std() + ROUGH_ACCURACY * np.abs(exact).max():
                    return True
        return False

    def periodic_vertices(self) -> list[Array]:
        """The paired vertices of each `PeriodicBC`, or else of all sides that match."""
        if self.model is None:
            return matching_sides(self.space.mesh)
        pairs = (bc.facet_pairs for bc in self.model.boundaries if isinstance(bc, Periodic))
        motions = (congruence(self.space.mesh, *pair) for pair in pairs)
        return [motion.vertices for motion in motions if motion]

    def returned(self, mesh_error: float | None) -> Solution | SteadyState:
        """The result with its estimate, once its warnings have been issued.

        An estimate covers the warnings of a coarse mesh, and of the rounding in small cells.
        """
        for doubt in self.doubts:
            if mesh_error is None or doubt.cause not in ("coarse mesh", "rounding"):
                doubt.issue()
        self.result.info = replace(self.result.info, mesh_error=mesh_error)
        return self.result


def _sudden_changes(signal: PiecewisePolynomial) -> Array:
    """The knots with the largest jumps or kinks, unless those are negligible."""
    suddenness = signal.suddenness()
    most_sudden = np.argsort(-suddenness, kind="stable")[:_MOST_KNOTS]
    return signal.knots[most_sudden[suddenness[most_sudden] > 1e-4]]


def run_on(run: Callable[[Any], object], mesh: Any) -> Run:
    """Call `run` on the mesh, and check that it returns a result on that mesh."""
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
