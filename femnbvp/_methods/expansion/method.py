"""The expansion as a method: its options, and what it checks before it answers."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._base.checks import EPS, Array, whole_number
from ..._base.errors import ConvergenceError, InputError, warn
from ..._linalg.pencil import SingularShiftError
from .. import wellposedness
from ..system import NO_WORK, Info, Request, Trajectory, Work
from .series import SeriesCoefficients, error_bound
from .truncation import (
    HIGHEST_N,
    MOST_TERMS,
    Truncation,
    by_bound,
    by_increments,
    most_terms,
    relative_bound,
)
from .vectors import Powers, Resolvents, norm_of_solution


@dataclass(frozen=True)
class Expansion:
    """The Bernoulli/rational expansion, for a time average with steady sources and boundaries.

    With ω = 2π/T and the powers gⱼ = Aʲf of the average f, it is::

        u(t) = f + Σ_{0<|k|≤ℓ} exp(ikωt) (A − ikω)⁻¹ g₁ + Σ_{j=1}^{2n+1} βⱼ(t) gⱼ,

    where the scalar functions βⱼ come from the Bernoulli polynomials. Each k costs one shifted
    solve, and the error is bounded before any of them.

    Parameters
    ----------
    n : int, optional
        The order, from 0 to 8. By default it is the one that needs the fewest terms.
    terms : int, optional
        The number ℓ of shifted solves. By default the error bound chooses it for `tol`. If it is
        given you get that truncation, whatever `tol`; with ``stop="increment"`` it is a cap.
    stop : {"bound", "increment"}
        Whether to stop by the error bound, or by Algorithm 1 of the paper: when a term changes u
        by at most `tol`, relative, at each time of the grid.
    grid : int
        The number of equispaced times for ``stop="increment"``.
    powers : sequence of values, optional
        Af, A²f, … Further ones come from the matrices. By default symbolic data are
        differentiated symbolically.

    Raises
    ------
    InputError
        If a parameter is out of its range. `solve` raises it if the problem does not admit the
        expansion, and names the reason.

    See Also
    --------
    Krylov : The method for any data and any condition.

    References
    ----------
    P. Boito, Y. Eidelman and L. Gemignani, Numerical Solution of Nonclassical Boundary Value
    Problems.

    Examples
    --------
    The solution of u' = −u whose average over [0, 1] is 1 starts at 1/(1 − 1/e):

    >>> u = solve(MatrixEquation([[-1.0]]), TimeAverage([1.0]), T=1, method=Expansion(2, 20))
    >>> u(0).round(6), u.info.solves
    (array([1.581977]), 20)
    """

    n: int | None = None
    terms: int | None = None
    _: KW_ONLY
    stop: Literal["bound", "increment"] = "bound"
    grid: int = 10
    powers: Sequence[Any] | Array | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            whole_number(self.n, "n", 0, HIGHEST_N)
        if self.terms is not None:
            whole_number(self.terms, "terms", 1, MOST_TERMS)
        whole_number(self.grid, "grid", 2, 10_000)
        if self.stop not in ("bound", "increment"):
            raise InputError(f'stop must be "bound" or "increment"; got {self.stop!r}.')
        if self.powers is not None and not (
            isinstance(self.powers, list | tuple | np.ndarray) and len(self.powers)
        ):
            raise InputError(f"powers must be a list [Af, A²f, …]; got {self.powers!r}.")


def expand(method: Expansion, powers: Powers, request: Request) -> Trajectory:
    """The expansion that the user asked for, or an error that says why not."""
    by_increment_test = method.stop == "increment"
    try:
        cut = by_bound(powers, method.n, None if by_increment_test else method.terms, request.tol)
    except InputError as refusal:
        admitted = (len(powers.vectors) - 3) // 2
        remedy = f"Use n = {admitted} or less, or" if admitted >= 0 else "They admit no n: use"
        raise InputError(
            f"The data do not admit the expansion with n = {method.n or 0}. {refusal} {remedy} "
            f"method=Krylov()."
        ) from None
    if method.powers is not None:
        _check_given_powers(powers)
    resolvents = Resolvents(powers, request)
    if by_increment_test:
        return _expand_by_increments(method, resolvents, cut.n)
    if method.terms is None and cut.terms > most_terms(powers):
        raise ConvergenceError(
            f"The expansion with n = {cut.n} needs {cut.terms:.3g} terms for tol = "
            f"{request.tol:g}, above its limit of {most_terms(powers):,}: the operator is too "
            f"stiff, or the data too rough. Use method=Krylov(), or raise tol."
        )
    return _truncated_series(resolvents, cut, _rounding_in_powers(powers, cut))


def _expand_by_increments(method: Expansion, resolvents: Resolvents, n: int) -> Trajectory:
    """The expansion that the paper's Algorithm 1 stops, with a warning if that is far too early."""
    powers = resolvents.powers
    tol = resolvents.request.tol
    work_before = Work.of(powers.system.pencil)
    cap = min(method.terms or MOST_TERMS, most_terms(powers))
    vectors, counts = by_increments(resolvents, n, method.grid, cap)
    spent = Work.of(powers.system.pencil) - work_before
    cut = Truncation(n, max(counts))
    result = _truncated_series(resolvents, cut, _rounding_in_powers(powers, cut), vectors, spent)
    if result.info.error_estimate > 100 * tol:
        warn(
            f"The increment test stopped after {max(counts):,} terms, where the error bound is "
            f"{result.info.error_estimate:.1e}, far above tol = {tol:g}. Small increments "
            f'do not mean a small error: use stop="bound", or extend the solution.'
        )
    return replace(result, info=replace(result.info, terms_per_time=counts))


def expand_if_cheap(powers: Powers, request: Request) -> Trajectory | None:
    """The expansion, where the data admit it, it may meet `tol`, and it takes half a second."""
    affordable_terms = min(0.5 / powers.system.pencil.factorization_seconds(), most_terms(powers))
    # Symbolic powers take time to make, which is wasted unless many terms are affordable.
    if affordable_terms < (40 if powers.symbolic else 5):
        return None
    try:
        cut = by_bound(powers, None, None, request.tol)
    except InputError:
        return None
    if cut.terms > affordable_terms:
        return None
    rounding = _rounding_in_powers(powers, cut)
    if rounding > request.tol:
        return None
    gap = _gap_to_matrices(powers, cut.terms)
    # The estimate of the gap is too high by less than this factor, so a larger one is a sure miss.
    if gap > 4 * request.tol:
        return None
    return _truncated_series(Resolvents(powers, request), cut, rounding, gap=gap)


def _truncated_series(
    resolvents: Resolvents,
    cut: Truncation,
    rounding: float,
    known: Array | None = None,
    spent: Work = NO_WORK,
    gap: float = 0.0,
) -> Trajectory:
    """The series, whose vectors are f, the powers, and a pair for each k.

    The first of these vectors may be `known`, at the cost of `spent`. `rounding` and `gap` are the
    relative errors from `_rounding_in_powers` and `_gap_to_matrices`.
    """
    powers = resolvents.powers
    pencil = powers.system.pencil
    tol = resolvents.request.tol
    n, terms = cut
    if terms > most_terms(powers):
        raise InputError(f"At most {most_terms(powers):,} terms fit in memory here; got {terms:,}.")
    # A result that keeps four digits is still returned, with a warning.
    if rounding > max(1e-4, tol):
        raise InputError(
            f"Rounding would ruin the powers for n = {n} and {terms} terms, with a relative error "
            f"of about {rounding:.0e}. Lower n, take more terms, supply exact powers with "
            f"powers=, or use method=Krylov()."
        )
    power_count = 2 * n + 2
    if known is None:
        known = np.array(powers.vectors[:power_count])
    known_terms = (len(known) - power_count) // 2
    work_before = Work.of(pencil) - spent
    vectors = np.vstack([known, resolvents.solve(known_terms + 1, terms)])
    work = Work.of(pencil) - work_before

    bound = relative_bound(powers, n, terms)
    rounding = max(rounding, resolvents.pole_error)
    if resolvents.distance < wellposedness.NEAR_POLE or resolvents.pole_error > tol:
        wellposedness.warn_near_pole(resolvents.pole, resolvents.distance, rounding)
    elif rounding > bound:
        wellposedness.warn_of_rounding(rounding, tol)
    info = Info("expansion", max(bound + gap, rounding), work.factorizations, work.solves, n, terms)

    def extend(vectors: Array, new_terms: int) -> Trajectory:
        with pencil:
            longer = Truncation(n, new_terms)
            new_rounding = _rounding_in_powers(powers, longer)
            return _truncated_series(resolvents, longer, new_rounding, vectors, work)

    coefficients = SeriesCoefficients(powers.system.T, n, terms)
    sensitivity = powers.extent.size / powers.solution_size
    return Trajectory(vectors, coefficients, info, extend, sensitivity)


def _rounding_in_powers(powers: Powers, cut: Truncation) -> float:
    """The relative error from noise in the highest power, and from cancellation in the sum."""
    n, terms = cut
    noise = error_bound(powers.noise(2 * n + 1), n, terms, resolvent=terms) if n else 0.0
    largest_term = max(powers.norms[j] / terms ** (j - 1.0) for j in range(1, 2 * n + 2))
    error = noise + np.pi * powers.noise(1) + EPS * (largest_term + powers.extent.size)
    return float(error / powers.extent.divisor(powers.tol, error))


def _inconsistency(powers: Powers, j: int, k: int) -> float:
    """How far gⱼ is from A gⱼ₋₁, after a resolvent near the pole k has smoothed the difference.

    Without the smoothing, the roughness that the mesh adds to A gⱼ₋₁ would dominate.
    """
    pencil = powers.system.pencil
    difference = powers.from_matrices(j) - powers.vectors[j]
    load = powers.frequency * pencil.mass(difference[None])
    # The real part keeps the shift away from any eigenvalue on the imaginary axis.
    shift = (0.5 + 1j) * k * powers.frequency
    try:
        return norm_of_solution(pencil, shift, load)
    except SingularShiftError:
        return 0.0


def _gap_to_matrices(powers: Powers, terms: int) -> float:
    """How far symbolic powers move the result from the one that the matrices alone give.

    The terms beyond ℓ are summed for the differential operator, not for its matrix. That costs no
    accuracy against the true solution, but on a coarse mesh it exceeds what `tol` promises.
    """
    if not powers.symbolic:
        return 0.0
    difference = powers.from_matrices(1) - powers.vectors[1]
    in_first_power = powers.system.pencil.norms(difference[None])[0]
    in_second_power = _inconsistency(powers, 2, terms)
    return float(np.pi * (in_first_power + in_second_power) / powers.solution_size)


def _check_given_powers(powers: Powers) -> None:
    """Warn of the first of the user's powers that is far from A times the power before it."""
    for j in range(1, powers.last_given + 1):
        if _inconsistency(powers, j, 1) > 0.1 * powers.norms[j - 1] > 0:
            warn(
                f"powers[{j - 1}] is far from A times the power before it, so the result solves "
                f"another problem. Check that the list starts with Af, and its signs and factors."
            )
            return
