"""All shifted problems solved in one subspace, and their series summed in closed form."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.checks import EPS, Array, whole_number
from ..._base.progress import progress_bar
from ..._numerics.low_rank import leading_directions
from ..._numerics.norms import Extent, largest_norm
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..reduced.ode import ReducedSolution, ReducedSystem
from ..reduced.rounding import response_to_loads, rounding_a_priori
from ..system import Info, Request, System, Trajectory
from .base_state import BaseState, base_state
from .estimates import Iterate
from .iteration import KrylovIteration

# The search for hidden modes needs only the order of magnitude of their response.
PROBE_TOL = 1e-4


@dataclass(frozen=True, kw_only=True)
class Krylov:
    """The method for any data and any condition, from a few factorizations.

    The equation is projected on a rational Krylov subspace, which is built from solves with
    K + σM at a few shifts σ, and is solved there exactly in time. The subspace grows until the
    error is within `tol`.

    Parameters
    ----------
    max_size : int, optional
        The most vectors that the subspace may hold: by default 2,000, or 40 for each value that
        depends on time if that is more, but no more than fit in 4 GB. `solve` raises a
        `ConvergenceError` if it needs more.

    Raises
    ------
    InputError
        If `max_size` is not a positive whole number.

    See Also
    --------
    Expansion : The series for a time average, with a bound that is known before any solve.

    References
    ----------
    A. Ruhe, Rational Krylov sequence methods for eigenvalue computation, Linear Algebra Appl. 58
    (1984) 391–405.

    S. Güttel, Rational Krylov approximation of matrix functions: numerical methods and optimal
    pole selection, GAMM-Mitt. 36 (2013) 8–31.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(100), "P", 2)
    >>> rod = DiffusionEquation(V, bcs=[DirichletBC(V, 0)])
    >>> u = solve(rod, InitialValue(1), T=0.1, method=Krylov(max_size=100))
    >>> round(float(u(0.1)(0.5)), 3)
    0.474
    """

    max_size: int | None = None

    def __post_init__(self) -> None:
        if self.max_size is not None:
            whole_number(self.max_size, "max_size", 1)


def project(method: Krylov, system: System, request: Request, margin: float = 1.0) -> Trajectory:
    """The solution within tol / `margin`, or with a warning if it is not within tol."""
    tol = request.tol
    max_size = method.max_size or _default_max_size(system)
    # A stray Ritz value may overflow on the way. The iteration looks out for that itself.
    with progress_bar(request.progress, "Solving", "vectors") as advance, np.errstate(all="ignore"):
        base = base_state(system)
        iteration = KrylovIteration(base, tol / margin, max_size)
        iterate, errors = iteration.run(advance)
        amplified_data = 0.0
        eigenvalues = np.zeros(0)
        if wellposedness.may_hide_trouble(system):
            probe, response = _probe_with_noise(system, iteration, advance)
            gain = largest_norm(response)
            # Modes that amplify noise this much matter even if the data hardly excite them, and
            # the solution changes little until the subspace holds them well.
            if 1e3 < gain * system.functional.size < np.inf:
                modes = leading_directions(response / gain, relative=PROBE_TOL)
                iteration.subspace.add(modes @ probe.subspace.vectors)
                iterate, errors = iteration.run(advance)
            amplified_data = gain * _size_of_data(system, iterate)
            eigenvalues = probe.eigenvalues()
            if not EPS * amplified_data <= wellposedness.HOPELESS * iterate.extent.size:
                raise wellposedness.ill_posed(system.functional, eigenvalues)
        pole, distance = wellposedness.nearest_pole(system.functional, eigenvalues)
        reduced = iterate.solution.system
        moved = base.response + _response_to_fit(system, base, reduced, iteration.grid.times)

    extent = iterate.extent
    rounding = max(errors.rounding, EPS * amplified_data)
    divisor = extent.divisor(tol, rounding)
    error = float((errors.truncation + rounding) / divisor)
    if pole and distance < wellposedness.NEAR_POLE:
        wellposedness.warn_near_pole(pole, distance, rounding / divisor)
    else:
        wellposedness.warn_of_rounding(error, tol)
    # The estimate of rounding is one sample, about which the true error scatters tenfold.
    error = max(error, min(10 * rounding / divisor, tol))

    pencil = system.pencil
    subspace = iteration.subspace
    info = Info("krylov", error, pencil.factorizations, pencil.solves, terms=subspace.size)
    sensitivity = max(extent.size, amplified_data, moved) / extent.divisor(tol)
    if base.rest is None:
        return Trajectory(subspace.vectors, iterate.solution, info, sensitivity=sensitivity)
    vectors = subspace.followed_by(base.vector)
    return Trajectory(vectors, iterate.solution.followed_by_one(), info, sensitivity=sensitivity)


def _default_max_size(system: System) -> int:
    """The limit that `Krylov` documents, which keeps a hopeless run from taking all memory."""
    pencil = system.pencil
    fitting_in_memory = 4e9 / pencil.largest(pencil.local_size * system.dtype.itemsize)
    most = max(2000, 40 * system.signal.count)
    return int(min(max(fitting_in_memory, 200), most))


def _probe_with_noise(
    system: System, iteration: KrylovIteration, advance: Callable[[int], object]
) -> tuple[KrylovIteration, Array]:
    """Solve the unforced problem for a target of norm 1 that excites every mode.

    The data may miss a mode that makes the problem ill posed, but noise cannot. Returns the
    iteration, and the coefficients of its solution on its error grid.
    """
    pencil = system.pencil
    noise = system.white_noise()[None]
    if not system.functional.at_start and system.spectral_radius * system.T > 100:
        # The solution differentiates such a target, so the fast modes would drown the others.
        # One solve at the lowest shift, which is factorized already, damps them.
        shift = iteration.enrichment.shifts.log_spaced[0]
        noise = shift * pencil.solve([shift], [pencil.mass(noise)])[0]
        noise /= max(1.0, pencil.norms(noise)[0])
    no_loads = np.zeros((0, pencil.local_size))
    unforced = replace(
        system,
        signal=PiecewisePolynomial.constant(system.T, ()),
        loads=no_loads,
        rate_loads=no_loads,
        target=noise[0].real,
        unit=None,
    )
    probe = KrylovIteration(BaseState(unforced), PROBE_TOL, max(iteration.max_size, 200))
    # Convection carries the noise along, which takes a vector for each of its shapes. Only smooth
    # modes are so little damped as to come near a pole, and 80 vectors hold those.
    convective = system.unit is not None and not pencil.hermitian
    # In any case, the search stays in proportion to the solve.
    enough = 80 if convective else max(3 * iteration.subspace.size, 120)
    iterate, _ = probe.run(advance, enough)
    return probe, iterate.values


def _response_to_fit(
    system: System, base: BaseState, reduced: ReducedSystem, times: Array
) -> float:
    """How far u moves if each fitted input errs by its own size, offset included."""
    if system.signal.degree < 2:
        return 0.0  # Constant and linear pieces are the data themselves, and no fit.
    input_errors = system.signal.scattered_peaks()
    if base.rest is not None:
        # The system for u − w has the inputs that depend on time, and then an exact 1.
        input_errors = np.append(input_errors[system.signal.time_dependent], 0)
    return response_to_loads(reduced, input_errors, times)


def _size_of_data(system: System, iterate: Iterate) -> float:
    """The size of what is rounded on its way into the condition."""
    reduced = iterate.solution.system
    forced = system.T * largest_norm(reduced.signal.peaks @ np.abs(reduced.loads))
    forced = min(iterate.extent.size, forced)
    # Dense φ functions resolve a decayed state only to the rounding of its start.
    start = 0.0 if reduced.hermitian else largest_norm(iterate.values[:1])
    return system.norm(system.target) + system.functional.size * (forced + start)


def in_eigenbasis(system: System, request: Request) -> Trajectory | None:
    """The projection on the whole space, where eigenvectors cost less than an iteration.

    Only an initial value or a time average under steady loads is taken. Each mode is then
    monotone, so u(0) and u(T) give the extent, and an error E in M⁻¹K moves u by about T‖E‖‖u‖.
    Returns None for other systems, and where rounding might come near `tol`.
    """
    pencil = system.pencil
    functional = system.functional
    T = system.T
    tol = request.tol
    # At this size the eigenvectors take as long as the iteration.
    small = pencil.size <= 130
    self_adjoint = pencil.hermitian and system.dissipative
    monotone = system.signal.steady and (functional.is_average or not functional.latest)
    matrices = pencil.dense() if small and self_adjoint and monotone else None
    # The estimate of rounding below is hardly ever less than this, which spares a vain attempt.
    if matrices is None or not rounding_a_priori(T * system.spectral_radius) < tol / 10:
        return None

    mass, stiffness = matrices
    with progress_bar(request.progress, "Solving", "vectors") as advance, np.errstate(all="ignore"):
        base = base_state(system)
        rates, modes = linalg.eigh(stiffness, mass, check_finite=False)
        advance(len(rates))
        signal = base.system.signal
        loads = base.system.loads @ modes.conj()
        target = mass @ base.system.target @ modes.conj()
        reduced = ReducedSystem(rates, True, signal, loads, 0 * loads, functional, target)
        solution = ReducedSolution(reduced)
        vectors = np.ascontiguousarray(modes.T)
        if base.rest is not None:
            solution = solution.followed_by_one()
            vectors = np.vstack([vectors, base.vector])
        extent = _extent_of_ends(system, *solution.values(np.array([0.0, T])) @ vectors)
        divisor = extent.divisor(tol)
        drive = rates[-1] * extent.size + (signal.peaks @ np.abs(loads)).sum()
        error = float(rounding_a_priori(extent.size + T * drive) / divisor)
    if not error < tol / 10:
        return None
    info = Info("krylov", error, pencil.factorizations, pencil.solves, terms=pencil.size)
    return Trajectory(vectors, solution, info, sensitivity=extent.size / divisor)


def _extent_of_ends(system: System, start: Array, end: Array) -> Extent:
    """The extent of a solution, as far as u(0) and u(T) show it."""
    start_level, start_rest = system.split_constant(start)
    end_level, end_rest = system.split_constant(end)
    drift = abs(end_level - start_level) * system.constant.norm
    swing = max(system.norm(start_rest), system.norm(end_rest), drift / 2)
    return Extent(max(system.norm(start), system.norm(end)), swing)
