"""Which method solves a system."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base.errors import InputError, held_doubts
from .._linalg import make_pencil
from .._numerics.norms import FieldNorms
from .._time.piecewise import PiecewisePolynomial
from .._time.sampling import weyl_sequence
from .descriptor.method import INSTANT_RATE, solve_descriptor
from .descriptor.projection import ReducedModel
from .expansion.method import Expansion, expand, expand_if_cheap
from .expansion.vectors import Powers
from .krylov.method import Krylov, in_eigenbasis, project
from .system import Info, PowerSource, Request, System, Trajectory

# From about these ranks and this size on, steps cost less than a subspace, which needs several
# solves for each load. All are tuned on the front and the laser of benchmarks/speed/loops.py.
MANY_LOADS = 40
MANY_SHAPES = 75
LEAST_SIZE_FOR_STEPS = 1000


def run(
    system: System,
    method: Expansion | Krylov | None,
    request: Request,
    dense: bool = False,
    dimension: int = 0,
) -> Trajectory:
    """The method that was asked for, or else the cheapest: the expansion, steps or Krylov.

    With `dense`, the subspace of a very small system may be the whole space. Steps are taken only
    for a body whose `dimension` is given.
    """
    if not system.pencil.size:
        return _nothing_free(system)
    obstacle = _obstacle_to_expansion(system)
    if isinstance(method, Expansion) and obstacle:
        raise InputError(f"Expansion {obstacle}. Leave method out, or pass method=Krylov().")
    max_size = method.max_size if isinstance(method, Krylov) else None
    if _has_algebraic_unknowns(system):
        finish = partial(_expanded, method, request) if isinstance(method, Expansion) else None
        if not system.pencil.regular:
            return solve_descriptor(system, request, max_size, finish)
        # Fast modes may also come from tiny cells, which the methods below handle better.
        with held_doubts() as doubts:
            trajectory = solve_descriptor(system, request, max_size, finish)
        if not doubts:
            return trajectory
    if system.fields and not isinstance(method, Expansion):
        # One norm serves fields that are alike in size, if it is held to a smaller tolerance.
        with held_doubts() as doubts:
            trajectory = project(method or Krylov(), system, request, margin=10.0)
        if not _serves_each_field(system, trajectory, request.tol):
            return solve_descriptor(system, request, max_size)
        for doubt in doubts:
            doubt.issue()
        return trajectory
    if isinstance(method, Expansion):
        return expand(method, Powers(system, request.tol), request)
    if method is not None:
        return project(method, system, request)
    if system.powers and not obstacle:
        powers = Powers(system, request.tol)
        series = expand_if_cheap(powers, request)
        if series is not None:
            within_tol = series.info.error_estimate <= request.tol
            return series if within_tol else _verified(series, powers, request)
    in_whole_space = in_eigenbasis(system, request) if dense else None
    found = in_whole_space or _stepped_if_travelling(system, request, dimension)
    return found or project(Krylov(), system, request)


def _stepped_if_travelling(system: System, request: Request, dimension: int) -> Trajectory | None:
    """The solution by steps, if it starts from an initial value and is likely of high rank."""
    if system.functional.latest or not dimension or system.pencil.size < LEAST_SIZE_FOR_STEPS:
        return None
    # Steps need real matrices that one process holds, and a tolerance that is well above rounding.
    possible = system.skew_part and system.dtype.kind == "f" and request.tol >= 1e-9
    if not (possible and system.contractive):
        return None
    moving_loads = np.count_nonzero(system.strengths * system.signal.time_dependent)
    shapes = _shapes_of_convection(system, dimension)
    if moving_loads < MANY_LOADS and shapes < MANY_SHAPES:
        return None
    rank = max(float(moving_loads), shapes)
    # Each jump or kink costs new steps and factors, where a subspace takes it exactly.
    signal = system.signal
    starts = signal.coefficients[:, 0]
    swing = np.abs(starts - starts[0]).max(axis=0) @ system.strengths
    abrupt = np.maximum(*signal.jumps_and_kinks()) @ system.strengths > request.tol * swing
    abrupt[0] = True
    if max(abrupt.sum() * 8, len(abrupt) / 4) > rank:
        return None
    from .travelling import in_steps  # That is slow to import, and most problems do without.

    return in_steps(system, request, rank, np.append(signal.knots[:-1][abrupt], system.T))


def _shapes_of_convection(system: System, dimension: int) -> float:
    """About how many shapes a flow makes of a front: its path, over the width that it spreads to.

    That ratio is the root of a Péclet number, for the path within T or across the body.
    """
    if system.pencil.hermitian or system.skew_part is None:
        return 0.0
    masses, row_sizes = system.pencil.row_scales()
    carried = abs(system.skew_part()) @ np.ones(len(masses))
    cell_peclet = carried / np.maximum(row_sizes, carried + 1e-300)
    cells_passed = np.minimum(system.T * carried / masses, 4 * len(masses) ** (1 / dimension))
    return 8 * float(np.average(cell_peclet * cells_passed, weights=masses)) ** 0.5


def _has_algebraic_unknowns(system: System) -> bool:
    """Whether M is singular or unsymmetric, or in places too small to delay anything."""
    pencil = system.pencil
    if not pencil.regular:
        return True
    return system.spectral_radius * system.T > 1e3 * INSTANT_RATE and bool(pencil.matrices())


def _expanded(method: Expansion, request: Request, model: ReducedModel) -> Trajectory:
    """The expansion for the modes of a reduced model, which obey an equation with M = 1."""
    reduced = model.system
    matrix = np.diag(reduced.matrix) if reduced.matrix.ndim == 1 else reduced.matrix
    with make_pencil(None, matrix) as pencil:
        loads = reduced.loads, reduced.rate_loads
        small = System(pencil, reduced.signal, *loads, reduced.functional, reduced.target)
        powers = PowerSource(iter(()), symbolic=False)
        return expand(method, Powers(replace(small, powers=powers), request.tol), request)


def _serves_each_field(system: System, trajectory: Trajectory, tol: float) -> bool:
    """Whether the error of the whole is within `tol` of the smallest field, or is all rounding."""
    matrices = system.pencil.matrices()
    assert matrices is not None
    times = system.T * np.append(0, weyl_sequence(0, 15))
    states = (trajectory.coefficients.values(times) @ trajectory.vectors).T
    whole = FieldNorms(matrices[2], None).extents(states)[0].scale(tol)
    scales = [e.scale(tol) for e in FieldNorms(matrices[2], system.fields).extents(states)]
    least = min((scale for scale in scales if scale), default=whole)
    return whole <= 10 * least or trajectory.info.error_estimate * whole <= tol * least


def _verified(series: Trajectory, powers: Powers, request: Request) -> Trajectory:
    """The expansion, if a solution by Krylov shows it within `tol`, and otherwise that solution.

    The expansion is preferred because it can be extended.
    """
    system = powers.system
    # The reference's own error counts against the series, so it should take little of `tol`.
    reference = project(Krylov(), system, request, margin=20.0)
    # The error of the series peaks near both ends of [0, T].
    near_end = np.geomspace(1e-8, 0.5, 24)
    times = system.T * np.concatenate([[0, 1], near_end, 1 - near_end])
    found = series.coefficients.values(times) @ series.vectors
    expected = reference.coefficients.values(times) @ reference.vectors
    swing = max(system.norm(system.split_constant(end)[1]) for end in expected[:2])
    differences = system.pencil.norms((found - expected) / max(swing, powers.solution_size))
    error = float(differences.max() + reference.info.error_estimate)
    if error > request.tol:
        return reference
    return replace(series, info=replace(series.info, error_estimate=error))


def _obstacle_to_expansion(system: System) -> str | None:
    """Why the expansion does not apply, in words that follow its name, or None if it does."""
    if not system.functional.is_average:
        return "solves for a time average only, not for this condition"
    if not system.signal.steady:
        return "takes steady sources and boundary values only, and some here depend on time"
    if system.powers and system.powers.symbolic and abs(system.functional.of_constant - 1) > 1e-14:
        return "takes symbolic data as a TimeAverage(f), and no other multiple of the integral"
    return None


def _nothing_free(system: System) -> Trajectory:
    """The empty trajectory of a problem in which every dof has a Dirichlet value."""
    no_coefficients = PiecewisePolynomial.constant(system.T, ())
    return Trajectory(np.zeros((0, 0)), no_coefficients, Info("krylov", 0.0, 0, 0, terms=0))
