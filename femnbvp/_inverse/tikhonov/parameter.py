"""The weight of a penalty, chosen from the data and their noise.

In units of the noise, the fit to data r is G (G + α)⁻¹ r, where G comes from the penalty and α is
its weight. α minimises an estimate of the fit's error: the squared misfit, plus a price for each
degree of freedom. That needs the true level of the noise, so the stated one is first checked by the
likelihood of r under the covariance G/α + 1. A Lanczos process from r gives the misfit for every α,
and one from random signs gives the traces.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import Array
from .lanczos import Lanczos, RitzQuadrature

# All are tuned (tests/solve/test_measured.py).
# Steps times unknowns are limited, within this range of steps. Stopping short smooths more.
MOST_WORK = 2**23
STEP_LIMITS = (200, 1000)
MOST_HELD_VALUES = 2**27  # by each of the two processes
# Data noisier than stated may yet be a fine pattern. It is looked for during this many steps.
PATIENT_STEPS = 200
# The stated noise counts as much as this many measurements of it.
TRUST_IN_NOISE = 10
# A price of 2 would be unbiased for the fit itself, but the history is its second derivative, which
# suffers more from too small a weight than from too large a one.
PRICE = 5
# The weights tried, from large to small, as parts of ‖G‖. Rounding hides any below these.
WEIGHTS = np.logspace(4, -14, 361)
# The error must be seen to rise again over this many of them.
MARGIN = 8


@dataclass(frozen=True, eq=False)
class Choice:
    weight: float
    multipliers: Array  # (G + weight)⁻¹ r
    settled: bool  # otherwise a smaller weight may be better, but is out of reach
    excess: float  # the noise in the data, over the stated one
    steps: int


def choose_weight(
    covariance: Callable[[Array], Array], data: Array, probe: Array, count: int, size: int
) -> Choice:
    """The best weight for `data`, in units of the noise, of which `count` are independent.

    `covariance` applies G to each row of a block, by solves for `size` unknowns, and `probe` holds
    random signs.
    """
    affordable = int(np.clip(MOST_WORK // size, *STEP_LIMITS))
    most = min(affordable, len(data), max(MOST_HELD_VALUES // len(data), 50))
    processes = Lanczos(data, most), Lanczos(probe.astype(data.dtype), most)
    next_look = 8
    for step in range(1, most + 1):
        if running := [process for process in processes if not process.finished]:
            images = covariance(np.array([process.latest for process in running]))
            for process, image in zip(running, images, strict=True):
                process.advance(image)
        last = step == most or all(process.finished for process in processes)
        if step < next_look and not last:
            continue
        next_look = step + max(4, step // 10)
        spectra = processes[0].spectrum(), processes[1].spectrum()
        choice, worth_more = _judge(*spectra, count, step)
        if last or not worth_more:
            break
    return replace(choice, multipliers=processes[0].solution(choice.weight))


def _judge(
    data: RitzQuadrature, probe: RitzQuadrature, count: int, step: int
) -> tuple[Choice, bool]:
    """The best choice so far, without its multipliers, and whether to take more steps."""
    weights = WEIGHTS * (
        max(probe.ritz_values.max(initial=0), data.ritz_values.max(initial=0)) or 1.0
    )
    left = 1 / (1 + data.ritz_values / weights[:, None])
    ratios, multiplicities = probe.ritz_values / weights[:, None], _multiplicities(probe)
    degrees_of_freedom = (ratios / (1 + ratios)) @ multiplicities

    # Noise above the stated level must count as noise: fitting it would ruin the result.
    squares, count = left @ data.shares**2 + TRUST_IN_NOISE, count + TRUST_IN_NOISE
    variances = np.maximum(squares / count, 1)
    deviance = squares / variances + count * np.log(variances) + np.log1p(ratios) @ multiplicities

    errors = np.maximum(data.residuals(weights) ** 2 / variances, probe.residuals(weights) ** 2)
    converged = errors <= 0.01 * np.maximum(degrees_of_freedom, 1)
    reach = len(weights) if converged.all() else max(int(converged.argmin()), 1)
    likeliest = int(deviance[:reach].argmin())
    variance = variances[likeliest]
    risks = left**2 @ data.shares**2 / variance + PRICE * degrees_of_freedom
    best = int(risks[: likeliest + 1].argmin())

    settled = best + MARGIN < reach and (variance < 1.1 or likeliest + MARGIN < reach)
    convinced = settled and (variance < 1.5 or step >= PATIENT_STEPS)
    choice = Choice(float(weights[best]), np.zeros(0), settled, variance**0.5, step)
    return choice, not convinced and reach < len(weights)


def _multiplicities(probe: RitzQuadrature) -> Array:
    """How many eigenvalues each node stands for: one once converged, else the probe's share."""
    return np.where(np.abs(probe.ritz_residuals) < 1e-3 * probe.ritz_values, 1.0, probe.shares**2)
