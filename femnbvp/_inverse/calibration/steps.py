"""One step of Gauss–Newton: damped and bounded for the numbers, and the likeliest for the rest."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..bayes.estimates import PosteriorSummary, summarise
from ..bayes.gaussian import triangular
from ..causes import UnknownUses
from .model import Guess, Trial

# The damping is this part of the gain that the undamped step promises, so that it vanishes at the
# fit (Fan and Yuan, Computing 74, 2005). It is tuned on guesses that are ten times off.
DAMPING = 3e-3


@dataclass(frozen=True, eq=False)
class Step:
    """The changes of what is searched, and what they do to the misfits in the linear model."""

    changes: Guess
    of_misfits: Array
    prior_slope: float  # a bound on what the step adds to −2 log prior

    def values(self, start: Trial, fraction: float = 1.0) -> Guess:
        return {
            uses: uses.moved(values, fraction * self.changes[uses])
            for uses, values in start.values.items()
        }


class LocalFit:
    """The linear fit at a trial. Its misfits are in units of the fitted noise."""

    def __init__(self, trial: Trial, summary: PosteriorSummary) -> None:
        self.trial = trial
        self.summary = summary
        self.numbers = [uses for uses in trial.values if not uses.varies]
        self.misfits = self.misfits_of(trial)
        inversion = summary.inversion
        fit = summary.fit
        rest = [k for k, uses in enumerate(trial.values) if uses.varies]
        levels = [block.levels for k, block in enumerate(inversion.blocks) if k not in rest]
        self._columns = np.hstack([fit.columns[:, :0], *levels])
        self._rest = copy(inversion)
        self._rest.blocks = [inversion.blocks[k] for k in rest]
        kept_levels = [fit.kept_levels[k] for k in rest]
        self._rest_fit = self._rest.model(kept_levels, [fit.priors[k] for k in rest], fit.noise)
        # With the fields and histories integrated out, a small least-squares problem is left.
        self._whitened = self._rest_fit.whiten(np.column_stack([self._columns, inversion.data]))
        self._triangle = triangular(self._whitened)

    def misfits_of(self, trial: Trial) -> Array:
        return self.summary.inversion.errors.whitened(trial.residuals) / self.summary.fit.noise

    def numbers_for(self, misfits: Array) -> Array:
        """The changes of the numbers that would explain some misfits."""
        columns = self._whitened[:, :-1]
        norms = np.linalg.norm(columns, axis=0)
        norms[norms == 0] = 1
        data = self._rest_fit.whiten(self.summary.fit.noise * misfits[:, None])[:, 0]
        return np.linalg.lstsq(columns / norms, data, rcond=1e-6)[0] / norms

    def damped(self, scales: Array, lower: Array, upper: Array) -> Array:
        """The changes of the numbers within bounds, damped in units of their `scales`."""
        from scipy.optimize import lsq_linear

        count = len(self.numbers)
        columns = self._triangle[:count, :-1]
        data = self._triangle[:count, -1]
        size = np.linalg.norm(data)
        if not size:
            return np.zeros(count)
        norms = np.linalg.norm(columns, axis=0)
        ridge = np.hypot(np.sqrt(DAMPING) * size / scales, 1e-7 * norms)
        ridge[ridge == 0] = 1
        units = np.hypot(norms, ridge) / size
        matrix = np.vstack([columns, np.diag(ridge)]) / units / size
        target = np.append(data / size, np.zeros(count))
        return lsq_linear(matrix, target, (lower * units, upper * units), "bvls").x / units

    def step(self, of_numbers: Array) -> Step:
        """The step with these changes of the numbers, and the likeliest fields and histories."""
        noise = self.summary.fit.noise
        changes: dict[UnknownUses, Array] = dict(
            zip(self.numbers, of_numbers[:, None], strict=True)
        )
        by_numbers = self._columns @ of_numbers
        if not self._rest.blocks:
            return Step(changes, -by_numbers / noise, 0.0)
        self._rest.data = self.summary.inversion.data - by_numbers
        rest = summarise(self._rest, self._rest_fit)
        varying = [uses for uses in self.trial.values if uses.varies]
        for uses, block, found in zip(varying, self._rest.blocks, rest.estimates, strict=True):
            change = found.values - uses.searched(self.trial.values[uses])
            changes[uses] = change * (block.cause.prior.support != 0 if uses.is_searched else 1)
        # At the goal the prior pulls as hard as the misfits do, and it is convex.
        at_goal = rest.misfits / noise
        by_rest = self.misfits - at_goal - by_numbers / noise
        return Step(changes, at_goal - self.misfits, float(2 * at_goal @ by_rest))
