"""Positive values whose logarithm has the Matérn prior, which suits a leak or a spill.

A prior of one size everywhere cannot be large at a leak and near zero elsewhere. That of exp(g)
can. Gauss–Newton finds the likeliest g, and the model is linearised there, which makes the
posterior Gaussian again: Laplace's approximation (Rasmussen and Williams, 2006, section 3.4).
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import Array
from .estimates import PosteriorSummary, concluded
from .evidence import DOUBT, LEAST_EXCESS, Matern
from .gaussian import FreeColumns
from .inversion import UNSEEN, Fit, Inversion

# Tuned on benchmarks/inference.py: the sizes and lengths that the prior of g may have, and the
# deviance that it must gain over the plain prior.
SIZES = 0.5, 1.0, 2.0, 3.0, 4.5, 7.0
LENGTHS = 0.1, 0.2, 0.4, 0.8
FIRST = 1, 2
MARGIN = 5.0
# Likewise: the steps end once one gains less deviance than this, and none changes g by more.
MOST_STEPS, SETTLED, LARGEST_STEP = 60, 0.02, 4.0
FAINTEST = 1e-4  # the variance, in units of the noise, below which the steps leave a mode out
BAND = 2  # standard deviations


def likeliest_conclusion(inversion: Inversion) -> PosteriorSummary:
    """With logarithms for the positive fields and histories, if the readings favour that."""
    plain = concluded(inversion, inversion.fit(inversion.data))
    chosen = [
        k
        for k, (block, found) in enumerate(zip(inversion.blocks, plain.estimates, strict=True))
        if block.cause.positive
        and block.spectrum
        and block.visibility > UNSEEN
        and found.values.any()
        and (plain.raised or (found.values < BAND * found.std).any())
    ]
    if not chosen or len(inversion.data) <= plain.fit.free.rank + len(chosen) + 1:
        return plain
    search = _Search(plain, chosen)
    best = search.best(free_noise=not inversion.stated)
    if plain.raised and best.misfit > LEAST_EXCESS:
        noisier = search.best(free_noise=True)
        best = noisier if noisier.deviance + DOUBT < best.deviance else best
    other = concluded(*search.linearised(best))
    return other if other.deviance + MARGIN < plain.deviance else plain


@dataclass(frozen=True, eq=False)
class _Point:
    """g = level + amplitudes @ modes, for each of the chosen causes."""

    levels: Array
    amplitudes: Array
    prior: Matern
    noise: float
    deviance: float = np.inf
    misfit: float = np.inf  # root mean square, in units of the stated noise


class _Search:
    """The other causes keep the priors that they had, and are integrated out."""

    def __init__(self, plain: PosteriorSummary, chosen: list[int]) -> None:
        self._plain, self._chosen = plain, chosen
        self._blocks = [plain.inversion.blocks[k] for k in chosen]
        self._spectra = [block.spectrum for block in self._blocks if block.spectrum]
        self._rows = [block.rows for block in self._blocks if block.rows]
        self._ends = np.cumsum([len(spectrum.rates) for spectrum in self._spectra])
        self._data = plain.inversion.data + sum(
            rows((block.cause.prior.mean * block.cause.prior.support)[None])[:, 0]
            for block, rows in zip(self._blocks, self._rows, strict=True)
        )

    def best(self, free_noise: bool) -> _Point:
        """Walk downhill over the sizes and the lengths, each time from the best point so far."""
        estimates = [self._plain.estimates[k].values for k in self._chosen]
        levels = np.log([values[values > 0].mean() for values in estimates])
        noise = self._plain.fit.noise if free_noise else 1.0
        point = _Point(levels, np.zeros(self._ends[-1]), Matern(1.0), noise)
        place, tried = FIRST, set()
        while True:
            i, j = centre = place
            for near in (i, j), (i + 1, j), (i, j - 1), (i - 1, j), (i, j + 1):
                if near in tried or not (0 <= near[0] < len(SIZES) and 0 <= near[1] < len(LENGTHS)):
                    continue
                tried.add(near)
                prior = Matern(SIZES[near[0]], LENGTHS[near[1]])
                found = self._peak(replace(point, prior=prior), free_noise)
                if found.deviance < point.deviance:
                    point, place = found, near
                    if near != centre:
                        break
            if place == centre:
                return point

    def _peak(self, point: _Point, free_noise: bool) -> _Point:
        deviations = np.concatenate([point.prior.deviations(s) for s in self._spectra])
        count = len(self._data)
        for _ in range(MOST_STEPS):
            others = self._others(point.noise)
            columns, features = map(np.hstack, zip(*self._tangents(point), strict=True))
            wanted = self._misfits(point) + columns @ point.levels + features @ point.amplitudes
            columns, features = others.whiten(columns), others.whiten(features * deviations)
            wanted, free = others.whiten(wanted[:, None])[:, 0], FreeColumns(columns)
            scaled, seen = np.zeros(len(deviations)), (features**2).sum(axis=0) > FAINTEST
            left, sizes, right = np.linalg.svd(free.unexplained(features[:, seen]), False)
            scaled[seen] = (sizes / (1 + sizes**2) * (free.unexplained(wanted) @ left)) @ right
            goal = free.inverse @ (wanted - features @ scaled), scaled * deviations
            point, energy, gain = self._stepped(point, *goal, others, deviations)
            squares = float((others.whiten(self._misfits(point)[:, None]) ** 2).sum())
            # MacKay's estimate (Neural Computation 4, 1992), by at most a halving.
            spare = count - others.free.rank - free.rank - (sizes**2 / (1 + sizes**2)).sum()
            ratio = max(np.sqrt((squares + 1) / (max(spare, 0) + 1)), 0.5) if free_noise else 1.0
            if gain < SETTLED and abs(ratio - 1) < SETTLED:
                break
            point = replace(point, noise=point.noise * ratio)
        deviance = energy + np.log1p(sizes**2).sum() + np.log1p((columns**2).sum(axis=0)).sum()
        deviance += 2 * (count - others.free.rank) * np.log(point.noise) + others.log_determinant
        return replace(point, deviance=deviance, misfit=point.noise * np.sqrt(squares / count))

    def _stepped(
        self, point: _Point, levels: Array, amplitudes: Array, others: Fit, deviations: Array
    ) -> tuple[_Point, float, float]:
        """A point towards a goal that lowers −2 log posterior, with that value and the gain."""

        def energy(at: _Point) -> float:
            misfits = others.whiten(self._misfits(at)[:, None])
            return float((misfits**2).sum() + ((at.amplitudes / deviations) ** 2).sum())

        change = replace(
            point, levels=levels - point.levels, amplitudes=amplitudes - point.amplitudes
        )
        largest = max(np.abs(g).max() for g in self._logarithms(change))
        before = energy(point)
        for step in LARGEST_STEP / max(largest, LARGEST_STEP) / 2.0 ** np.arange(10):
            trial = replace(
                point,
                levels=point.levels + step * change.levels,
                amplitudes=point.amplitudes + step * change.amplitudes,
            )
            if (after := energy(trial)) < before:
                return trial, after, before - after
        return point, before, 0.0

    def _logarithms(self, point: _Point) -> list[Array]:
        parts = zip(point.levels, np.split(point.amplitudes, self._ends[:-1]), strict=True)
        return [
            level + amplitudes @ spectrum.vectors
            for (level, amplitudes), spectrum in zip(parts, self._spectra, strict=True)
        ]

    def _values(self, point: _Point) -> list[Array]:
        pairs = zip(self._logarithms(point), self._blocks, strict=True)
        return [np.exp(g) * block.cause.prior.support for g, block in pairs]

    def _misfits(self, point: _Point) -> Array:
        pairs = zip(self._rows, self._values(point), strict=True)
        return np.asarray(self._data - sum(rows(values[None])[:, 0] for rows, values in pairs))

    def _tangents(self, point: _Point) -> list[tuple[Array, Array]]:
        """For each cause, the derivatives of the readings by its level and by its amplitudes."""
        return [
            (rows(values[None]), replace(rows, vectors=rows.vectors * values)(spectrum.vectors))
            for rows, values, spectrum in zip(
                self._rows, self._values(point), self._spectra, strict=True
            )
        ]

    def _others(self, noise: float) -> Fit:
        inversion, fit = copy(self._plain.inversion), self._plain.fit
        others = [k for k in range(len(inversion.blocks)) if k not in self._chosen]
        inversion.blocks = [inversion.blocks[k] for k in others]
        return inversion.model(
            [fit.kept[k] for k in others], [fit.priors[k] for k in others], noise
        )

    def linearised(self, point: _Point) -> tuple[Inversion, Fit]:
        """The linear model in which exp(g) is replaced by exp(g₀) (1 + g − g₀)."""
        inversion, fit = copy(self._plain.inversion), self._plain.fit
        inversion.blocks, inversion.data = list(inversion.blocks), self._data
        kept, priors = list(fit.kept), list(fit.priors)
        logarithms, tangents = self._logarithms(point), self._tangents(point)
        for j, (k, values) in enumerate(zip(self._chosen, self._values(point), strict=True)):
            block, spectrum = self._blocks[j], self._spectra[j]
            # Its level is then near 1, and so of the size that its prior would give it.
            mean = values * (point.levels[j] - logarithms[j])
            inversion.data = inversion.data - self._rows[j](mean[None])[:, 0]
            prior = replace(
                block.cause.prior,
                mean=np.where(block.cause.prior.support, mean, block.cause.prior.mean),
                support=values,
                levels=values[None],
                doubtful=np.zeros(1, bool),
            )
            linear = replace(block, cause=replace(block.cause, prior=prior))
            linear.levels, linear.features = tangents[j]
            linear.spectrum = replace(spectrum, vectors=spectrum.vectors * values)
            inversion.blocks[k], kept[k], priors[k] = linear, np.ones(1, bool), point.prior
        return inversion, inversion.model(kept, priors, point.noise)
