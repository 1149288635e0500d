"""The weight of a penalty, chosen from the data and their noise.

In units of the noise, the fit to data r is G (G + α)⁻¹ r, where G comes from the penalty and α is
its weight. α minimises an estimate of the fit's error: the squared misfit, plus a price for each
degree of freedom. That needs the true level of the noise, so the stated one is first checked by the
likelihood of r under the covariance G/α + 1. A Lanczos process from r gives the misfit for every α,
and one from random signs gives the traces.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..._base.checks import EPS, Array


@dataclass(frozen=True, eq=False)
class WeightChoice:
    """The chosen weight, with the fit that it gives."""

    weight: float
    multipliers: Array  # (G + weight)⁻¹ r
    converged: bool  # otherwise a smaller weight may be better, but needs more steps
    noise_factor: float  # the noise in the data, over the stated one
    steps: int


def choose_weight(
    covariance: Callable[[Array], Array], data: Array, signs: Array, count: int, size: int
) -> WeightChoice:
    """The best weight for `data`, which are in units of the noise, and `count` of them independent.

    `covariance` applies G to each row of a block, by solves for `size` unknowns. `signs` is a
    random vector of ±1.
    """
    # The steps are limited by their work, and by a gigabyte for each basis. Stopping short smooths
    # more than is best.
    by_work = int(np.clip(2**23 // size, 200, 1000))
    by_memory = max(2**27 // len(data), 50)
    most_steps = min(by_work, by_memory, len(data))
    of_data = Lanczos(data, most_steps)
    of_signs = Lanczos(signs.astype(data.dtype), most_steps)
    next_look = 8
    for step in range(1, most_steps + 1):
        running = [process for process in (of_data, of_signs) if not process.finished]
        if running:
            images = covariance(np.array([process.latest for process in running]))
            for process, image in zip(running, images, strict=True):
                process.advance(image)
        last = step == most_steps or (of_data.finished and of_signs.finished)
        if step < next_look and not last:
            continue
        next_look = step + max(4, step // 10)
        choice, worth_more = _best_so_far(of_data.quadrature(), of_signs.quadrature(), count, step)
        if last or not worth_more:
            break
    return replace(choice, multipliers=of_data.solution(choice.weight))


def _best_so_far(
    data: RitzQuadrature, signs: RitzQuadrature, count: int, step: int
) -> tuple[WeightChoice, bool]:
    """The best choice yet, without its multipliers, and whether more steps may improve on it."""
    # The weights run from large to small, 20 to a decade, until rounding hides them beside ‖G‖.
    norm = max(signs.ritz_values.max(initial=0), data.ritz_values.max(initial=0)) or 1.0
    weights = np.logspace(4, -14, 361) * norm
    unfitted = 1 / (1 + data.ritz_values / weights[:, None])
    ratios = signs.ritz_values / weights[:, None]
    multiplicities = signs.multiplicities()
    degrees_of_freedom = (ratios / (1 + ratios)) @ multiplicities

    # Noise above the stated level must count as noise, since fitting it would ruin the result. The
    # stated level counts as much as ten measurements of it.
    squares = unfitted @ data.shares**2 + 10
    count += 10
    variances = np.maximum(squares / count, 1)
    deviances = squares / variances + count * np.log(variances) + np.log1p(ratios) @ multiplicities

    # Small weights converge last. Only the first `usable` weights can be judged.
    errors = np.maximum(data.residuals(weights) ** 2 / variances, signs.residuals(weights) ** 2)
    accurate = errors <= 0.01 * np.maximum(degrees_of_freedom, 1)
    usable = len(weights) if accurate.all() else max(int(accurate.argmin()), 1)
    likeliest = int(deviances[:usable].argmin())
    variance = variances[likeliest]

    # A price of 2 for a degree of freedom would be unbiased for the fit itself. But u(0) is like
    # its second derivative, and suffers more from too small a weight than from too large a one.
    risks = unfitted**2 @ data.shares**2 / variance + 5 * degrees_of_freedom
    best = int(risks[: likeliest + 1].argmin())

    # A minimum counts once the usable weights reach well beyond it.
    last_trusted = usable - 8
    converged = best < last_trusted and (variance < 1.1 or likeliest < last_trusted)
    # What looks like far more noise than stated may be a fine pattern that later steps find.
    final = converged and (variance < 1.5 or step >= 200)
    choice = WeightChoice(float(weights[best]), np.zeros(0), converged, variance**0.5, step)
    return choice, not final and usable < len(weights)


@dataclass(frozen=True, eq=False)
class RitzQuadrature:
    """The Gauss rule rᴴ φ(G) r ≈ Σ shares² φ(ritz_values), for the start vector r of a process."""

    ritz_values: Array
    shares: Array
    ritz_residuals: Array  # ‖G y − θ y‖ for each Ritz pair (θ, y), with a sign
    rotation: Array  # from the Ritz vectors to the Lanczos basis

    def residuals(self, weights: Array) -> Array:
        """The norm of the residual of (G + α) x = r, for each weight α."""
        inverses = 1 / np.add.outer(weights, self.ritz_values)
        return np.abs(inverses @ (self.shares * self.ritz_residuals))

    def multiplicities(self) -> Array:
        """How many eigenvalues each Ritz value stands for, if r holds random signs.

        A converged one stands for exactly one. For the others, the share of r is an estimate.
        """
        converged = np.abs(self.ritz_residuals) < 1e-3 * self.ritz_values
        return np.where(converged, 1.0, self.shares**2)


class Lanczos:
    """An orthonormal basis of r, G r, G² r, …, which solves (G + α) x = r for every α at once.

    G is positive semidefinite. The caller applies it to `latest`, so that several processes can
    share its solves.
    """

    def __init__(self, start: Array, most_steps: int) -> None:
        self._norm = float(np.linalg.norm(start))
        self.finished = self._norm == 0
        # Memory is taken only as the rows are filled.
        self._basis = np.zeros((most_steps + 1, len(start)), start.dtype)
        self._basis[0] = start / (self._norm or 1)
        self._diagonal: list[float] = []
        self._off_diagonal: list[float] = []

    @property
    def latest(self) -> Array:
        return self._basis[len(self._diagonal)]

    def advance(self, image: Array) -> None:
        """Take one step, given the `image` G @ latest."""
        self._diagonal.append(float(np.vdot(self.latest, image).real))
        steps = len(self._diagonal)
        # The two latest vectors hold all but rounding, so one sweep of the whole basis is enough.
        for basis in self._basis[max(steps - 2, 0) : steps], self._basis[:steps]:
            image = image - (basis @ image.conj()).conj() @ basis
        norm = float(np.linalg.norm(image))
        self.finished = steps == len(image) or norm <= EPS * max(self._diagonal)
        self._off_diagonal.append(0.0 if self.finished else norm)
        if not self.finished:
            self._basis[steps] = image / norm

    def quadrature(self) -> RitzQuadrature:
        if not self._diagonal:
            return RitzQuadrature(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 0)))
        ritz_values, rotation = scipy.linalg.eigh_tridiagonal(
            np.array(self._diagonal), np.array(self._off_diagonal[:-1])
        )
        shares = self._norm * rotation[0]
        ritz_residuals = self._off_diagonal[-1] * rotation[-1]
        return RitzQuadrature(ritz_values.clip(0), shares, ritz_residuals, rotation)

    def solution(self, weight: float) -> Array:
        """(G + weight)⁻¹ r."""
        rule = self.quadrature()
        coefficients = rule.rotation @ (rule.shares / (rule.ritz_values + weight))
        return coefficients @ self._basis[: len(coefficients)]
