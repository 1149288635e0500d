"""Where to cut the expansion: by the error bound, or by the paper's test on increments."""

import math
from typing import NamedTuple

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import ConvergenceError, InputError
from .series import SeriesCoefficients, error_bound
from .vectors import Powers, Resolvents

# These limits keep a hopeless run from taking all time and memory.
HIGHEST_N = 8
MOST_TERMS = 50_000


class Truncation(NamedTuple):
    """The order n of the expansion, and its number ℓ of rational terms."""

    n: int
    terms: int


def most_terms(powers: Powers) -> int:
    """The limit on the number of terms, whose vectors may take 4 GB."""
    pencil = powers.system.pencil
    bytes_per_term = 2 * powers.system.dtype.itemsize * pencil.largest(pencil.local_size)
    return int(min(MOST_TERMS, 4e9 / bytes_per_term))


def relative_bound(powers: Powers, n: int, terms: int) -> float:
    """The bound on the truncation error, in the measure of `tol`."""
    # Once |k|ω is twice the reach of the numerical range, the resolvent's constant is at most 2.
    resolvent = 1.0 if powers.system.pencil.hermitian else 2.0
    return error_bound(powers.norms[2 * n + 2] / powers.solution_size, n, terms, resolvent)


def terms_for(powers: Powers, n: int, tol: float) -> int:
    """The fewest terms for which the bound holds and meets `tol`."""
    to_meet_tol = min(relative_bound(powers, n, 1) / tol, 1e300) ** (1 / (2 * n + 1))
    to_hold = 2 * powers.system.fastest_oscillation / powers.frequency
    return math.ceil(max(1, to_meet_tol, to_hold))


def by_bound(powers: Powers, n: int | None, terms: int | None, tol: float) -> Truncation:
    """Fill in whichever of n and the number of terms is None, before any solve."""
    if n is None:
        n = _best_order(powers, terms, tol)
    powers.reach(2 * n + 2)
    return Truncation(n, terms or terms_for(powers, n, tol))


def _best_order(powers: Powers, terms: int | None, tol: float) -> int:
    """Raise n while that lowers the bound for the given `terms`, or else saves enough terms."""
    powers.reach(2)
    # The next order costs as much as this many terms. Two symbolic powers take about 2 ms.
    price = 1.0
    if powers.symbolic:
        price += 2e-3 / powers.system.pencil.factorization_seconds()
    for n in range(HIGHEST_N):
        if not terms and terms_for(powers, n, tol) <= 2 * price:
            return n
        try:
            powers.reach(2 * n + 4)
        except InputError:
            return n
        if terms:
            better = relative_bound(powers, n + 1, terms) < relative_bound(powers, n, terms)
        else:
            better = terms_for(powers, n + 1, tol) < terms_for(powers, n, tol) - price
        if not better:
            return n
    return HIGHEST_N


def by_increments(
    resolvents: Resolvents, n: int, grid: int, cap: int
) -> tuple[Array, tuple[int, ...]]:
    """Algorithm 1: for each grid time, the first ℓ whose term changes u by at most tol, relative.

    Returns the vectors of the longest of these expansions, and the ℓ of each time.
    """
    powers = resolvents.powers
    tol = resolvents.request.tol
    max_norms = powers.system.pencil.max_norms
    low_powers = np.array(powers.vectors[: 2 * n + 2])
    times = np.linspace(0, powers.system.T, grid)
    counts = np.zeros(grid, int)
    pending = np.arange(grid)  # The numbers of the times that have not yet passed the test.
    blocks = [low_powers]
    done = 0
    increment_at_cap = None
    while len(pending):
        # Each batch starts from the form collected by powers, since the paper's sum cancels.
        coefficients = SeriesCoefficients(powers.system.T, n, done)
        values = _combined(coefficients.values(times[pending]), blocks)
        hopeless = done >= cap
        # The series converges slowest at t = 0. If it has not done so there after 64 terms, one
        # solve at the cap shows whether going on can succeed.
        if pending[0] == 0 and not hopeless:
            if increment_at_cap is None and 64 <= done < cap / 2:
                increment_at_cap = _increment_at_cap(resolvents, low_powers, cap)
            if increment_at_cap:
                hopeless = _out_of_reach(powers, values[0], increment_at_cap, cap)
        if hopeless:
            raise ConvergenceError(
                f"The increment test {'did' if done >= cap else 'would'} not reach tol = {tol:g} "
                f"at all {grid} grid times within the cap of {cap:,} terms, with n = {n}. Raise n "
                f"or tol, or use method=Krylov()."
            )

        theta = coefficients.angles(times[pending])
        batch = resolvents.solve(done + 1, min(cap, done + max(2, done // 4)))
        blocks.append(batch)
        for pair in np.split(batch, len(batch) // 2):
            done += 1
            waves = np.stack([np.cos(done * theta), np.sin(done * theta)], axis=1)
            increment = waves @ _term_of_paper(pair, low_powers, done)
            values = values + increment
            passed = max_norms(increment) <= tol * max_norms(values)
            if passed.any():
                counts[pending[passed]] = done
                pending = pending[~passed]
                theta = theta[~passed]
                values = values[~passed]
            if not len(pending):
                break
    return np.vstack(blocks)[: len(low_powers) + 2 * done], tuple(counts.tolist())


def _combined(factors: Array, blocks: list[Array]) -> Array:
    """factors @ np.vstack(blocks), without a copy of the blocks."""
    ends = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
    parts = np.split(factors, ends, axis=1)
    products = (part @ block for part, block in zip(parts, blocks, strict=True))
    return sum(products, np.zeros(1))


def _term_of_paper(pair: Array, low_powers: Array, k: int) -> Array:
    """The factors of cos kωt and sin kωt in the paper's term k, from the resolvent's `pair`."""
    shares = 2 * (-1j / k) ** np.arange(1, len(low_powers))
    return pair + np.array([shares.real, -shares.imag]) @ low_powers[1:]


def _increment_at_cap(resolvents: Resolvents, low_powers: Array, cap: int) -> float:
    """The size at t = 0 of the term at the cap, or 0 if an earlier term might be smaller."""
    powers = resolvents.powers
    system = powers.system
    if 2 * system.fastest_oscillation > cap * powers.frequency:
        return 0.0
    cosine_factor = _term_of_paper(resolvents.solve(cap, cap), low_powers, cap)[0]
    size, first_power = system.pencil.max_norms(np.array([cosine_factor, low_powers[1]]))
    # The term is a difference, and what rounding leaves of it may pass the test by chance.
    return float(size) if size > 100 * EPS * first_power / cap else 0.0


def _out_of_reach(powers: Powers, start: Array, increment: float, cap: int) -> bool:
    """Whether the increment at the cap clearly fails the test, given the sum so far for u(0)."""
    pencil = powers.system.pencil
    so_far, average, first_power = pencil.max_norms(np.array([start, *powers.vectors[:2]]))
    # For a real spectrum |u(0)| ≤ |f| + T |g₁|, mode by mode. The sum adds its remainder to that.
    size = average + 2 * np.pi * first_power if pencil.hermitian else so_far
    size += cap * increment
    return bool(increment > 3 * powers.tol * size)
