"""The size, length and smoothness of each prior, and the noise, that make the readings likeliest.

The readings have the covariance noise² (1 + Σ size² Φ S Φᵀ), where Φ holds the readings of the
modes of one unknown and S their variances. Minimised is the deviance, −2 log likelihood: Rasmussen
and Williams, Gaussian Processes for Machine Learning (2006), section 5.4.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._base.checks import EPS, Array
from .gaussian import triangular
from .matern import PriorModes

# Tuned on benchmarks/inference.py. Lengths are tried in steps of this ratio, as many as this to
# either side of the usual one. Their logarithm has a normal prior, which settles what few
# readings leave open.
SMOOTHNESSES = (0.5, 1.0, 2.0, 4.0, 8.0, 256.0)  # the last is all but the Gaussian covariance
USUAL_LENGTH, LENGTH_RATIO, LENGTH_STEPS = 0.4, 2**0.25, 24
LOG_LENGTH_STD = 1.2
SWEEPS = 3
# A band comes from a prior at most so many steps rougher than the likeliest, and not below this
# smoothness. Variance that no reading could see would otherwise swamp it.
ROUGHER_STEPS, ROUGHEST_ASSUMED = 2, 1.0
FAINT, FEWEST_KEPT = 0.1, 48  # a signal of this variance is faint, in units of the noise
# Derived: the largest variance of the signal over that of the noise, below 1 / rounding.
SIGNAL_TO_NOISE = np.logspace(-2, 14, 161)
# Derived: stated noise is given up for a deviance that chance gains once in 10,000 times.
DOUBT = 14.0
PLAUSIBLE = 3.84  # derived: what chance gains with one parameter once in 20 times
LEAST_EXCESS = 1.25  # tuned: with many readings, less than this is certain but harmless


@dataclass(frozen=True, eq=False)
class Matern:
    """A prior. Its size is the root mean square of the unknown."""

    size: float
    length: float = USUAL_LENGTH
    smoothness: float = 2.0
    # The roughest one that the readings do not rule out, if that is another.
    rougher: "Matern | None" = None

    def scaled(self, factor: float) -> "Matern":
        rougher = self.rougher.scaled(factor) if self.rougher else None
        return replace(self, size=self.size * factor, rougher=rougher)

    def deviations(self, spectrum: PriorModes) -> Array:
        """Of the amplitudes."""
        variances = spectrum.variances(self.length, self.smoothness)
        # Smaller ones would change nothing, and their products be slow subnormal numbers.
        return np.asarray(self.size * np.sqrt(variances.clip(EPS**2)))


@dataclass(frozen=True, eq=False)
class _Candidate:
    deviance: float
    prior: Matern  # with its size in units of the noise
    noise: float


def likeliest(
    features: list[Array], spectra: list[PriorModes], data: Array, count: int, stated: bool
) -> tuple[list[Matern], float]:
    """The priors, and the factor on the noise, for `count` independent readings in its units.

    If the noise is `stated` the factor is 1, unless the readings are far noisier.
    """
    if not features:
        return [], float(_noise_and_deviance(np.array([data @ data]), count, stated)[0][0])
    if len(data) > 1 + sum(widths := [block.shape[1] for block in features]):
        triangle = triangular(np.column_stack([*features, data]))
        features, data = np.hsplit(triangle[:, :-1], np.cumsum(widths)[:-1]), triangle[:, -1]
    priors, noise = [Matern(0.0) for _ in features], 1.0
    # Each takes a share at first. Whichever came first would otherwise explain everything.
    for sweep in range(SWEEPS + 1 if len(features) > 1 else 1):
        earlier = list(priors)
        for k, (block, spectrum) in enumerate(zip(features, spectra, strict=True)):
            others = [
                features[j] * prior.deviations(spectra[j])
                for j, prior in enumerate(priors if sweep else earlier)
                if j != k and prior.size
            ]
            both = whitened(np.column_stack([block, data]), others)
            best = _search(both[:, :-1], spectrum, both[:, -1], count, stated)
            priors[k], noise = best.prior, best.noise
    return [prior.scaled(noise) for prior in priors], noise


def whitened(columns: Array, factors: list[Array]) -> Array:
    """(1 + Σ A Aᵀ)^−½ times the columns, for the matrices A in `factors`."""
    if not factors:
        return columns
    left, sizes, _ = np.linalg.svd(np.hstack(factors), full_matrices=False)
    return np.asarray(columns - left * (1 - 1 / np.hypot(1, sizes)) @ (left.T @ columns))


def _search(
    block: Array, spectrum: PriorModes, data: Array, count: int, stated: bool
) -> _Candidate:
    """For each smoothness, walk downhill in the length from the best for the one before."""

    def judged(prior: Matern, squares: Array, shares: Array) -> _Candidate:
        """The best size, from the eigenvalues of the covariance and the data's share of each."""
        variances = SIGNAL_TO_NOISE / squares.max()
        gains = 1 + np.outer(variances, squares.clip(0))
        noises, deviances = _noise_and_deviance((1 / gains) @ shares**2, count, stated)
        deviances += np.log(gains).sum(axis=1)
        deviances += (np.log(prior.length / USUAL_LENGTH) / LOG_LENGTH_STD) ** 2
        deviances += spectrum.smoothness_price * max(
            np.log2(prior.smoothness / Matern.smoothness), 0
        )
        # Priors that vanish at zero size and zero noise: either would claim certainty.
        deviances -= np.log(variances) / 2 + (1 if stated else 3) * np.log(noises)
        best = deviances.argmin()
        return _Candidate(
            deviances[best], replace(prior, size=variances[best] ** 0.5), noises[best]
        )

    # In the eigenvectors for one rough prior, most mixtures of readings are nearly all noise. Their
    # correlations then hardly matter under any prior, which leaves a small eigenvalue problem.
    rough = Matern(1.0, smoothness=1.0)
    factor = block * rough.deviations(spectrum)
    squares, rotation = np.linalg.eigh(factor @ factor.T)
    block, data = rotation.T @ block, data @ rotation
    faint = int((judged(rough, squares, data).prior.size ** 2 * squares < FAINT).sum())
    faint = min(faint, max(len(data) - FEWEST_KEPT, 0))
    faint_squares = block[:faint] ** 2

    @cache
    def candidate(step: int, smoothness: float) -> _Candidate:
        prior = Matern(1.0, USUAL_LENGTH * LENGTH_RATIO**step, smoothness)
        deviations = prior.deviations(spectrum)
        factor = block[faint:] * deviations
        squares, rotation = np.linalg.eigh(factor @ factor.T)
        return judged(
            prior,
            np.append(faint_squares @ deviations**2, squares),
            np.append(data[:faint], data[faint:] @ rotation),
        )

    found, step = [], 0
    for smoothness in reversed(SMOOTHNESSES):
        for direction in (2, -2, 1, -1) if smoothness > Matern.smoothness else (2, -2):
            while abs(step + direction) <= LENGTH_STEPS and (
                candidate(step + direction, smoothness).deviance
                < candidate(step, smoothness).deviance
            ):
                step += direction
        found.append(candidate(step, smoothness))
        if found[-1].deviance > min(each.deviance for each in found) + DOUBT:
            break
    best = min(found, key=lambda each: each.deviance)
    near = found[: found.index(best) + 1 + ROUGHER_STEPS]
    plausible = [each for each in near if each.deviance < best.deviance + PLAUSIBLE]
    least = min(best.prior.smoothness, ROUGHEST_ASSUMED)
    roughest = [each for each in plausible if each.prior.smoothness >= least][-1]
    rougher = None if roughest is best else roughest.prior.scaled(roughest.noise / best.noise)
    return replace(best, prior=replace(best.prior, rougher=rougher))


def _noise_and_deviance(squares: Array, count: int, stated: bool) -> tuple[Array, Array]:
    """For sums of squares of `count` independent values, in units of the noise."""
    if count < 1:
        return np.ones(len(squares)), np.zeros(len(squares))
    variances = np.maximum(squares / count, 1 / SIGNAL_TO_NOISE[-1] ** 2)
    free = count * (1 + np.log(variances))
    if not stated:
        return np.sqrt(variances), free
    noisier = (free + DOUBT < squares) & (variances > LEAST_EXCESS**2)
    return np.sqrt(np.where(noisier, variances, 1)), np.where(noisier, free + DOUBT, squares)
