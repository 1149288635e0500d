"""The linear Gaussian model data = free β + features z + noise: its posterior and its evidence.

β has no prior, and z and the noise are standard normal. The features are the readings of the modes
of Matérn priors, times their deviations. The size, length and smoothness of each prior, and the
level of the noise, are chosen to minimise the deviance, which is −2 log likelihood: Rasmussen and
Williams, Gaussian Processes for Machine Learning (2006), section 5.4.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import Array
from .priors import Matern, PriorModes

# The responses are accurate to about 1e-8 of their largest, so one below this part may be zero.
UNSEEN = 1e-6
# A model is ruled out by this much deviance. With one parameter, chance gives it about once in
# 10,000 times.
DECISIVE_DEVIANCE = 14.0
# Noise up to this multiple of the stated one is harmless, though many readings can prove it.
HARMLESS_EXCESS = 1.25
# The ratios tried for the largest variance of the signal over that of the noise, up to where
# rounding hides the noise.
SIGNAL_TO_NOISE = np.logspace(-2, 14, 161)


class FreeColumns:
    """The readings of parameters that have no prior, and so are fitted by least squares."""

    def __init__(self, columns: Array) -> None:
        norms = np.linalg.norm(columns, axis=0)
        scales = 1 / np.where(norms, norms, 1)
        # Rows of zeros make the SVD give every right vector, even with few readings.
        padded = np.vstack([columns * scales, np.zeros((len(norms), len(norms)))])
        left, sizes, right = np.linalg.svd(padded, full_matrices=False)
        seen = sizes > UNSEEN
        self.range = left[: len(columns), seen]
        self.rank = int(seen.sum())
        self.inverse: Array = (scales[:, None] * right[seen].T / sizes[seen]) @ self.range.T
        # These are the mixtures that no reading sees, and the parameters that take part in one.
        self.unseen: Array = right[~seen] * scales
        self.undetermined: Array = np.linalg.norm(right[~seen], axis=0) > np.sqrt(UNSEEN)

    def unexplained(self, columns: Array) -> Array:
        """What is left of readings once the free parameters are fitted to them."""
        # An offset such as 293 K may be far above the rest, so its rounding needs a second pass.
        for _ in range(2):
            columns = columns - self.range @ (self.range.T @ columns)
        return columns


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The distribution of the parameters gain @ data + factor @ ξ, where ξ is standard normal."""

    gain: Array
    factor: Array
    degrees_of_freedom: float  # that the parameters with a prior take from the data


def posterior(free: FreeColumns, features: Array) -> Gaussian:
    """The posterior of the parameters (β, z)."""
    left, sizes, right = np.linalg.svd(free.unexplained(features), full_matrices=False)
    gain = right.T * (sizes / (1 + sizes**2)) @ free.unexplained(left).T
    factor = np.eye(right.shape[1]) - right.T * _shrinkage(sizes) @ right

    # β is the least-squares fit to what z leaves. Its error comes from the noise and from z.
    coupling = free.inverse @ features
    count = len(coupling)
    of_noise = np.zeros((count, count))
    if count:
        triangle = triangular(free.inverse.T)
        of_noise[:, : len(triangle)] = triangle.T
    return Gaussian(
        np.vstack([free.inverse - coupling @ gain, gain]),
        np.block([[of_noise, -coupling @ factor], [np.zeros(coupling.T.shape), factor]]),
        degrees_of_freedom(sizes),
    )


def degrees_of_freedom(singular_values: Array) -> float:
    """How many readings are used up by features with these singular values."""
    return float((singular_values**2 / (1 + singular_values**2)).sum())


def triangular(matrix: Array) -> Array:
    """The factor R of QR. Its columns have the same products with each other, in fewer rows."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def whitened(columns: Array, factors: list[Array]) -> Array:
    """(1 + Σ A Aᵀ)^−½ times the columns, for the matrices A in `factors`."""
    if not factors:
        return columns
    left, sizes, _ = np.linalg.svd(np.hstack(factors), full_matrices=False)
    return columns - left * _shrinkage(sizes) @ (left.T @ columns)


def _shrinkage(singular_values: Array) -> Array:
    """The part that (1 + A Aᵀ)^−½ takes off each singular vector of A."""
    return 1 - 1 / np.hypot(1, singular_values)


def likeliest_priors(
    features: list[Array], modes: list[PriorModes], data: Array, count: int, noise_stated: bool
) -> tuple[list[Matern], float]:
    """The prior of each cause, and the factor on the noise, that make the data likeliest.

    `features` holds the readings of each cause's `modes`. Of the data, `count` are independent.
    If the noise was stated the factor is 1, unless the readings are far noisier.
    """
    if not features:
        noises, _ = _noise_and_deviance(np.array([data @ data]), count, noise_stated)
        return [], float(noises[0])
    widths = [block.shape[1] for block in features]
    if len(data) > 1 + sum(widths):
        triangle = triangular(np.column_stack([*features, data]))
        features = np.hsplit(triangle[:, :-1], np.cumsum(widths)[:-1])
        data = triangle[:, -1]

    # Each prior is fitted in turn, with the others counted as noise. In the first sweep each is
    # fitted alone, since whichever came first would otherwise explain everything.
    priors = [Matern(0.0) for _ in features]
    noise = 1.0
    for sweep in range(4 if len(features) > 1 else 1):
        for k, block in enumerate(features):
            others = [
                features[j] * prior.deviations(modes[j])
                for j, prior in enumerate(priors)
                if sweep and j != k and prior.size
            ]
            both = whitened(np.column_stack([block, data]), others)
            best = _PriorSearch(both[:, :-1], modes[k], both[:, -1], count, noise_stated).best()
            priors[k] = best.prior
            noise = best.noise
    return [prior.scaled(noise) for prior in priors], noise


@dataclass(frozen=True, eq=False)
class _Candidate:
    deviance: float
    prior: Matern  # with its size in units of the noise
    noise: float


class _PriorSearch:
    """The search for the likeliest Matérn prior of one cause.

    Its numbers were chosen on the accuracy table of the inference benchmark.
    """

    def __init__(
        self, features: Array, modes: PriorModes, data: Array, count: int, noise_stated: bool
    ) -> None:
        self._modes = modes
        self._count = count
        self._noise_stated = noise_stated
        self._candidates: dict[tuple[int, float], _Candidate] = {}

        # Rotate the readings to the eigenvectors of their covariance under one rough prior. Most
        # then have a signal below a tenth of the noise's variance. Their correlations hardly matter
        # under any prior, which leaves a small eigenvalue problem for each candidate.
        rough = Matern(1.0, smoothness=1.0)
        factor = features * rough.deviations(modes)
        eigenvalues, rotation = np.linalg.eigh(factor @ factor.T)
        self._features = rotation.T @ features
        self._data = data @ rotation
        size = self._with_best_size(rough, eigenvalues, self._data).prior.size
        faint = int((size**2 * eigenvalues < 0.1).sum())
        self._faint = min(faint, max(len(data) - 48, 0))
        self._faint_squares = self._features[: self._faint] ** 2

    def best(self) -> _Candidate:
        """The likeliest prior, which also names the roughest one that is plausible."""
        found = []
        step = 0
        # The smoothness 256 gives all but the Gaussian covariance.
        for smoothness in (256.0, 8.0, 4.0, 2.0, 1.0, 0.5):
            step = self._best_length(step, smoothness)
            found.append(self._candidate(step, smoothness))
            if found[-1].deviance > min(each.deviance for each in found) + DECISIVE_DEVIANCE:
                break
        best = min(found, key=lambda each: each.deviance)

        # With one parameter, chance gives a deviance of 3.84 once in 20 times. The rougher prior is
        # at most two steps away, and no rougher than 1: variance that no reading could see would
        # otherwise swamp the band.
        least_smoothness = min(best.prior.smoothness, 1.0)
        plausible = [
            each
            for each in found[: found.index(best) + 3]
            if each.deviance < best.deviance + 3.84 and each.prior.smoothness >= least_smoothness
        ]
        roughest = plausible[-1]
        if roughest is best:
            return best
        rougher = roughest.prior.scaled(roughest.noise / best.noise)
        return replace(best, prior=replace(best.prior, rougher=rougher))

    def _best_length(self, step: int, smoothness: float) -> int:
        """Walk downhill from `step`, to at most 64 times the usual length or a 64th of it."""
        # A smooth prior is more sensitive to its length, so it takes single steps too.
        strides = (2, -2, 1, -1) if smoothness > Matern.smoothness else (2, -2)
        for stride in strides:
            while abs(step + stride) <= 24:
                there = self._candidate(step + stride, smoothness)
                if not there.deviance < self._candidate(step, smoothness).deviance:
                    break
                step += stride
        return step

    def _candidate(self, step: int, smoothness: float) -> _Candidate:
        """The best prior whose length is `step` quarter octaves above the usual one."""
        if (step, smoothness) not in self._candidates:
            prior = Matern(1.0, Matern.length * (2**0.25) ** step, smoothness)
            deviations = prior.deviations(self._modes)
            factor = self._features[self._faint :] * deviations
            eigenvalues, rotation = np.linalg.eigh(factor @ factor.T)
            eigenvalues = np.append(self._faint_squares @ deviations**2, eigenvalues)
            shares = np.append(self._data[: self._faint], self._data[self._faint :] @ rotation)
            self._candidates[step, smoothness] = self._with_best_size(prior, eigenvalues, shares)
        return self._candidates[step, smoothness]

    def _with_best_size(self, prior: Matern, eigenvalues: Array, shares: Array) -> _Candidate:
        """Scale a prior, given the eigenvalues of its covariance and the data's share of each."""
        variances = SIGNAL_TO_NOISE / eigenvalues.max()
        total_variances = 1 + np.outer(variances, eigenvalues.clip(0))
        squares = (1 / total_variances) @ shares**2
        noises, deviances = _noise_and_deviance(squares, self._count, self._noise_stated)
        deviances += np.log(total_variances).sum(axis=1)

        # A log-normal prior on the length settles what few readings leave open.
        deviances += (np.log(prior.length / Matern.length) / 1.2) ** 2
        doublings = max(np.log2(prior.smoothness / Matern.smoothness), 0)
        deviances += self._modes.smoothness_price * doublings
        # The priors on the size and the noise vanish at zero, where either would claim certainty.
        deviances -= np.log(variances) / 2 + (1 if self._noise_stated else 3) * np.log(noises)
        best = deviances.argmin()
        sized = replace(prior, size=variances[best] ** 0.5)
        return _Candidate(deviances[best], sized, noises[best])


def _noise_and_deviance(squares: Array, count: int, noise_stated: bool) -> tuple[Array, Array]:
    """The factor on the noise and the deviance, for sums of squares of `count` misfits."""
    if count < 1:
        return np.ones(len(squares)), np.zeros(len(squares))
    variances = np.maximum(squares / count, 1 / SIGNAL_TO_NOISE[-1] ** 2)
    with_fitted_noise = count * (1 + np.log(variances))
    if not noise_stated:
        return np.sqrt(variances), with_fitted_noise
    with_raised_noise = with_fitted_noise + DECISIVE_DEVIANCE
    raised = (with_raised_noise < squares) & (variances > HARMLESS_EXCESS**2)
    return np.sqrt(np.where(raised, variances, 1)), np.where(raised, with_raised_noise, squares)
