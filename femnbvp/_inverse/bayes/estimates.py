"""The estimates of the causes and their standard deviations, from a fitted model.

A covariance C is held as a factor F with C = F Fᵀ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.batches import batches
from ..._base.checks import Array
from .gaussian import DECISIVE_DEVIANCE, triangular
from .inversion import CauseColumns, Fit, Inversion
from .priors import Matern
from .readings import VALUES_AT_ONCE

# The variance of u comes from this many directions of the posterior, at one solve each. Two thirds
# are the leading ones. The rest are random mixtures of the others, whose share of the deviation is
# then right to 1/√(2 · 32), or 12%.
STATE_DIRECTIONS = 96


@dataclass(frozen=True, eq=False)
class CauseEstimate:
    """The posterior of one cause."""

    values: Array
    std: Array
    undetermined: bool  # no reading bounds some part of it, so its std is only a large number
    directions: Array  # rows whose outer products add up to about its covariance
    factor: Array | None  # for a number, its row in a factor of the covariance of all numbers


@dataclass(frozen=True, eq=False)
class PosteriorSummary:
    """The estimate of each cause, with the model that gave it and how well that fits."""

    inversion: Inversion
    fit: Fit
    estimates: list[CauseEstimate]
    misfits: Array  # the readings less their predictions, whitened by the stated noise
    without_levels: Array  # the misfits, plus the readings of the modes
    other_columns: Array  # the change of the readings with numbers that were fitted elsewhere
    deviance: float  # −2 log likelihood, to compare models of the same readings

    @property
    def noise_raised(self) -> bool:
        """Whether the stated noise was given up for a larger one."""
        return bool(self.inversion.noise_stated and self.fit.noise > 1)


@dataclass(frozen=True, eq=False)
class UncertainReadings:
    """A roughly known part of the data: the readings of a source at an unknown place."""

    mean: Array
    factor: Array  # of its covariance
    draws: Array  # (readings, count): a narrower factor of about the same covariance
    tangents: Array  # its leading directions, one for each number that describes the source


@dataclass(frozen=True, eq=False)
class _ValueMap:
    """The map from the parameters of a fit to the values of one cause, less its prior mean."""

    levels: Array
    level_parameters: slice
    modes: Array
    deviations: Array
    mode_parameters: slice

    def amplitudes(self, parameters: Array) -> Array:
        """The factors on the levels and then on the modes, for each column of parameters."""
        of_modes = parameters[self.mode_parameters] * self.deviations[:, None]
        return np.vstack([parameters[self.level_parameters], of_modes])

    def __call__(self, parameters: Array, at: Array | slice = slice(None)) -> Array:
        """The values with the indices `at`, in one row for each column of parameters."""
        of_levels, of_modes = np.split(self.amplitudes(parameters), [len(self.levels)])
        return of_levels.T @ self.levels[:, at] + of_modes.T @ self.modes[:, at]


def summarise(
    inversion: Inversion, fit: Fit, uncertain: UncertainReadings | None = None
) -> PosteriorSummary:
    """Estimate each cause from the data, less an `uncertain` part that has another origin."""
    blocks = inversion.blocks
    maps = _value_maps(blocks, fit)
    data = inversion.data if uncertain is None else inversion.data - uncertain.mean
    gain = fit.gaussian.gain / fit.noise
    parameters = (gain @ data)[:, None]
    unbounded = _unbounded_factor(blocks, maps, fit)

    positive = [pair for pair in zip(blocks, maps, strict=True) if pair[0].cause.positive]
    if positive:
        factor = np.hstack([fit.gaussian.factor, unbounded])
        parameters = _nearest_positive(positive, parameters, factor)

    error_factor = np.hstack([fit.widening * _error_factor(inversion, fit, maps, data), unbounded])
    directions = _state_directions(error_factor, maps)
    if uncertain is not None:
        error_factor = np.hstack([-gain @ uncertain.factor, error_factor])
        directions = np.hstack([-gain @ uncertain.draws, directions])

    estimates = []
    for block, value_map, prior in zip(blocks, maps, fit.priors, strict=True):
        values = block.cause.prior.mean + value_map(parameters)[0]
        if block.cause.positive:
            values = np.where(values > 0, values, 0.0)
        std = _std(block, value_map, prior, error_factor)
        undetermined = bool(fit.free.undetermined[value_map.level_parameters].any())
        row = value_map(error_factor)[:, 0] if len(values) == 1 else None
        estimates.append(CauseEstimate(values, std, undetermined, value_map(directions), row))
    misfits = data - np.hstack([fit.columns, fit.features]) @ parameters[:, 0]
    deviance = _deviance(inversion, fit, parameters[:, 0], misfits)
    without_levels = misfits + fit.features @ parameters[fit.columns.shape[1] :, 0]
    others = fit.columns[:, :0] if uncertain is None else uncertain.tangents
    return PosteriorSummary(inversion, fit, estimates, misfits, without_levels, others, deviance)


def _value_maps(blocks: list[CauseColumns], fit: Fit) -> list[_ValueMap]:
    maps = []
    first_level = 0
    first_mode = fit.columns.shape[1]
    for block, kept, prior in zip(blocks, fit.kept_levels, fit.priors, strict=True):
        levels = block.cause.prior.levels[kept]
        modes = levels[:0]
        deviations = np.zeros(0)
        if prior and block.modes:
            modes = block.modes.vectors
            deviations = prior.deviations(block.modes)
        level_parameters = slice(first_level, first_level + len(levels))
        mode_parameters = slice(first_mode, first_mode + len(modes))
        maps.append(_ValueMap(levels, level_parameters, modes, deviations, mode_parameters))
        first_level = level_parameters.stop
        first_mode = mode_parameters.stop
    return maps


def _std(block: CauseColumns, value_map: _ValueMap, prior: Matern | None, factor: Array) -> Array:
    """The standard deviation of each value, with the prior's own for the modes left out."""
    count = len(block.cause.prior.mean)
    parts = batches(count, VALUES_AT_ONCE // max(len(factor), 1))
    variances = np.concatenate([(value_map(factor, at) ** 2).sum(axis=0) for at in parts])
    if prior and block.modes:
        rough = prior.roughest_plausible
        left_out = block.modes.variance_left_out(rough.length, rough.smoothness)
        variances += rough.size**2 * left_out * block.cause.prior.support**2
    return np.sqrt(variances)


def _error_factor(inversion: Inversion, fit: Fit, maps: list[_ValueMap], data: Array) -> Array:
    """A factor of the mean square error of the estimate, under the roughest plausible priors.

    That error is the covariance under those priors, plus the square of the shift between the two
    estimates.
    """
    rough = inversion.roughest_plausible(fit)
    if rough is fit:
        return fit.gaussian.factor
    # Each model measures the amplitudes in units of its own deviations.
    ratios = [np.ones(fit.columns.shape[1])]
    for value_map, rough_map in zip(maps, _value_maps(inversion.blocks, rough), strict=True):
        ratios.append(rough_map.deviations / value_map.deviations)
    ratio = np.concatenate(ratios)
    shift = (ratio * (rough.gaussian.gain @ data) - fit.gaussian.gain @ data) / fit.noise
    return np.column_stack([ratio[:, None] * rough.gaussian.factor, shift])


def _unbounded_factor(blocks: list[CauseColumns], maps: list[_ValueMap], fit: Fit) -> Array:
    """A very large column for each mixture of levels that no reading sees."""
    mixtures = fit.free.unseen
    level_counts = [len(value_map.levels) for value_map in maps]
    sizes = np.repeat([block.unbounded_size for block in blocks], level_counts)
    mixtures = mixtures / np.abs(mixtures / sizes).max(axis=1, keepdims=True, initial=0.0)
    return np.pad(mixtures.T, ((0, fit.features.shape[1]), (0, 0)))


def _state_directions(factor: Array, maps: list[_ValueMap]) -> Array:
    """A narrow factor of nearly the same covariance, in which each cause counts alike."""
    if factor.shape[1] <= STATE_DIRECTIONS:
        return factor
    mixtures = STATE_DIRECTIONS // 3
    leading = STATE_DIRECTIONS - mixtures
    parts = [value_map.amplitudes(factor) for value_map in maps]
    balanced = np.vstack([part / (np.linalg.norm(part) or 1) for part in parts])
    rotation = np.linalg.eigh(balanced.T @ balanced)[1]
    rest = rotation[:, :-leading]
    signs = np.random.default_rng(0).choice([-1, 1], (rest.shape[1], mixtures))
    return factor @ np.hstack([rotation[:, -leading:], rest @ signs / mixtures**0.5])


def _deviance(inversion: Inversion, fit: Fit, parameters: Array, misfits: Array) -> float:
    """The deviance by Laplace's approximation.

    A level counts as if it had a prior of the size of its estimate.
    """
    levels, amplitudes = np.split(parameters, [fit.columns.shape[1]])
    energy = misfits @ misfits / fit.noise**2 + amplitudes @ amplitudes
    of_levels = np.log1p(((fit.columns * levels / fit.noise) ** 2).sum(axis=0)).sum()
    of_noise = 2 * len(misfits) * np.log(fit.noise)
    if inversion.noise_stated and fit.noise > 1:
        of_noise += DECISIVE_DEVIANCE
    return float(energy + fit.log_determinant + of_levels + of_noise)


def _nearest_positive(
    causes: list[tuple[CauseColumns, _ValueMap]], parameters: Array, factor: Array
) -> Array:
    """The likeliest of parameters + factor @ ξ for which no value of the causes is negative."""
    means = [block.cause.prior.mean + value_map(parameters)[0] for block, value_map in causes]
    # Each bound is measured against five times the largest value of its cause.
    scales = [5.0 * np.abs(mean).max() or 1.0 for mean in means]
    starts = np.cumsum([0, *map(len, means)])

    def margins(change: Array) -> Array:
        moved = factor @ change[:, None]
        parts = []
        for (block, value_map), mean, scale in zip(causes, means, scales, strict=True):
            values = mean + value_map(moved)[0]
            # Values outside the support are known, and so have no bound.
            parts.append(np.where(block.cause.prior.support, values / scale, 1.0))
        return np.concatenate(parts)

    def gradients(indices: Array) -> Array:
        rows = np.empty((len(indices), factor.shape[1]))
        for k, (_, value_map) in enumerate(causes):
            chosen = (starts[k] <= indices) & (indices < starts[k + 1])
            rows[chosen] = value_map(factor, indices[chosen] - starts[k]).T / scales[k]
        return rows

    return parameters + factor @ _least_distance(margins, gradients, factor.shape[1])[:, None]


def _least_distance(
    margins: Callable[[Array], Array], gradients: Callable[[Array], Array], size: int
) -> Array:
    """The shortest ξ whose linear `margins` are not negative. `gradients` gives theirs, by index.

    That is least-distance programming (Lawson and Hanson, Solving Least Squares Problems, 1974,
    chapter 23). Each round works only on the bounds that are violated or hold with equality.
    """
    from scipy.optimize import nnls

    slack = 1e-4
    active = np.zeros(0, int)
    change = np.zeros(size)
    current = at_zero = margins(change)
    for _ in range(40):
        violated = np.setdiff1d(np.flatnonzero(current < -slack), active)
        if not len(violated):
            break
        # The worst violations are neighbours, and one of them would do. So a round takes up to a
        # hundred bounds, spread over all depths.
        by_depth = violated[np.argsort(current[violated])]
        active = np.append(active, by_depth[:: 1 + len(violated) // 100])
        rows = gradients(active)
        norms = np.maximum(np.linalg.norm(rows, axis=1), slack**2)
        distances = -at_zero[active] / norms
        unit = distances.max()
        # A little give in each bound keeps them independent of each other.
        give = slack * np.eye(len(active))
        matrix = np.vstack([rows.T / norms, give, distances / unit])
        target = np.zeros(len(matrix))
        target[-1] = 1
        triangle = triangular(np.column_stack([matrix, target]))
        multipliers = nnls(triangle[:, :-1], triangle[:, -1], maxiter=100 * len(active))[0]
        residual = matrix @ multipliers - target
        change = unit * residual[:size] / (residual @ residual)
        active = active[multipliers > 0]
        current = margins(change)
    return change
