"""The search for the likeliest values, from the guesses on."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError, held_doubts, warn
from ..._base.unknown import kind_of
from ..._equations.base import model_of
from ..._time.piecewise import Interval
from .. import checks
from ..bayes.estimates import PosteriorSummary
from ..bayes.lognormal import likeliest_summary
from ..bayes.serial import with_likeliest_errors
from ..causes import UnknownUses, named
from .model import REFUSALS, Guess, ReadingsModel, Trial
from .steps import LocalFit, Step
from .validity import warn_of_curvature

MOST_STEPS = 40
# A step changes a logarithm by at most this much, and any other number by so many times its scale.
LONGEST_STEP = 1.5
# The search ends with a step whose square is this small, in standard deviations. The values are
# then right to a small part of that step.
LAST_STEP = 0.05
# A limit of a number, such as 1 for an emissivity, is found to 2⁻¹⁴ of the step that crossed it.
BISECTIONS = 14
# Tuned: far from the fit, this part of the residuals is taken for the error of the linearisation.
FAR_NOISE = 0.1


class GaussNewton:
    """Finds `trial`, the solve for the likeliest values, and `local`, the last linear fit."""

    trial: Trial

    def __init__(self, model: ReadingsModel) -> None:
        self._model = model
        self._numbers = [uses for uses in model.unknowns if not uses.varies]
        # The least and the largest value of each number that the equation is known to admit.
        self._walls = {uses: [-np.inf, np.inf] for uses in self._numbers}
        self._reach = 1.0  # the factor on the scales, which grows while the equation is linear
        self._serial = False  # whether the correlation of the errors is fitted too
        start = model.start()
        fields = [uses for uses in model.unknowns if uses.varies == "x" and uses.is_searched]
        if fields:
            # A field would grow rough to make up for a wrong level, so the level comes first.
            flat = [replace(uses, uniform=uses in fields) for uses in model.unknowns]
            found = GaussNewton(replace(model, unknowns=flat)).trial.values
            start = {
                uses: 0 * start[uses] + found[own] for uses, own in zip(start, flat, strict=True)
            }
        self.trial = self._first_trial(start)
        if fields:
            self._approach()
        self._converged = self._descend()

    def _approach(self) -> None:
        """Take the steps far from the fit, where the error of the linearisation counts as noise."""
        model = self._model
        stated = model.noise if model.noise is not None else np.zeros(len(self.trial.residuals))
        deviations = stated if stated.ndim == 1 else np.sqrt(stated.diagonal())
        previous = np.inf
        for _ in range(MOST_STEPS):
            noise = FAR_NOISE * np.sqrt(np.mean(self.trial.residuals**2))
            if noise <= deviations.min() or noise > 0.7 * previous:
                return
            previous = noise
            inversion = replace(model, noise=np.maximum(deviations, noise)).linearised(self.trial)
            self.local = LocalFit(self.trial, likeliest_summary(inversion))
            self._advance(self._step(), tries=10)

    def _descend(self) -> bool:
        """Take steps until they are short, and return whether they became so."""
        previous = 0.0
        for _ in range(MOST_STEPS):
            self.local = self._local_fit()
            step = self._step()
            square = float(step.of_misfits @ step.of_misfits)
            if self._is_small(step, LAST_STEP):
                self._advance(step, tries=1)
                return True
            if not self._advance(step, tries=10):
                break
            # Where the steps shrink fast, the next one is known to be negligible without a look.
            # The derivatives must then be those of nearly the same values.
            near = all(
                not uses.varies and abs(change[0]) < 0.02 * uses.scale(self.trial.values[uses])
                for uses, change in step.changes.items()
            )
            if (
                near
                and square**2 < 1e-3 * previous
                and (self._serial or self._model.noise is not None)
            ):
                return True
            previous = square
        # A step within the band, or near the error of the solves, is not worth a warning.
        return self._is_small(step, 0.5, errors=30)

    def _first_trial(self, start: Guess) -> Trial:
        try:
            return self._model.trial(start)
        except REFUSALS as error:
            values = " and ".join(f"{own[0]:g} for the {uses.name}" for uses, own in start.items())
            error.args = (
                f"{error} The search of infer starts from {values}. If that is the cause, give "
                "Unknown(guess=...) a value with which the equation can be solved.",
            )
            raise

    def _local_fit(self) -> LocalFit:
        inversion = self._model.linearised(self.trial)
        checks.check_enough_readings(inversion)
        if not self._serial:
            self.local = LocalFit(self.trial, likeliest_summary(inversion))
            # Far from the fit, the residuals show the error of the values, not of the readings.
            self._serial = not inversion.noise_stated and self._is_small(self._step(), 4.0)
            if not self._serial:
                return self.local
        summary, _ = with_likeliest_errors(inversion, lambda one: (likeliest_summary(one), None))
        return LocalFit(self.trial, summary)

    def _is_small(self, step: Step, square: float, errors: float = 1.0) -> bool:
        """Whether a step is short for each degree of freedom, or within a solve's `errors`."""
        summary = self.local.summary
        freedom = 1 + summary.fit.gaussian.degrees_of_freedom
        in_readings = np.abs(step.of_misfits * summary.inversion.noise).max() * summary.fit.noise
        lost = in_readings <= errors * self._model.accuracy(self.local.trial)
        return bool(lost or step.of_misfits @ step.of_misfits <= square * freedom)

    def _bounds(self, uses: UnknownUses, largest_scale: float) -> tuple[float, float, float]:
        """The scale of a number's change, and the least and the largest change."""
        values = self.local.trial.values[uses]
        scale = min(uses.scale(values) * (1 if uses.logarithmic else self._reach), largest_scale)
        halfway = (np.array(self._walls[uses]) + values) / 2
        if kind_of(uses.unknown).positive:
            halfway[0] = max(halfway[0], 1e-9 * values[0] * uses.logarithmic)
        lower, upper = uses.searched(halfway) - uses.searched(values)
        return scale, max(lower, -LONGEST_STEP * scale), min(upper, LONGEST_STEP * scale)

    def _step(self, largest_scales: dict[UnknownUses, float] | None = None) -> Step:
        largest = largest_scales or {}
        bounds = [self._bounds(uses, largest.get(uses, np.inf)) for uses in self._numbers]
        scales, lower, upper = np.reshape(bounds, (-1, 3)).T
        return self.local.step(self.local.damped(scales, lower, upper))

    def _advance(self, step: Step, tries: int) -> bool:
        """Move along the step, as far as that lowers −2 log posterior. Return whether it did."""
        start = self.trial
        misfits = self.local.misfits

        def gain(after: Array) -> float:
            return float(misfits @ misfits - after @ after - fraction * step.prior_slope)

        logarithms = [np.abs(own).max() for uses, own in step.changes.items() if uses.logarithmic]
        fraction = LONGEST_STEP / max([LONGEST_STEP, *logarithms])
        for _ in range(tries):
            try:
                trial = self._model.trial(step.values(start, fraction))
            except REFUSALS:
                if self._found_wall(step.values(start, fraction)):
                    step = self._step()
                    continue
                # The likely cause is a number that may change its sign, such as a law's slope.
                signed = [
                    uses for uses in self._numbers if uses.is_searched and not uses.logarithmic
                ]
                step = self._step(
                    {uses: abs(step.changes[uses][0]) / 8 or np.inf for uses in signed}
                )
            else:
                promised = gain(misfits + fraction * step.of_misfits)
                gained = gain(self.local.misfits_of(trial))
                if gained >= 0.1 * promised:
                    self._reach = 4 * self._reach if abs(gained - promised) < promised / 100 else 1
                    self.trial = trial
                    return True
            fraction /= 2
        return False

    def _found_wall(self, refused: Guess) -> bool:
        """Bisect for the limit of each number whose value alone the assembly refuses."""
        culprits = [uses for uses in self._numbers if not self._admits(uses, refused[uses])]
        for uses in culprits:
            inside = self.trial.values[uses]
            outside = refused[uses]
            for _ in range(BISECTIONS):
                middle = (inside + outside) / 2
                if self._admits(uses, middle):
                    inside = middle
                else:
                    outside = middle
            self._walls[uses][int(outside[0] > inside[0])] = inside[0]
        return bool(culprits)

    def _admits(self, uses: UnknownUses, value: Array) -> bool:
        given = self._model.given(self.trial.values | {uses: value})
        with held_doubts(), suppress(InputError):
            model = model_of(self._model.forward.equation_at(given))
            model.assemble(Interval(self.trial.solution.T, 1e-3, False))
            return True
        return False

    def summary(self) -> PosteriorSummary:
        """The last linear posterior, about the values that were found and in their own units."""
        summary = self.local.summary
        estimates = []
        parts = zip(self._model.unknowns, summary.inversion.blocks, summary.estimates, strict=True)
        for uses, block, estimate in parts:
            values = self.trial.values[uses]
            std = estimate.std * (self.local.trial.values[uses] if uses.logarithmic else 1)
            if uses.is_searched:
                values = values * (block.cause.prior.support != 0)
            estimates.append(replace(estimate, values=values, std=std))
        misfits = summary.inversion.errors.whitened(self.trial.residuals)
        return replace(summary, estimates=estimates, misfits=misfits)

    def review(self) -> None:
        """Give the warnings of the last solve, and those of the search and of the bands."""
        for doubt in self.trial.doubts:
            doubt.issue()
        estimates = dict(zip(self._model.unknowns, self.local.summary.estimates, strict=True))
        bounded = []
        for uses in self._numbers:
            wanted = self.local.trial.values[uses] * 1.0
            wanted += estimates[uses].values * (wanted if uses.logarithmic else 1)
            lower, upper = self._walls[uses]
            lower = max(lower, 0.0) if uses.logarithmic else lower
            if not (estimates[uses].undetermined or lower < wanted[0] < upper):
                bounded.append(uses)
        if not self._converged:
            warn(
                f"The fit of {named(self._model.unknowns)} did not converge, so the estimates are "
                "only the best so far. Give them as guesses, with positive=True where that holds, "
                "or fit fewer unknowns at once."
            )
        elif bounded:
            values = " and ".join(f"{self.trial.values[uses][0]:.3g}" for uses in bounded)
            warn(
                f"The fit of {named(bounded)} ends on a bound, at {values}: the readings ask for "
                "a value beyond what is allowed, and the bands do not hold. Give that value, or "
                "look for what the equation lacks."
            )
        else:
            warn_of_curvature(self._model, self.local)
