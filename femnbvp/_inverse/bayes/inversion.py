"""The linear model of the readings, and the priors that suit it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._base.checks import Array
from .evidence import Matern, likeliest, whitened
from .gaussian import FreeColumns, Gaussian, posterior
from .matern import PriorModes
from .priors import Prior
from .responses import Input, Responses, SensitivityMatrix

# Derived: below this part of the largest response anywhere, a reading's is within its error.
UNSEEN = 1e-6
# Tuned on benchmarks/inference.py. Rows may err by this part of the noise, within these limits.
ROW_ERROR = 0.3
ROW_TOLS = 1e-8, 1e-2
UNSTATED_ROW_TOL = 1e-5
# Rows are accurate in the mean. For their values at points, they must be this much more so.
POINTWISE = 1e-2
# Likewise: how many rows a spectrum follows at first, and once the readings tell this part of that.
WIDTHS = 64, 128, 512
CROWDED = 0.7
MOST_ADJOINTS = 600  # derived: a little more than the first spectrum has modes
SIGNIFICANT = 3.5  # standard deviations: chance gets there once in 2,000 times
WIDE = 1e3  # what no reading bounds may be this many times what would explain the readings


@dataclass(frozen=True, eq=False)
class Cause:
    """An unknown value."""

    input: Input
    prior: Prior
    positive: bool = False
    pointwise: bool = False  # it acts on a surface or at a point


@dataclass(eq=False)
class CauseColumns:
    """The columns of one cause in the linear model, in units of the noise."""

    cause: Cause
    levels: Array  # (readings, levels)
    uniform: Array  # the readings for the value 1 everywhere
    visibility: float  # the largest of them, over the largest response anywhere
    wide: float  # a size far beyond what the readings would show at the best place
    rows: SensitivityMatrix | None = None
    spectrum: PriorModes | None = None
    features: Array = field(default_factory=lambda: np.zeros((0, 0)))  # the readings of its modes


@dataclass(frozen=True, eq=False)
class Fit:
    """The model for chosen priors. Its parameters are the levels, and then all amplitudes."""

    kept: list[Array]  # which levels of each block
    priors: list[Matern | None]
    noise: float  # the factor on the stated one
    columns: Array  # of the kept levels
    features: Array  # times the amplitudes' deviations

    @cached_property
    def free(self) -> FreeColumns:
        return FreeColumns(self.columns / self.noise)

    @cached_property
    def gaussian(self) -> Gaussian:
        """For data in units of the fitted noise."""
        return posterior(self.free, self.features / self.noise)

    @cached_property
    def log_determinant(self) -> float:
        """Of the covariance of the readings that the levels leave, in units of the noise."""
        features = self.free.unexplained(self.features / self.noise)
        return (
            float(np.log1p(np.linalg.svd(features, compute_uv=False) ** 2).sum())
            if features.size
            else 0.0
        )

    def whiten(self, columns: Array) -> Array:
        """Readings in units of their scatter, once the unknowns have explained what they can."""
        features = self.free.unexplained(self.features / self.noise)
        return whitened(self.free.unexplained(columns / self.noise), [features][: features.size])


class Inversion:
    """data = Σ rows(values − prior mean) + noise. Everything is held in units of `noise`.

    The rows of `others` are found with the same adjoint solves, for the caller to use.
    """

    def __init__(
        self,
        responses: Responses,
        causes: Sequence[Cause],
        data: Array,
        noise: Array | None,
        others: Sequence[Input] = (),
    ) -> None:
        self.responses, self.stated = responses, noise is not None
        self.noise = np.full(len(data), np.abs(data).max() or 1.0) if noise is None else noise
        self.data = data / self.noise
        self.blocks = [self._block(cause) for cause in causes]
        fields = [b for b in self.blocks if b.cause.prior.spectrum and b.rows is None]
        pointwise = others or any(block.cause.pointwise for block in fields)
        tol = self._row_tol()
        self._tol = max(tol * (POINTWISE if pointwise else 1), ROW_TOLS[0])
        self.others: list[SensitivityMatrix] = []
        # With many sensors, fields are solved for mode by mode. A place needs the adjoints anyway.
        many = responses.readings.probe.shape[0] > MOST_ADJOINTS and not others
        self._by_modes = fields if many else []
        if not many and (inputs := [*(block.cause.input for block in fields), *others]):
            found = responses.rows(inputs, self._tol)
            found = [
                SensitivityMatrix(sparse.diags(1 / self.noise) @ r.mixing, r.vectors) for r in found
            ]
            self.others = found[len(fields) :]
            for block, rows in zip(fields, found, strict=False):
                if block.visibility < UNSEEN:
                    # A pattern may yet show where a uniform value does not.
                    reach = abs(rows.mixing) @ np.abs(rows.vectors).sum(axis=1)
                    share = reach.max() * block.wide / (WIDE * self._size)
                    block.visibility = share if share > 10 * tol else 0.0
                block.rows = rows
        self._follow(WIDTHS[1])

    @cached_property
    def _size(self) -> float:
        return max(float(np.abs(self.data).max()), 1.0)

    def _block(self, cause: Cause) -> CauseColumns:
        prior, is_history = cause.prior, cause.input.profiles.count > 1
        shapes, rows = np.vstack([prior.levels, prior.support]), None
        if is_history:
            found, peaks = self.responses.of_shapes(cause.input, np.ones((1, 1)))
            rows = SensitivityMatrix(sparse.diags(1 / self.noise), found[:, 0])
            columns, reach = found[:, 0] @ shapes.T, np.abs(found[:, 0]).sum(axis=1)
        else:
            # A single level is the uniform value itself.
            count = len(shapes) - np.array_equal(prior.levels, prior.support[None])
            found, peaks = self.responses.of_shapes(cause.input, shapes[:count])
            index = np.arange(len(shapes)).clip(max=count - 1)
            columns, peaks = found[:, index, 0], peaks[index]
            reach = np.abs(columns[:, -1])
        columns = columns * (np.abs(columns).max(axis=0) > UNSEEN * peaks) / self.noise[:, None]
        peak = peaks[-1] or 1.0
        wide = WIDE * self._size * self.noise.min() / peak
        return CauseColumns(cause, columns[:, :-1], columns[:, -1], reach.max() / peak, wide, rows)

    def _row_tol(self) -> float:
        if not self.stated:
            return UNSTATED_ROW_TOL
        levels = [block.levels[:, ~block.cause.prior.doubtful] for block in self.blocks]
        signal = FreeColumns(self._joined(levels)).unexplained(self.data)
        return float(np.clip(ROW_ERROR / max(np.sqrt(np.mean(signal**2)), 1.0), *ROW_TOLS))

    def _follow(self, most: int) -> None:
        self._width = most
        for block in self.blocks:
            prior = block.cause.prior
            if block in self._by_modes and prior.spectrum:
                block.spectrum = prior.spectrum(np.zeros((0, len(prior.mean))), most)
                modes, own = block.spectrum.vectors, slice(block.spectrum.own)
                found = self.responses.of_shapes(block.cause.input, modes, self._tol)[0]
                block.features = found[:, :, 0] / self.noise[:, None]
                # Free levels stand in for the constant modes.
                free = ~prior.doubtful
                duals = np.vstack([modes[own], prior.levels[free]]) @ prior.mass
                duals[own.stop :] /= duals[own.stop :].sum(axis=1, keepdims=True)
                block.rows = SensitivityMatrix(
                    np.hstack([block.features[:, own], block.levels[:, free]]), duals
                )
            elif block.rows and prior.spectrum:
                width = int(np.clip(len(block.rows.vectors), WIDTHS[0], most))
                block.spectrum = prior.spectrum(block.rows.vectors, width)
                block.features = block.rows(block.spectrum.vectors)

    def fit(self, data: Array, extra: Array | None = None) -> Fit:
        """The likeliest priors for `data`, with any multiples of the `extra` columns in it."""
        kept = [np.ones(block.levels.shape[1], bool) for block in self.blocks]
        fit = self._fitted(kept, data, extra)
        doubtful = np.concatenate([[], *(block.cause.prior.doubtful for block in self.blocks)]) > 0
        if doubtful.any():
            gaussian, count = self.cautious(fit).gaussian, len(doubtful)
            sizes = np.abs(gaussian.gain[:count] @ data / fit.noise)
            weak = sizes <= SIGNIFICANT * np.linalg.norm(gaussian.factor[:count], axis=1)
            if (dropped := doubtful & weak).any():
                kept = np.split(~dropped, np.cumsum([len(own) for own in kept])[:-1])
                fit = self._fitted(kept, data, extra)
        crowded = any(
            b.rows
            and b.spectrum
            and len(b.rows.vectors) > self._width
            and b.spectrum.own < b.spectrum.total
            for b in self.blocks
        )
        if (
            crowded
            and self._width < WIDTHS[2]
            and (fit.noise > 1 or fit.gaussian.degrees_of_freedom > CROWDED * self._width)
        ):
            self._follow(2 * self._width)
            return self.fit(data, extra)
        return fit

    def _fitted(self, kept: list[Array], data: Array, extra: Array | None) -> Fit:
        blocks = self.blocks
        columns = self._joined([b.levels[:, own] for b, own in zip(blocks, kept, strict=True)])
        free = FreeColumns(columns if extra is None else np.hstack([columns, extra]))
        count = len(data) - free.rank
        seen, features, spectra = [], [], []
        for block in blocks:
            if block.spectrum and block.visibility > UNSEEN and count:
                left = free.unexplained(block.features)
                if np.abs(left).max() > UNSEEN * np.abs(block.features).max():
                    seen.append(block)
                    features.append(left)
                    spectra.append(block.spectrum)
        found, noise = likeliest(features, spectra, free.unexplained(data), count, self.stated)
        chosen = dict(zip(seen, found, strict=True))
        priors = [chosen.get(b, Matern(b.wide)) if b.spectrum else None for b in blocks]
        return self.model(kept, priors, noise)

    def cautious(self, fit: Fit) -> Fit:
        """The model with the roughest priors that are plausible.

        The readings settle the smoothness only loosely, and a smooth prior claims to know much of
        what they do not show.
        """
        priors = [prior and (prior.rougher or prior) for prior in fit.priors]
        return fit if priors == fit.priors else self.model(fit.kept, priors, fit.noise)

    def model(self, kept: list[Array], priors: list[Matern | None], noise: float) -> Fit:
        """That for the given levels, priors and noise."""
        blocks = self.blocks
        columns = self._joined([b.levels[:, own] for b, own in zip(blocks, kept, strict=True)])
        scaled = [
            b.features * prior.deviations(b.spectrum) * (b.visibility > UNSEEN)
            for b, prior in zip(blocks, priors, strict=True)
            if prior and b.spectrum
        ]
        return Fit(kept, priors, noise, columns, self._joined(scaled))

    def _joined(self, columns: list[Array]) -> Array:
        return np.hstack([np.zeros((len(self.data), 0)), *columns])
