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
from .powers import Powers
from .resolvents import Resolvents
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

# Choices, held by tests/methods/test_expansion.py and test_paper.py.
FAR_FROM_TOLERANCE = 100.0
RUINED = 1e-4  # relative error, from rounding in the powers, above which nothing is returned
MOST_GRID_TIMES = 10_000
CHEAP_SECONDS = 0.5
DOUBTFUL_GAP = 4.0  # times tol; the estimate of the gap is on the safe side by less than this
FEWEST_AFFORDABLE = {True: 40, False: 5}  # terms, by whether the powers take symbolic work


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
        whole_number(self.grid, "grid", 2, MOST_GRID_TIMES)
        if self.stop not in ("bound", "increment"):
            raise InputError(f'stop must be "bound" or "increment"; got {self.stop!r}.')
        if self.powers is not None and not (
            isinstance(self.powers, list | tuple | np.ndarray) and len(self.powers)
        ):
            raise InputError(f"powers must be a list [Af, A²f, …]; got {self.powers!r}.")


def expand(method: Expansion, powers: Powers, request: Request) -> Trajectory:
    """The expansion that the user asked for, or an error that says why not."""
    increments = method.stop == "increment"
    try:
        cut = by_bound(powers, method.n, None if increments else method.terms, request.tol)
    except InputError as refusal:
        admitted = (len(powers.vectors) - 3) // 2
        remedy = f"Use n = {admitted} or less, or" if admitted >= 0 else "They admit no n: use"
        raise InputError(
            f"The data do not admit the expansion with n = {method.n or 0}. {refusal} {remedy} "
            f"method=Krylov()."
        ) from None
    if method.powers is not None:
        _check_given(powers)
    solver, start = Resolvents(powers, request), Work.of(powers.system.pencil)
    if not increments:
        if method.terms is None and cut.terms > most_terms(powers):
            raise ConvergenceError(
                f"The expansion with n = {cut.n} needs {cut.terms:.3g} terms for tol = "
                f"{request.tol:g}, above its limit of {most_terms(powers):,}: the operator is too "
                f"stiff, or the data too rough. Use method=Krylov(), or raise tol."
            )
        return _summed(solver, cut, _rounding_in_powers(powers, cut))
    cap = min(method.terms or MOST_TERMS, most_terms(powers))
    vectors, counts = by_increments(solver, cut.n, method.grid, cap)
    cut, spent = Truncation(cut.n, max(counts)), Work.of(powers.system.pencil) - start
    result = _summed(solver, cut, _rounding_in_powers(powers, cut), vectors, spent)
    if result.info.error_estimate > FAR_FROM_TOLERANCE * request.tol:
        warn(
            f"The increment test stopped after {max(counts):,} terms, where the error bound is "
            f"{result.info.error_estimate:.1e}, far above tol = {request.tol:g}. Small increments "
            f'do not mean a small error: use stop="bound", or extend the solution.'
        )
    return replace(result, info=replace(result.info, terms_per_time=counts))


def expand_if_cheap(powers: Powers, request: Request) -> Trajectory | None:
    """The expansion, where the data admit it, it may meet `tol` and it takes little time."""
    affordable = min(
        CHEAP_SECONDS / powers.system.pencil.factorization_seconds(), most_terms(powers)
    )
    if affordable < FEWEST_AFFORDABLE[powers.symbolic]:
        return None
    try:
        cut = by_bound(powers, None, None, request.tol)
    except InputError:
        return None
    if cut.terms > affordable or (rounding := _rounding_in_powers(powers, cut)) > request.tol:
        return None
    if (gap := _gap_to_matrices(powers, cut.terms)) > DOUBTFUL_GAP * request.tol:
        return None
    return _summed(Resolvents(powers, request), cut, rounding, gap=gap)


def _summed(
    solver: Resolvents,
    cut: Truncation,
    rounding: float,
    known: Array | None = None,
    spent: Work = NO_WORK,
    gap: float = 0.0,
) -> Trajectory:
    """The expansion's vectors: f, the powers, and a pair for each k, of which some are `known`.

    `rounding` and `gap` are relative errors from the powers, and `spent` is what `known` cost.
    """
    powers, tol, n, terms = solver.powers, solver.request.tol, cut.n, cut.terms
    pencil = powers.system.pencil
    if terms > most_terms(powers):
        raise InputError(f"At most {most_terms(powers):,} terms fit in memory here; got {terms:,}.")
    if rounding > max(RUINED, tol):
        raise InputError(
            f"Rounding would ruin the powers for n = {n} and {terms} terms, with a relative error "
            f"of about {rounding:.0e}. Lower n, take more terms, supply exact powers with "
            f"powers=, or use method=Krylov()."
        )
    known = np.array(powers.vectors[: 2 * n + 2]) if known is None else known
    start = Work.of(pencil) - spent
    vectors = np.vstack([known, solver.solve((len(known) - 2 * n) // 2, terms)])
    work = Work.of(pencil) - start

    rounding, bound = max(rounding, solver.pole_error), relative_bound(powers, n, terms)
    if solver.distance < wellposedness.NEAR_POLE or solver.pole_error > tol:
        wellposedness.warn_near_pole(solver.pole, solver.distance, rounding)
    elif rounding > bound:
        wellposedness.warn_of_rounding(rounding, tol)
    info = Info("expansion", max(bound + gap, rounding), work.factorizations, work.solves, n, terms)

    def extend(vectors: Array, more: int) -> Trajectory:
        with pencil:
            longer = Truncation(n, more)
            return _summed(solver, longer, _rounding_in_powers(powers, longer), vectors, work)

    coefficients = SeriesCoefficients(powers.system.T, n, terms)
    sensitivity = powers.scale.size / powers.solution_size
    return Trajectory(vectors, coefficients, info, extend, sensitivity)


def _rounding_in_powers(powers: Powers, cut: Truncation) -> float:
    """The relative error from noise in the highest power, and from cancellation in the sum."""
    n, terms = cut.n, cut.terms
    noise = error_bound(powers.noise(2 * n + 1), n, terms, terms) if n else 0.0
    largest_term = max(powers.norms[j] / terms ** (j - 1.0) for j in range(1, 2 * n + 2))
    error = noise + np.pi * powers.noise(1) + EPS * (largest_term + powers.scale.size)
    return float(error / powers.scale.divisor(powers.tol, error))


def _inconsistency(powers: Powers, j: int, k: int) -> float:
    """‖(A − ikω)⁻¹ (A gⱼ₋₁ − gⱼ)‖, which damps what the mesh adds to A gⱼ₋₁."""
    pencil, frequency = powers.system.pencil, powers.frequency
    defect = frequency * pencil.mass((powers.from_matrices(j) - powers.vectors[j])[None])
    try:
        solved = pencil.multishift_solve(
            np.array([(0.5 + 1j) * k * frequency]), defect, None, lambda _: None
        )
    except SingularShiftError:
        return 0.0
    return float(pencil.norms(solved[0])[0])


def _gap_to_matrices(powers: Powers, terms: int) -> float:
    """How far symbolic powers move the result from the one that the matrices alone give.

    The terms beyond ℓ are summed for the differential operator, not for its matrix. That costs no
    accuracy against the true solution, but on a coarse mesh it exceeds what `tol` promises.
    """
    if not powers.symbolic:
        return 0.0
    first = powers.system.pencil.norms((powers.from_matrices(1) - powers.vectors[1])[None])[0]
    return float(np.pi * (first + _inconsistency(powers, 2, terms)) / powers.solution_size)


def _check_given(powers: Powers) -> None:
    for j in range(1, powers.last_given + 1):
        if _inconsistency(powers, j, 1) > 0.1 * powers.norms[j - 1] > 0:
            warn(
                f"powers[{j - 1}] is far from A times the power before it, so the result solves "
                f"another problem. Check that the list starts with Af, and its signs and factors."
            )
            return
