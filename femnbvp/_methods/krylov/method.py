"""All shifted problems solved in one subspace, and their series summed in closed form."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array, whole_number
from ..._base.progress import progress_bar
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..reduced.ode import ReducedSystem
from ..reduced.rounding import peak, response_to_loads
from ..system import Info, Request, System, Trajectory
from .base_state import BaseState, base_state
from .estimates import Iterate
from .iteration import KrylovIteration

# Choices, which keep a hopeless run from taking all memory.
MOST_VECTORS, VECTORS_PER_INPUT = 2000, 40
BASIS_BYTES = 4e9
# Tuned, and held by benchmarks/survey.py.
SCATTER = 10.0  # of the true error from rounding about its estimate, which is one sample
PROBE_TOL = 1e-4
# Convection carries noise along, at a vector for each shape. Only smooth modes are so little damped
# as to come near a pole, and this many vectors hold those.
PROBE_SIZE = 80
# Modes that amplify noise this much matter even if the data hardly excite them, and change little
# until the subspace holds them well.
HIDING_GAIN = 1e3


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
    pencil, functional, tol = system.pencil, system.functional, request.tol
    fitting = BASIS_BYTES / pencil.largest(pencil.local_size * system.dtype.itemsize)
    most = max(MOST_VECTORS, VECTORS_PER_INPUT * system.signal.count)
    max_size = method.max_size or int(min(max(fitting, 200), most))
    # A stray Ritz value may overflow on the way; the iteration looks out for that itself.
    with progress_bar(request.progress, "Solving", "vectors") as advance, np.errstate(all="ignore"):
        base = base_state(system)
        main = KrylovIteration(base, tol / margin, max_size)
        iterate, errors = main.run(advance)
        amplified, pole = 0.0, (0, np.inf)
        if wellposedness.may_hide_trouble(system):
            noisy = _with_white_noise(system, main.enrichment.shifts.log_spaced[0])
            probe = KrylovIteration(BaseState(noisy), PROBE_TOL, max(max_size, 200))
            convective = system.unit is not None and not pencil.hermitian
            response = probe.run(advance, PROBE_SIZE if convective else np.inf)[0].values
            if HIDING_GAIN < peak(response) * functional.size < np.inf:
                main.subspace.add(_main_directions(response) @ probe.subspace.vectors)
                iterate, errors = main.run(advance)
            amplified = peak(response) * _size_of_data(system, iterate)
            if not EPS * amplified <= wellposedness.HOPELESS * iterate.scale.size:
                raise wellposedness.ill_posed(functional, probe.eigenvalues())
            pole = wellposedness.nearest_pole(functional, probe.eigenvalues())
        scale, solution = iterate.scale, iterate.solution
        moved = base.response + _response(system, base, solution.system, main.grid.times)
    rounding = max(errors.rounding, EPS * amplified)
    norm = scale.divisor(tol, rounding)
    error = float((errors.truncation + rounding) / norm)
    if not request.quiet:
        if pole[0] and pole[1] < wellposedness.NEAR_POLE:
            wellposedness.warn_near_pole(*pole, rounding / norm)
        else:
            wellposedness.warn_of_rounding(error, tol)
    error = max(error, min(SCATTER * rounding / norm, tol))
    info = Info("krylov", error, pencil.factorizations, pencil.solves, terms=main.subspace.size)
    sensitivity = max(scale.size, amplified, moved) / scale.divisor(tol)
    if base.rest is None:
        return Trajectory(main.subspace.vectors, solution, info, sensitivity=sensitivity)
    vectors = main.subspace.followed_by(base.vector)
    return Trajectory(vectors, solution.followed_by_one(), info, sensitivity=sensitivity)


def _with_white_noise(system: System, shift: complex) -> System:
    """The unforced problem for a target of unit norm that excites every mode."""
    noise, pencil = system.white_noise()[None], system.pencil
    if not system.functional.at_start and system.spectral_radius * system.T > 100:
        # The solution differentiates this target, and fast modes would drown the rest.
        noise = shift * pencil.solve([shift], [pencil.mass(noise)])[0]
        noise /= max(1.0, pencil.norms(noise)[0])
    nothing = np.zeros((0, pencil.local_size))
    return replace(
        system,
        signal=PiecewisePolynomial.constant(system.T, ()),
        loads=nothing,
        rate_loads=nothing,
        target=noise[0].real,
        unit=None,
    )


def _main_directions(rows: Array) -> Array:
    _, sizes, directions = np.linalg.svd(rows / peak(rows), full_matrices=False)
    return np.asarray(directions[sizes > PROBE_TOL * sizes[0]])


def _response(system: System, base: BaseState, reduced: ReducedSystem, times: Array) -> float:
    """How far u moves if each fitted input errs by its own size, offset included."""
    if system.signal.degree < 2:
        return 0.0
    errors = system.signal.scattered_peaks()
    if base.rest is not None:
        errors = np.append(errors[system.signal.time_dependent], 0)
    return response_to_loads(reduced, errors, times)


def _size_of_data(system: System, iterate: Iterate) -> float:
    """The size of what is rounded on its way into the condition."""
    reduced, size = iterate.solution.system, iterate.scale.size
    forced = system.T * peak(reduced.signal.peaks @ np.abs(reduced.loads))
    # Dense φ functions resolve a decayed state only to the rounding of its start.
    start = 0.0 if reduced.hermitian else peak(iterate.values[:1])
    return system.norm(system.target) + system.functional.size * (min(size, forced) + start)
