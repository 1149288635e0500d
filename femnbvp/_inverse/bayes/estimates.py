"""The estimates and standard deviations of the unknowns, and of the state that they make."""

from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from .evidence import DOUBT
from .gaussian import least_change
from .inversion import CauseColumns, Fit, Inversion

# Tuned (tests/inverse/test_infer.py): the state's variance comes from this many leading directions
# of the posterior, and from this many random mixtures of the others.
LEADING, MIXTURES = 64, 32
VALUES_AT_ONCE = 1 << 22
BOUND_SCALE = 5.0  # tuned: times the largest value, the scale against which a bound is checked


@dataclass(frozen=True, eq=False)
class CauseEstimate:
    values: Array
    std: Array
    undetermined: bool  # some of it is bounded by no reading, and its std is a stand-in
    directions: Array  # rows whose outer products add up to about its covariance


@dataclass(frozen=True, eq=False)
class PosteriorSummary:
    inversion: Inversion
    fit: Fit
    estimates: list[CauseEstimate]  # of each cause
    misfits: Array  # that they leave, in units of the stated noise
    deviance: float  # −2 log likelihood, to compare models of the same readings

    @property
    def raised(self) -> bool:
        """Whether the stated noise was given up for a larger one."""
        return bool(self.inversion.stated and self.fit.noise > 1)


@dataclass(frozen=True, eq=False)
class Uncertain:
    """A roughly known part of the data: the readings of a source at an unknown place."""

    mean: Array
    factor: Array  # of its covariance
    draws: Array  # (readings, count): deviations, whose outer products add up to about the same


@dataclass(frozen=True, eq=False)
class _Shapes:
    """The map from the parameters of a fit to the values of one cause, less its prior mean."""

    levels: Array
    of_levels: slice
    modes: Array
    deviations: Array
    of_modes: slice

    def amplitudes(self, parameters: Array) -> Array:
        scaled = parameters[self.of_modes] * self.deviations[:, None]
        return np.vstack([parameters[self.of_levels], scaled])

    def __call__(self, parameters: Array, at: Array | slice = slice(None)) -> Array:
        """One row for each column of parameters."""
        of_levels, of_modes = np.split(self.amplitudes(parameters), [len(self.levels)])
        return np.asarray(of_levels.T @ self.levels[:, at] + of_modes.T @ self.modes[:, at])


def concluded(
    inversion: Inversion, fit: Fit, uncertain: Uncertain | None = None
) -> PosteriorSummary:
    blocks, gaussian, shapes = inversion.blocks, fit.gaussian, _shapes(inversion.blocks, fit)
    data = inversion.data if uncertain is None else inversion.data - uncertain.mean
    gain = gaussian.gain / fit.noise
    parameters = (gain @ data)[:, None]
    unbounded = _unbounded(blocks, shapes, fit)
    factor = np.hstack([gaussian.factor, unbounded])
    spread = np.hstack([_cautious_factor(inversion, fit, shapes, data), unbounded])
    bounded = [(b, own) for b, own in zip(blocks, shapes, strict=True) if b.cause.positive]
    if bounded:
        parameters = parameters + factor @ _change_to_positive(bounded, parameters, factor)[:, None]
    factor, directions = spread, _directions(spread, shapes)
    if uncertain is not None:
        factor = np.hstack([factor, gain @ uncertain.factor])
        directions = np.hstack([-gain @ uncertain.draws, directions])
    found = []
    for block, own, prior in zip(blocks, shapes, fit.priors, strict=True):
        values = block.cause.prior.mean + own(parameters)[0]
        parts = np.array_split(
            np.arange(len(values)), 1 + values.size * len(factor) // VALUES_AT_ONCE
        )
        variances = np.concatenate(
            [(own(factor, slice(part[0], part[-1] + 1)) ** 2).sum(axis=0) for part in parts]
        )
        if prior and block.spectrum:
            prior = prior.rougher or prior
            left_out = block.spectrum.variance_left_out(prior.length, prior.smoothness)
            variances += prior.size**2 * left_out * block.cause.prior.support**2
        undetermined = bool(fit.free.undetermined[own.of_levels].any())
        values = np.where(values > 0, values, 0.0) if block.cause.positive else values
        found.append(CauseEstimate(values, np.sqrt(variances), undetermined, own(directions)))
    misfits = data - np.hstack([fit.columns, fit.features]) @ parameters[:, 0]
    return PosteriorSummary(
        inversion, fit, found, misfits, _deviance(inversion, fit, parameters, misfits)
    )


def _cautious_factor(inversion: Inversion, fit: Fit, shapes: list[_Shapes], data: Array) -> Array:
    """One of the mean square error that the fit's estimate has under the cautious model."""
    rough = inversion.cautious(fit)
    if rough is fit:
        return fit.gaussian.factor
    ratios = [np.ones(fit.columns.shape[1])]
    for own, other in zip(shapes, _shapes(inversion.blocks, rough), strict=True):
        ratios.append(other.deviations / own.deviations)
    ratio = np.concatenate(ratios)
    shift = (ratio * (rough.gaussian.gain @ data) - fit.gaussian.gain @ data) / fit.noise
    return np.column_stack([ratio[:, None] * rough.gaussian.factor, shift])


def _deviance(inversion: Inversion, fit: Fit, parameters: Array, misfits: Array) -> float:
    """By Laplace's approximation. A level counts as if its prior had the size of its estimate."""
    levels, amplitudes = np.split(parameters[:, 0], [fit.columns.shape[1]])
    of_levels = np.log1p(((fit.columns * levels / fit.noise) ** 2).sum(axis=0)).sum()
    of_noise = 2 * len(misfits) * np.log(fit.noise) + DOUBT * (inversion.stated and fit.noise > 1)
    energy = misfits @ misfits / fit.noise**2 + amplitudes @ amplitudes
    return float(energy + fit.log_determinant + of_levels + of_noise)


def _shapes(blocks: list[CauseColumns], fit: Fit) -> list[_Shapes]:
    shapes, level, mode = [], 0, fit.columns.shape[1]
    for block, kept, prior in zip(blocks, fit.kept, fit.priors, strict=True):
        levels = block.cause.prior.levels[kept]
        modes, deviations = levels[:0], np.zeros(0)
        if prior and block.spectrum:
            modes, deviations = block.spectrum.vectors, prior.deviations(block.spectrum)
        of_levels = slice(level, level := level + len(levels))
        shapes.append(
            _Shapes(levels, of_levels, modes, deviations, slice(mode, mode := mode + len(modes)))
        )
    return shapes


def _unbounded(blocks: list[CauseColumns], shapes: list[_Shapes], fit: Fit) -> Array:
    """Wide columns of a factor for the mixtures of levels that no reading sees."""
    mixtures = fit.free.unseen
    widths = np.repeat([block.wide for block in blocks], [len(own.levels) for own in shapes])
    mixtures = mixtures / np.abs(mixtures / widths).max(axis=1, keepdims=True, initial=0.0)
    return np.pad(mixtures.T, ((0, fit.features.shape[1]), (0, 0)))


def _change_to_positive(
    bounded: list[tuple[CauseColumns, _Shapes]], parameters: Array, factor: Array
) -> Array:
    means = [block.cause.prior.mean + own(parameters)[0] for block, own in bounded]
    scales = [BOUND_SCALE * np.abs(mean).max() or 1.0 for mean in means]
    starts = np.cumsum([0, *map(len, means)])

    def margins(change: Array) -> Array:
        moved = factor @ change[:, None]
        return np.concatenate(
            [
                np.where(block.cause.prior.support, mean + own(moved)[0], scale) / scale
                for (block, own), mean, scale in zip(bounded, means, scales, strict=True)
            ]
        )

    def rows(indices: Array) -> Array:
        gradients = np.empty((len(indices), factor.shape[1]))
        for k, (_, own) in enumerate(bounded):
            chosen = (starts[k] <= indices) & (indices < starts[k + 1])
            gradients[chosen] = own(factor, indices[chosen] - starts[k]).T / scales[k]
        return gradients

    return least_change(margins, rows)


def _directions(factor: Array, shapes: list[_Shapes]) -> Array:
    """Few columns with nearly the covariance of the factor, in which each cause counts alike."""
    if factor.shape[1] <= LEADING + MIXTURES:
        return factor
    parts = [own.amplitudes(factor) for own in shapes]
    weighed = np.vstack([part / (np.linalg.norm(part) or 1) for part in parts])
    rotation = np.linalg.eigh(weighed.T @ weighed)[1]
    rest = rotation[:, :-LEADING]
    signs = np.random.default_rng(0).choice([-1, 1], (rest.shape[1], MIXTURES))
    return np.asarray(factor @ np.hstack([rotation[:, -LEADING:], rest @ signs / MIXTURES**0.5]))
