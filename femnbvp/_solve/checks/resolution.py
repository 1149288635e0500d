"""Warnings that the mesh plainly cannot hold the solution.

Two lengths are known before any solve: the depth that a boundary's swing reaches, and the width of
a layer of convection. A cell that is much longer is only a suspect, since the solution may have no
such layer. It is reported at once if the data leave no doubt, or if one trial solve shows the
layer; and otherwise if the solution does.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ..._base.errors import InputError, warn
from ..._equations.diffusion import DiffusionModel
from ..._results.solution import Solution
from ..._time.sampling import weyl_sequence
from .base import Check, Inspection
from .layers import FLAT
from .observers import note_swings
from .peclet import Convected
from .swing import ThermalWave, is_minor, periods

# So many times are enough to meet a layer that lasts for a good part of [0, T].
REVIEWED_TIMES = 12
# Data with so many periods in T swing, rather than drift along with the initial value.
CYCLES = 3
# Coefficients of u are known only at a typical state, so cells must be this much too thick.
MARGIN = 10.0


class MeshResolution(Check):
    def __init__(self) -> None:
        # The cells that may be too coarse, of which no warning has been given.
        self._suspects: list[Convected | ThermalWave] = []
        self._pulses: list[float] = []  # Scattered times would miss what happens at these.

    def before(self, inspection: Inspection) -> None:
        problem = inspection.problem
        model = problem.model
        if not (isinstance(model, DiffusionModel) and model.space.lagrange):
            return
        if problem.discretisation.signal.steady and not (model.velocity or model.drift):
            return
        message = None
        # The coefficients need not be defined at the typical state.
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            message = self._certain_fault(inspection, model)
        if message:
            self._suspects = []
            warn(message, "coarse mesh")

    def _certain_fault(self, inspection: Inspection, model: DiffusionModel) -> str | None:
        """Find the suspects, and give the warning for one that leaves no doubt."""
        problem = inspection.problem
        state = inspection.state if model.variation else np.zeros(model.size)
        coefficients = model.coefficients(problem.interval, state)
        found = []
        for boundary, period, pulses in periods(model.boundaries, problem.assembly):
            found.append(ThermalWave.of(boundary, period, coefficients))
            self._pulses += [time + period * lag for time in pulses for lag in (-0.25, 0, 0.25)]
        swings = sorted(filter(None, found), key=lambda swing: -swing.excess)
        convected = None if model.stabilised else Convected.of(model.space, coefficients)
        self._suspects = [convected, *swings] if convected else [*swings]
        certain = [
            swing
            for swing in swings
            if not is_minor(swing.boundary, model.boundaries, problem.assembly)
            and _leaves_no_doubt(inspection, model, swing)
        ]
        note_swings(certain)
        if certain:
            return certain[0].message()
        if not (convected and _is_worth_a_trial(inspection, model)):
            return None
        nodal = inspection.data.nodal if inspection.data else None
        return convected.foreseen(inspection.linear, nodal, exact=not model.variation)

    def after(self, inspection: Inspection, solution: Solution) -> None:
        if not self._suspects:
            return
        times = solution.T * weyl_sequence(0, 1 if inspection.steady else REVIEWED_TIMES)
        states = solution.values(np.append(times, self._pulses).clip(0, solution.T))
        for suspect in self._suspects:
            message = suspect.shown_by(states)
            if message:
                warn(message, "coarse mesh")
                return


def _is_worth_a_trial(inspection: Inspection, model: DiffusionModel) -> bool:
    """Whether one linear solve resembles the solution, and costs much less than it."""
    if not model.variation:
        return not inspection.steady
    return not (model.variation.of_time or any(source.varies for source in model.sources))


def _leaves_no_doubt(inspection: Inspection, model: DiffusionModel, swing: ThermalWave) -> bool:
    """Whether nothing could move the inside of the body along with its boundary."""
    if model.velocity or model.drift or model.reaction.terms or model.paths:
        return False
    if any(source.data[0].varies for source in model.sources):
        return False
    if any(value.state_dependent for value in model.values) and swing.excess < MARGIN:
        return False
    if inspection.data is None or CYCLES * swing.period <= inspection.problem.T:
        return True
    nodal = inspection.data.nodal
    return not model.sources and np.abs(nodal - nodal[0]).max() <= FLAT * abs(nodal[0])
