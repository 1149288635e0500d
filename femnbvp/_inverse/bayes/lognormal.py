"""Positive causes whose logarithm g has the Matérn prior, which suits a leak or a spill.

A prior of one size everywhere cannot be large at a leak and near zero elsewhere, but that of exp(g)
can. Gauss–Newton finds the likeliest g, and the model is linearised there, which makes the
posterior Gaussian again: Laplace's approximation (Rasmussen and Williams, 2006, section 3.4).
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import Array
from .estimates import CauseEstimate, PosteriorSummary, summarise
from .gaussian import DECISIVE_DEVIANCE, HARMLESS_EXCESS, FreeColumns, degrees_of_freedom
from .inversion import CauseColumns, Fit, Inversion
from .priors import Matern, PriorModes
from .responses import SensitivityMatrix


def likeliest_summary(inversion: Inversion) -> PosteriorSummary:
    """The posterior, with log-normal priors for positive causes if the readings favour them."""
    plain = summarise(inversion, inversion.fit(inversion.data))
    causes = [
        _LogCause(index, block, block.modes, block.sensitivity)
        for index, (block, found) in enumerate(zip(inversion.blocks, plain.estimates, strict=True))
        if block.modes and block.sensitivity and _may_gain(block, found, plain.noise_raised)
    ]
    if not causes or len(inversion.data) <= plain.fit.free.rank + len(causes) + 1:
        return plain
    search = _LogSearch(plain, causes)
    best = search.best(free_noise=not inversion.noise_stated)
    if plain.noise_raised and best.misfit > HARMLESS_EXCESS:
        noisier = search.best(free_noise=True)
        if noisier.deviance + DECISIVE_DEVIANCE < best.deviance:
            best = noisier
    lognormal = summarise(*search.linearised(best))
    # The log-normal posterior is only approximate, so it must win by a margin.
    return lognormal if lognormal.deviance + 5.0 < plain.deviance else plain


def _may_gain(block: CauseColumns, plain: CauseEstimate, noise_raised: bool) -> bool:
    """Whether a cause is positive, and the plain prior fits badly or lets its band reach zero."""
    if not (block.cause.positive and block.seen and plain.values.any()):
        return False
    return noise_raised or bool((plain.values < 2 * plain.std).any())


@dataclass(frozen=True, eq=False)
class _LogCause:
    """A field or a history that is given the log-normal prior."""

    index: int  # among the blocks of the inversion
    block: CauseColumns
    modes: PriorModes
    sensitivity: SensitivityMatrix

    def values(self, logarithm: Array) -> Array:
        return np.exp(logarithm) * self.block.cause.prior.support

    def readings(self, values: Array) -> Array:
        return self.sensitivity(values[None])[:, 0]

    def tangents(self, logarithm: Array) -> tuple[Array, Array]:
        """The derivatives of the readings by the level of g, and by its amplitudes."""
        values = self.values(logarithm)
        by_logarithm = replace(self.sensitivity, vectors=self.sensitivity.vectors * values)
        return self.sensitivity(values[None]), by_logarithm(self.modes.vectors)

    def linearised(self, logarithm: Array, level: float) -> tuple[CauseColumns, Array]:
        """The block for exp(g₀) (1 + g − g₀) in place of exp(g), and the readings of its mean."""
        values = self.values(logarithm)
        # With this mean the new level is near 1, which is the size that a prior would give it.
        mean = values * (level - logarithm)
        plain = self.block.cause.prior
        prior = replace(
            plain,
            mean=np.where(plain.support, mean, plain.mean),
            support=values,
            levels=values[None],
            optional=np.zeros(1, bool),
        )
        block = replace(self.block, cause=replace(self.block.cause, prior=prior))
        block.levels, block.features = self.tangents(logarithm)
        block.modes = replace(self.modes, vectors=self.modes.vectors * values, allowance_count=0)
        return block, self.readings(mean)


@dataclass(frozen=True, eq=False)
class _Iterate:
    """g = level + amplitudes @ modes for each cause, with the prior and the noise assumed."""

    levels: Array
    amplitudes: Array  # of all causes, one after the other
    prior: Matern
    noise: float
    deviance: float = np.inf
    misfit: float = np.inf  # root mean square, in units of the stated noise


class _LogSearch:
    """The search for the likeliest g and its prior.

    The other causes keep the priors that they had, and are integrated out.
    """

    def __init__(self, plain: PosteriorSummary, causes: list[_LogCause]) -> None:
        self._plain = plain
        self._causes = causes
        self._ends = np.cumsum([len(cause.modes.eigenvalues) for cause in causes])
        # exp(g) is the whole of a cause, so the readings of its prior mean go back into the data.
        self._data = plain.inversion.data
        for cause in causes:
            prior = cause.block.cause.prior
            self._data = self._data + cause.readings(prior.mean * prior.support)

    def best(self, free_noise: bool) -> _Iterate:
        """Walk downhill on a grid of sizes and lengths, each time from the best g so far."""
        sizes = (0.5, 1.0, 2.0, 3.0, 4.5, 7.0)
        lengths = (0.1, 0.2, 0.4, 0.8)
        untried = {(i, j) for i in range(len(sizes)) for j in range(len(lengths))}
        estimates = [self._plain.estimates[cause.index].values for cause in self._causes]
        levels = np.log([values[values > 0].mean() for values in estimates])
        noise = self._plain.fit.noise if free_noise else 1.0
        best = _Iterate(levels, np.zeros(self._ends[-1]), Matern(1.0), noise)
        position = (1, 2)
        while True:
            i, j = position
            for neighbour in (i, j), (i + 1, j), (i, j - 1), (i - 1, j), (i, j + 1):
                if neighbour not in untried:
                    continue
                untried.remove(neighbour)
                prior = Matern(sizes[neighbour[0]], lengths[neighbour[1]])
                found = self._gauss_newton(replace(best, prior=prior), free_noise)
                if found.deviance < best.deviance:
                    best = found
                    position = neighbour
                    if position != (i, j):
                        break
            if position == (i, j):
                return best

    def _gauss_newton(self, point: _Iterate, free_noise: bool) -> _Iterate:
        """The likeliest g under the prior of `point`, with its deviance."""
        deviations = np.concatenate([point.prior.deviations(c.modes) for c in self._causes])
        count = len(self._data)
        for _ in range(60):
            # Linearise at the point, and count the other causes as noise.
            others = self._other_causes(point.noise)
            by_levels, by_amplitudes = self._jacobians(point)
            data = self._misfits(point)
            data = data + by_levels @ point.levels + by_amplitudes @ point.amplitudes
            data = others.whiten(data[:, None])[:, 0]
            columns = others.whiten(by_levels)
            features = others.whiten(by_amplitudes * deviations)
            free = FreeColumns(columns)

            levels, amplitudes, sizes = _linear_fit(free, features, data)
            goal = replace(point, levels=levels, amplitudes=amplitudes * deviations)
            point, energy, gain = self._line_search(point, goal, others, deviations)
            squares = self._misfit_squares(point, others)

            ratio = 1.0
            if free_noise:
                # This is MacKay's estimate (Neural Computation 4, 1992), by at most a halving.
                spare = count - others.free.rank - free.rank - degrees_of_freedom(sizes)
                ratio = max(np.sqrt((squares + 1) / (max(spare, 0) + 1)), 0.5)
            if gain < 0.02 and abs(ratio - 1) < 0.02:
                break
            point = replace(point, noise=point.noise * ratio)
        deviance = energy + np.log1p(sizes**2).sum() + np.log1p((columns**2).sum(axis=0)).sum()
        deviance += 2 * (count - others.free.rank) * np.log(point.noise) + others.log_determinant
        return replace(point, deviance=deviance, misfit=point.noise * np.sqrt(squares / count))

    def _line_search(
        self, point: _Iterate, goal: _Iterate, others: Fit, deviations: Array
    ) -> tuple[_Iterate, float, float]:
        """A point towards the goal with less energy (−2 log posterior), its energy and the gain."""

        def energy_at(at: _Iterate) -> float:
            prior_energy = float(((at.amplitudes / deviations) ** 2).sum())
            return self._misfit_squares(at, others) + prior_energy

        change = replace(
            point, levels=goal.levels - point.levels, amplitudes=goal.amplitudes - point.amplitudes
        )
        # The linearisation of exp(g) soon fails, so no step changes g by more than 4.
        largest_change = max(np.abs(g).max() for g in self._logarithms(change))
        step = 4.0 / max(largest_change, 4.0)
        start_energy = energy_at(point)
        for _ in range(10):
            trial = replace(
                point,
                levels=point.levels + step * change.levels,
                amplitudes=point.amplitudes + step * change.amplitudes,
            )
            energy = energy_at(trial)
            if energy < start_energy:
                return trial, energy, start_energy - energy
            step /= 2
        return point, start_energy, 0.0

    def _logarithms(self, point: _Iterate) -> list[Array]:
        parts = np.split(point.amplitudes, self._ends[:-1])
        return [
            level + amplitudes @ cause.modes.vectors
            for cause, level, amplitudes in zip(self._causes, point.levels, parts, strict=True)
        ]

    def _misfits(self, point: _Iterate) -> Array:
        pairs = zip(self._causes, self._logarithms(point), strict=True)
        return self._data - sum(cause.readings(cause.values(g)) for cause, g in pairs)

    def _misfit_squares(self, point: _Iterate, others: Fit) -> float:
        return float((others.whiten(self._misfits(point)[:, None]) ** 2).sum())

    def _jacobians(self, point: _Iterate) -> tuple[Array, Array]:
        """The derivatives of the readings by all levels, and by all amplitudes."""
        pairs = zip(self._causes, self._logarithms(point), strict=True)
        by_levels, by_amplitudes = zip(*(cause.tangents(g) for cause, g in pairs), strict=True)
        return np.hstack(by_levels), np.hstack(by_amplitudes)

    def _other_causes(self, noise: float) -> Fit:
        """The model of the causes that keep their plain priors."""
        fit = self._plain.fit
        inversion = copy(self._plain.inversion)
        taken = {cause.index for cause in self._causes}
        others = [k for k in range(len(inversion.blocks)) if k not in taken]
        inversion.blocks = [inversion.blocks[k] for k in others]
        kept_levels = [fit.kept_levels[k] for k in others]
        return inversion.model(kept_levels, [fit.priors[k] for k in others], noise)

    def linearised(self, point: _Iterate) -> tuple[Inversion, Fit]:
        """The model of all causes, linearised at `point`."""
        inversion = copy(self._plain.inversion)
        inversion.blocks = list(inversion.blocks)
        inversion.data = self._data
        kept_levels = list(self._plain.fit.kept_levels)
        priors = list(self._plain.fit.priors)
        logarithms = self._logarithms(point)
        for cause, g, level in zip(self._causes, logarithms, point.levels, strict=True):
            inversion.blocks[cause.index], of_mean = cause.linearised(g, level)
            inversion.data = inversion.data - of_mean
            kept_levels[cause.index] = np.ones(1, bool)
            priors[cause.index] = point.prior
        return inversion, inversion.model(kept_levels, priors, point.noise)


def _linear_fit(free: FreeColumns, features: Array, data: Array) -> tuple[Array, Array, Array]:
    """The likeliest β and z of the linear Gaussian model, and its features' singular values."""
    # Modes whose readings are far below the noise are left out, for speed.
    seen = (features**2).sum(axis=0) > 1e-4
    left, sizes, right = np.linalg.svd(free.unexplained(features[:, seen]), full_matrices=False)
    amplitudes = np.zeros(len(seen))
    amplitudes[seen] = (sizes / (1 + sizes**2) * (free.unexplained(data) @ left)) @ right
    return free.inverse @ (data - features @ amplitudes), amplitudes, sizes
