"""Where to cut the expansion: by the error bound, or by the paper's test on increments."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import ConvergenceError, InputError
from .powers import Powers
from .resolvents import Resolvents
from .series import SeriesCoefficients, error_bound

# Choices, which keep a hopeless run from taking all time and memory.
HIGHEST_N = 8
MOST_TERMS = 50_000
TERM_BYTES = 4e9
# Tuned, and held by tests/methods/test_expansion.py.
POWER_SECONDS = 2e-3  # what two more symbolic powers cost
LOOK_AHEAD = 64  # terms, after which one solve shows whether the cap can be enough
CLEAR_MISS = 3.0  # times tol


@dataclass(frozen=True)
class Truncation:
    n: int
    terms: int


def most_terms(powers: Powers) -> int:
    pencil = powers.system.pencil
    each = 2 * powers.system.dtype.itemsize * pencil.largest(pencil.local_size)
    return int(min(MOST_TERMS, TERM_BYTES / each))


def relative_bound(powers: Powers, n: int, terms: int) -> float:
    """Once |k|ω is twice the reach of the numerical range, the resolvent has C ≤ 2."""
    resolvent = 1.0 if powers.system.pencil.hermitian else 2.0
    return error_bound(powers.norms[2 * n + 2] / powers.solution_size, n, terms, resolvent)


def terms_for(powers: Powers, n: int, tol: float) -> int:
    """The fewest terms for which the bound holds and meets `tol`."""
    enough = min(relative_bound(powers, n, 1) / tol, 1e300) ** (1 / (2 * n + 1))
    return math.ceil(max(1, enough, 2 * powers.system.fastest_oscillation / powers.frequency))


def by_bound(powers: Powers, n: int | None, terms: int | None, tol: float) -> Truncation:
    """Fill in n and the number of terms, before any solve."""
    if n is not None:
        powers.reach(2 * n + 2)
        return Truncation(n, terms or terms_for(powers, n, tol))
    powers.reach(2)
    worth_saving = 1.0
    if powers.symbolic:
        worth_saving += POWER_SECONDS / powers.system.pencil.factorization_seconds()
    best = 0
    for n in range(1, HIGHEST_N + 1):
        if not terms and terms_for(powers, best, tol) <= 2 * worth_saving:
            break
        try:
            powers.reach(2 * n + 2)
        except InputError:
            break
        if terms:
            better = relative_bound(powers, n, terms) < relative_bound(powers, best, terms)
        else:
            better = terms_for(powers, n, tol) < terms_for(powers, best, tol) - worth_saving
        if not better:
            break
        best = n
    return Truncation(best, terms or terms_for(powers, best, tol))


def by_increments(solver: Resolvents, n: int, grid: int, cap: int) -> tuple[Array, tuple[int, ...]]:
    """Algorithm 1: for each grid time, the first ℓ whose term changes u by at most tol, relative.

    Returns the vectors of the longest of these expansions, and the ℓ of each time.
    """
    powers, tol = solver.powers, solver.request.tol
    T, low_powers = powers.system.T, np.array(powers.vectors[: 2 * n + 2])
    times, counts = np.linspace(0, T, grid), np.zeros(grid, int)
    blocks, done, last = [low_powers], 0, None
    while len(pending := np.flatnonzero(counts == 0)):
        # Each batch starts from the collected form, as the printed one cancels.
        coefficients = SeriesCoefficients(T, n, done)
        factors = np.split(
            coefficients.values(times[pending]),
            np.cumsum([len(b) for b in blocks[:-1]], dtype=int),
            axis=1,
        )
        values = np.asarray(sum(part @ block for part, block in zip(factors, blocks, strict=True)))
        if last is None and LOOK_AHEAD <= done < cap / 2 and pending[0] == 0:
            last = _last_increment(solver, low_powers, cap)
        if done >= cap or (last and pending[0] == 0 and _out_of_reach(powers, values, last, cap)):
            raise ConvergenceError(
                f"The increment test {'did' if done >= cap else 'would'} not reach tol = {tol:g} "
                f"at all {grid} grid times within the cap of {cap:,} terms, with n = {n}. Raise n "
                f"or tol, or use method=Krylov()."
            )
        theta = coefficients.angles(times[pending])
        blocks.append(solver.solve(done + 1, min(cap, done + max(2, done // 4))))
        for pair in blocks[-1].reshape(len(blocks[-1]) // 2, 2, low_powers.shape[1]):
            done += 1
            waves = np.stack([np.cos(done * theta), np.sin(done * theta)], axis=1)
            increment = waves @ _printed_term(pair, low_powers, done)
            values = values + increment
            sizes = [powers.system.pencil.max_norms(rows) for rows in (increment, values)]
            met = sizes[0] <= tol * sizes[1]
            if met.any():
                counts[pending[met]] = done
                pending, theta, values = pending[~met], theta[~met], values[~met]
            if not len(pending):
                break
    return np.vstack(blocks)[: 2 * n + 2 + 2 * done], tuple(counts.tolist())


def _printed_term(pair: Array, low_powers: Array, k: int) -> Array:
    """The factors of cos kωt and sin kωt in the paper's term, from those of the resolvent's."""
    shares = 2 * (-1j / k) ** np.arange(1, len(low_powers))
    return np.asarray(pair + np.array([shares.real, -shares.imag]) @ low_powers[1:])


def _last_increment(solver: Resolvents, low_powers: Array, cap: int) -> float:
    """The size at t = 0 of the term at the cap, if earlier ones are larger, and otherwise 0."""
    powers, system = solver.powers, solver.powers.system
    if 2 * system.fastest_oscillation > cap * powers.frequency:
        return 0.0
    term = _printed_term(solver.solve(cap, cap), low_powers, cap)[:1]
    size, power = system.pencil.max_norms(np.vstack([term, low_powers[1]]))
    # The term is a difference, and what rounding leaves of it may pass the test by chance.
    return float(size) if size > 100 * EPS * power / cap else 0.0


def _out_of_reach(powers: Powers, values: Array, last: float, cap: int) -> bool:
    """Whether the `last` increment fails the test at t = 0, where the sum so far is `values[0]`."""
    system = powers.system
    so_far, f, power = system.pencil.max_norms(np.array([values[0], *powers.vectors[:2]]))
    # For a real spectrum |u(0)| ≤ |f| + T |g₁|, mode by mode. The sum adds its remainder to that.
    size = (f + 2 * np.pi * power if system.pencil.hermitian else so_far) + cap * last
    return bool(last > CLEAR_MISS * powers.tol * size)
