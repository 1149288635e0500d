"""The linear model of the readings, and the priors that suit it."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from .gaussian import UNSEEN, FreeColumns, Gaussian, likeliest_priors, posterior, whitened
from .priors import Matern, Prior, PriorModes
from .reading_errors import Correlation, ReadingErrors
from .responses import Input, Responses, SensitivityMatrix

# A field takes one adjoint solve for each sensor, or one forward solve for each mode of its prior.
# A prior starts with a little fewer modes than this, so beyond it the second way is cheaper.
MOST_ADJOINTS = 600
# What no reading bounds may be this many times what would explain the readings. The factor only has
# to be large enough that a reader takes the band for unbounded.
UNBOUNDED = 1e3


@dataclass(frozen=True, eq=False)
class Cause:
    """An unknown value: how it enters the equation, and what is assumed of it."""

    input: Input
    prior: Prior
    positive: bool = False
    pointwise: bool = False  # it acts on a surface or at a point


@dataclass(eq=False)
class CauseColumns:
    """The columns of one cause in the linear model, in units of the noise."""

    cause: Cause
    levels: Array  # the readings of each level of its prior, (readings, levels)
    uniform: Array  # the readings for the value 1 everywhere
    visibility: float  # the largest of those, over the largest change of u anywhere
    unbounded_size: float  # the deviation to give where no reading bounds it
    sensitivity: SensitivityMatrix | None = None  # a number has none, and no modes
    modes: PriorModes | None = None
    features: Array = field(default_factory=lambda: np.zeros((0, 0)))  # the readings of the modes

    @property
    def seen(self) -> bool:
        """Whether any reading responds to the cause by more than the error of the responses."""
        return bool(self.visibility > UNSEEN)

    def followed_by(self, transform: Callable[[Array], Array]) -> "CauseColumns":
        """The columns for readings that pass through a linear map."""
        return replace(
            self,
            levels=transform(self.levels),
            uniform=transform(self.uniform),
            sensitivity=self.sensitivity and self.sensitivity.followed_by(transform),
            features=transform(self.features),
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """The model for chosen priors. Its parameters are the levels, and then all amplitudes."""

    kept_levels: list[Array]  # a mask for each cause
    priors: list[Matern | None]
    noise: float  # the factor on the stated noise
    columns: Array  # the readings of the kept levels
    features: Array  # the readings of the modes, times their deviations
    errors: ReadingErrors
    other_numbers: int = 0  # that were fitted to the readings apart from this model

    @cached_property
    def widening(self) -> float:
        """The factor on the standard deviations that allows for a noise which is only estimated."""
        return self.errors.widening(len(self.columns) - self.free.rank - self.other_numbers)

    @cached_property
    def free(self) -> FreeColumns:
        return FreeColumns(self.columns / self.noise)

    @cached_property
    def gaussian(self) -> Gaussian:
        """The posterior, for data in units of the fitted noise."""
        return posterior(self.free, self.features / self.noise)

    @cached_property
    def log_determinant(self) -> float:
        """log det of the covariance of what the levels leave of the readings."""
        if not self.features.size:
            return 0.0
        sizes = np.linalg.svd(self._unexplained(self.features), compute_uv=False)
        return float(np.log1p(sizes**2).sum())

    def whiten(self, columns: Array) -> Array:
        """Readings in units of their scatter, once the unknowns have explained what they can."""
        factors = [self._unexplained(self.features)] if self.features.size else []
        return whitened(self._unexplained(columns), factors)

    def _unexplained(self, columns: Array) -> Array:
        return self.free.unexplained(columns / self.noise)


class Inversion:
    """data = Σ sensitivity(values − prior mean) + noise, with one block for each cause.

    `noise` holds standard deviations, or is a covariance matrix, or None if it is to be estimated.
    All readings are held as `errors.whitened` gives them, so that their errors are independent.
    `point_source` is the input of a source at an unknown place, which shares the adjoint solves.
    """

    def __init__(
        self,
        responses: Responses,
        causes: Sequence[Cause],
        data: Array,
        noise: Array | None,
        point_source: Input | None = None,
    ) -> None:
        self.responses = responses
        self.errors = ReadingErrors.of(noise, data)
        self.noise_stated = self.errors.stated
        self.noise = self.errors.deviations
        self.data = self.errors.whitened(data)
        self._data_size = max(float(np.abs(self.data).max()), 1.0)
        self.blocks = [self._block(cause) for cause in causes]

        fields = [b for b in self.blocks if b.cause.prior.modes and b.sensitivity is None]
        mean_tol = self._sensitivity_tol()
        # That tolerance holds in the mean. Values at points need two more digits.
        pointwise = point_source or any(block.cause.pointwise for block in fields)
        self._tol = max(mean_tol * (1e-2 if pointwise else 1), 1e-8)
        self._solved_by_modes: list[CauseColumns] = []
        self.point_sensitivity: SensitivityMatrix | None = None
        if responses.readings.sensor_count > MOST_ADJOINTS and not point_source:
            self._solved_by_modes = fields
        elif fields or point_source:
            self._solve_adjoints(fields, point_source, mean_tol)
        self._find_modes(width=128)

    def correlated(self, correlation: Correlation, doubt: float) -> "Inversion":
        """The model for errors with this correlation, where they were taken as independent."""
        other = copy(self)
        other.errors = replace(self.errors, correlation=correlation, doubt=doubt)
        other.data = correlation.removed(self.data)
        blocks = {block: block.followed_by(correlation.removed) for block in self.blocks}
        other.blocks = list(blocks.values())
        other._solved_by_modes = [blocks[block] for block in self._solved_by_modes]
        if self.point_sensitivity:
            other.point_sensitivity = self.point_sensitivity.followed_by(correlation.removed)
        return other

    def _block(self, cause: Cause) -> CauseColumns:
        """Solve for the levels of a cause and for its uniform value."""
        prior = cause.prior
        shapes = np.vstack([prior.levels, prior.support])
        sensitivity = None
        if cause.input.profiles.count > 1:
            # A history has one shape, so one solve gives its whole sensitivity.
            found, peaks = self.responses.of_shapes(cause.input, np.ones((1, 1)))
            sensitivity = SensitivityMatrix(sparse.identity(len(found)), found[:, 0])
            sensitivity = sensitivity.followed_by(self.errors.whitened)
            columns = found[:, 0] @ shapes.T
            reach = np.abs(found[:, 0]).sum(axis=1)
        else:
            # A single level is the uniform value itself, and is solved for only once.
            distinct = len(shapes) - np.array_equal(prior.levels, prior.support[None])
            found, peaks = self.responses.of_shapes(cause.input, shapes[:distinct])
            index = np.arange(len(shapes)).clip(max=distinct - 1)
            columns = found[:, index, 0]
            peaks = peaks[index]
            reach = np.abs(columns[:, -1])
        seen = np.abs(columns).max(axis=0) > UNSEEN * peaks
        columns = self.errors.whitened(columns * seen)
        peak = peaks[-1] or 1.0
        return CauseColumns(
            cause,
            levels=columns[:, :-1],
            uniform=columns[:, -1],
            visibility=reach.max() / peak,
            unbounded_size=UNBOUNDED * self._data_size * self.noise.min() / peak,
            sensitivity=sensitivity,
        )

    def _sensitivity_tol(self) -> float:
        """The relative error that changes the predicted readings by 0.3 of the noise."""
        if not self.noise_stated:
            return 1e-5
        levels = [block.levels[:, ~block.cause.prior.optional] for block in self.blocks]
        signal = FreeColumns(self._joined(levels)).unexplained(self.data)
        signal_to_noise = max(np.sqrt(np.mean(signal**2)), 1.0)
        return float(np.clip(0.3 / signal_to_noise, 1e-8, 1e-2))

    def _solve_adjoints(
        self, fields: list[CauseColumns], point_source: Input | None, mean_tol: float
    ) -> None:
        """Find the sensitivity of each field, and that of the point source."""
        inputs = [block.cause.input for block in fields] + ([point_source] if point_source else [])
        matrices = self.responses.sensitivities(inputs, self._tol)
        if point_source:
            self.point_sensitivity = matrices.pop().followed_by(self.errors.whitened)
        for block, matrix in zip(fields, matrices, strict=True):
            block.sensitivity = matrix.followed_by(self.errors.whitened)
            if not block.seen:
                # A pattern may show in the readings although a uniform value does not.
                reach = abs(matrix.mixing) @ np.abs(matrix.vectors).sum(axis=1) / self.noise
                visibility = reach.max() * block.unbounded_size / (UNBOUNDED * self._data_size)
                block.visibility = visibility if visibility > 10 * mean_tol else 0.0

    def _find_modes(self, width: int) -> None:
        """Find the modes of each prior, from Krylov blocks up to that wide, and their readings."""
        self._width = width
        for block in self.blocks:
            prior = block.cause.prior
            if prior.modes is None:
                continue
            if block in self._solved_by_modes:
                self._solve_modes(block, prior.modes(np.zeros((0, len(prior.mean))), width))
            elif block.sensitivity:
                vectors = block.sensitivity.vectors
                block.modes = prior.modes(vectors, int(np.clip(len(vectors), 64, width)))
                block.features = block.sensitivity(block.modes.vectors)

    def _solve_modes(self, block: CauseColumns, modes: PriorModes) -> None:
        """Solve for the readings of each mode. They give the sensitivity in the modes' span."""
        prior = block.cause.prior
        found, _ = self.responses.of_shapes(block.cause.input, modes.vectors, self._tol)
        block.modes = modes
        block.features = self.errors.whitened(found[:, :, 0])
        # The free levels take the place of the constant modes. The dual vectors give the
        # coefficient of each mode and each level in a field.
        count = modes.orthonormal_count
        duals = np.vstack([modes.vectors[:count], prior.levels[~prior.optional]]) @ prior.mass
        duals[count:] /= duals[count:].sum(axis=1, keepdims=True)
        readings = np.hstack([block.features[:, :count], block.levels[:, ~prior.optional]])
        block.sensitivity = SensitivityMatrix(readings, duals)

    def fit(self, data: Array, extra: Array | None = None) -> Fit:
        """The likeliest priors for `data`, which may also hold any mixture of `extra` columns."""
        all_levels = [np.ones(block.levels.shape[1], bool) for block in self.blocks]
        fit = self._likeliest(all_levels, data, extra)
        dropped = self._needless_levels(fit, data)
        if dropped.any():
            ends = np.cumsum([len(levels) for levels in all_levels])
            fit = self._likeliest(np.split(~dropped, ends[:-1]), data, extra)
        if self._needs_more_modes(fit):
            self._find_modes(2 * self._width)
            return self.fit(data, extra)
        return fit

    def _needless_levels(self, fit: Fit, data: Array) -> Array:
        """Which levels are optional, and not clearly called for by the readings."""
        masks = [block.cause.prior.optional for block in self.blocks]
        optional = np.concatenate([np.zeros(0, bool), *masks])
        if not optional.any():
            return optional
        gaussian = self.roughest_plausible(fit).gaussian
        estimates = gaussian.gain[: len(optional)] @ data / fit.noise
        deviations = np.linalg.norm(gaussian.factor[: len(optional)], axis=1)
        # Chance reaches 3.5 standard deviations once in 2,000 times.
        return optional & (np.abs(estimates) <= 3.5 * deviations)

    def _needs_more_modes(self, fit: Fit) -> bool:
        """Whether the readings may show more detail than the modes hold, and more can be had."""
        truncated = any(
            len(block.sensitivity.vectors) > self._width and not block.modes.complete
            for block in self.blocks
            if block.sensitivity and block.modes
        )
        if not truncated or self._width >= 512:
            return False
        return fit.noise > 1 or fit.gaussian.degrees_of_freedom > 0.7 * self._width

    def _likeliest(self, kept_levels: list[Array], data: Array, extra: Array | None) -> Fit:
        columns = self._level_columns(kept_levels)
        free = FreeColumns(columns if extra is None else np.hstack([columns, extra]))
        count = len(data) - free.rank
        # A prior can be fitted only if its modes show in what the levels leave of the readings.
        fitted = []
        features = []
        modes = []
        for block in self.blocks:
            if block.modes and block.seen and count:
                unexplained = free.unexplained(block.features)
                if np.abs(unexplained).max() > UNSEEN * np.abs(block.features).max():
                    fitted.append(block)
                    features.append(unexplained)
                    modes.append(block.modes)
        data = free.unexplained(data)
        found, noise = likeliest_priors(features, modes, data, count, self.noise_stated)
        prior_of = dict(zip(fitted, found, strict=True))
        priors = [
            prior_of.get(block, Matern(block.unbounded_size)) if block.modes else None
            for block in self.blocks
        ]
        other_numbers = 0 if extra is None else extra.shape[1]
        return replace(self.model(kept_levels, priors, noise), other_numbers=other_numbers)

    def roughest_plausible(self, fit: Fit) -> Fit:
        """The model with the roughest priors that the readings do not rule out.

        The readings settle the smoothness only loosely, and a smooth prior claims to know much of
        what they do not show. So the bands come from this model.
        """
        has_allowances = any(block.modes and block.modes.allowance_count for block in self.blocks)
        if not (has_allowances or any(prior and prior.rougher for prior in fit.priors)):
            return fit
        priors = [prior.roughest_plausible if prior else None for prior in fit.priors]
        return self.model(fit.kept_levels, priors, fit.noise)

    def model(self, kept_levels: list[Array], priors: list[Matern | None], noise: float) -> Fit:
        """The model with the given levels, priors and factor on the noise."""
        features = [
            block.features * prior.deviations(block.modes) * block.seen
            for block, prior in zip(self.blocks, priors, strict=True)
            if prior and block.modes
        ]
        columns = self._level_columns(kept_levels)
        return Fit(kept_levels, priors, noise, columns, self._joined(features), self.errors)

    def _level_columns(self, kept_levels: list[Array]) -> Array:
        pairs = zip(self.blocks, kept_levels, strict=True)
        return self._joined([block.levels[:, kept] for block, kept in pairs])

    def _joined(self, columns: list[Array]) -> Array:
        """The columns side by side, even if there are none."""
        return np.hstack([np.zeros((len(self.data), 0)), *columns])
