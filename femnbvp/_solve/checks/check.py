"""When to warn of a coarse mesh: before the costly work where possible, and else after it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError, warn
from ..._coefficients.fields import Discrete
from ..._equations.base import Discretisation
from ..._equations.coefficients import Coefficients
from ..._equations.diffusion import DiffusionModel
from ..._fem.function import DiscreteFunction
from ..._results.solution import Solution
from ..._time.piecewise import Interval
from ..._time.sampling import weyl_sequence
from ..problem import Problem
from .layers import FLAT
from .observers import note_swings
from .peclet import Convected
from .swing import ThermalWave, is_minor, periods

if TYPE_CHECKING:
    from ..varying.problem import VaryingProblem

REVIEWED_TIMES = 12  # tuned: enough to meet a layer that lasts for a good part of [0, T]
# Tuned. Data with so many periods in T swing, rather than drift along with the initial value.
CYCLES = 3
# Tuned: coefficients of u are known only at a typical state, so cells must be this much worse.
MARGIN = 10.0


@dataclass(frozen=True, eq=False)
class PendingChecks:
    """The cells that may be too coarse, of which no warning has been given."""

    suspects: list[Convected | ThermalWave] = field(default_factory=list)

    def reviewed(self, solution: Solution, steady: bool = False) -> Solution:
        """The solution itself, after a warning if it has a layer in those cells."""
        if self.suspects:
            times = solution.T * weyl_sequence(0, 1 if steady else REVIEWED_TIMES)
            states = solution.values(times)
            if message := next(filter(None, (s.shown_by(states) for s in self.suspects)), None):
                warn(message, "coarse mesh")
        return solution


def check_resolution(problem: Problem, nodal: Array | None, steady: bool = False) -> PendingChecks:
    """For a linear problem, with its pencil open unless `steady`.

    `nodal` is the right side of its condition."""
    model = problem.model
    if not (isinstance(model, DiffusionModel) and model.space.lagrange):
        return PendingChecks()
    if problem.discretisation.signal.steady and not model.coefficients.velocity:
        return PendingChecks()
    interval = Interval(problem.T, FLAT, problem.functional.periodic)

    def foresee(convected: Convected) -> str | None:
        return None if steady else convected.foreseen(problem, nodal, exact=True)

    return _checked(model, model.coefficients, problem.discretisation, interval, nodal, foresee)


def check_varying_resolution(
    problem: VaryingProblem, nodal: Array | None, typical: Array
) -> PendingChecks:
    """The same, with the coefficients at their means over time and at the `typical` unknowns."""
    model, interval = problem.model, problem.interval
    if not (isinstance(model, DiffusionModel) and model.space.lagrange):
        return PendingChecks()
    mean_lift = problem.signal.integral()[problem.lifted] @ problem.lifts / interval.T
    state = problem.constraints.prolong(typical) + mean_lift

    def foresee(convected: Convected) -> str | None:
        if model.variation.of_time or model.state_sources:
            return None
        linear = Problem(model.frozen(interval, state), problem.functional, [], FLAT, None)
        with linear.pencil:
            return convected.foreseen(linear, nodal, exact=False)

    try:
        u = Discrete(DiscreteFunction(model.space.public, state), 0, "u")
        coefficients = model.coefficients.frozen(interval, u)
        with np.errstate(all="ignore"):
            return _checked(model, coefficients, problem.parts.fixed, interval, nodal, foresee)
    except InputError:  # the coefficients need not be defined at that state
        return PendingChecks()


def _checked(
    model: DiffusionModel,
    coefficients: Coefficients,
    discrete: Discretisation,
    interval: Interval,
    nodal: Array | None,
    foresee: Callable[[Convected], str | None],
) -> PendingChecks:
    found = (
        ThermalWave.of(*pair, coefficients)
        for pair in periods(model.boundaries, discrete, interval)
    )
    swings = sorted(filter(None, found), key=lambda swing: -swing.excess)
    convected = Convected.of(model.space, coefficients)
    major = (s for s in swings if not is_minor(s.boundary, model.boundaries, discrete))
    certain = [s for s in major if _leaves_no_doubt(model, s, interval, nodal)]
    note_swings(certain)
    if message := certain[0].message() if certain else convected and foresee(convected):
        warn(message, "coarse mesh")
        return PendingChecks()
    return PendingChecks([convected, *swings] if convected else [*swings])


def _leaves_no_doubt(
    model: DiffusionModel, swing: ThermalWave, interval: Interval, nodal: Array | None
) -> bool:
    """Whether nothing could move the inside of the body along with its boundary."""
    coefficients, varying = model.coefficients, model.coefficients.varying
    if coefficients.velocity or coefficients.reaction.constant != 0 or model.state_sources:
        return False
    of_state = any(value.state_dependent for values in varying.values() for value in values)
    if {"velocity", "reaction"} & set(varying) or (of_state and swing.excess < MARGIN):
        return False
    if any(term.time is not None or term.field.time_dependent for term in model.source_terms):
        return False
    if nodal is None or CYCLES * swing.period <= interval.T:
        return True
    return not model.source_terms and np.abs(nodal - nodal[0]).max() <= FLAT * abs(nodal[0])
