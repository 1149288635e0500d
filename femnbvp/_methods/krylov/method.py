"""All shifted problems solved in one subspace, and their series summed in closed form."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.checks import EPS, Array, whole_number
from ..._base.progress import progress_bar
from ..._time.piecewise import PiecewisePolynomial
from .. import wellposedness
from ..reduced.rounding import peak, response_to_loads
from ..system import Info, Request, System, Trajectory
from .iteration import Estimate, Projection

MOST_VECTORS = 2000
BASIS_BYTES = 4e9
PROBE_TOL = 1e-5
# Modes that amplify noise this much matter even if the data hardly excite them, and change little
# until the subspace holds them well.
HIDING_GAIN = 1e3


@dataclass(frozen=True, kw_only=True)
class Krylov:
    """The method for any data and any condition, from a few factorizations.

    The equation is projected on a rational Krylov subspace and solved there exactly in time. The
    subspace grows until the solution settles, up to `max_size` vectors: by default 2,000, or what
    fits in 4 GB.
    """

    max_size: int | None = None

    def __post_init__(self) -> None:
        if self.max_size is not None:
            whole_number(self.max_size, "max_size", 1)


def project(method: Krylov, system: System, request: Request) -> Trajectory:
    pencil, functional = system.pencil, system.functional
    fitting = BASIS_BYTES / pencil.largest(pencil.local_size * system.dtype.itemsize)
    max_size = method.max_size or int(np.clip(fitting, 200, MOST_VECTORS))
    # A stray Ritz value may overflow on the way; the iteration looks out for that itself.
    with progress_bar(request.progress, "Solving", "vectors") as advance, np.errstate(all="ignore"):
        main = Projection(system, request.tol, max_size)
        estimate = main.run(advance)
        gain, pole = 0.0, (0, np.inf)
        if _may_hide_trouble(system):
            noisy = _with_white_noise(system, main.enrichment.shifts.log_spaced[0])
            probe = Projection(noisy, PROBE_TOL, max(max_size, 200))
            response = probe.run(advance).values
            if HIDING_GAIN < peak(response) * functional.size < np.inf:
                main.subspace.add(_main_directions(response) @ probe.subspace.vectors)
                estimate = main.run(advance)
            gain = peak(response) * _data_over_solution(estimate)
            if max(main.rounding, EPS * gain) > wellposedness.HOPELESS:
                raise wellposedness.ill_posed(functional, probe.eigenvalues())
            pole = wellposedness.nearest_pole(functional, probe.eigenvalues())
        rounding = max(main.rounding, EPS * gain)
        sensitivity = max(gain, _sensitivity(estimate, main.grid.times))
    if pole[0] and pole[1] < wellposedness.NEAR_POLE:
        wellposedness.warn_near_pole(*pole, rounding)
    else:
        wellposedness.warn_of_rounding(rounding, request.tol)
    error = float(max(main.truncation, rounding))
    info = Info("krylov", error, pencil.factorizations, pencil.solves, terms=main.subspace.size)
    return Trajectory(main.subspace.vectors, estimate.solution, info, sensitivity=sensitivity)


def _may_hide_trouble(system: System) -> bool:
    """Whether a mode that the data do not excite could still make the problem ill posed."""
    functional = system.functional
    if functional.is_average:
        return not (system.pencil.hermitian or system.dissipative)
    led_by_start = 2 * abs(functional.at_start) > (1 + 1e-3) * functional.size
    return not (system.dissipative and (functional.periodic or led_by_start))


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


def _sensitivity(estimate: Estimate, times: Array) -> float:
    reduced, size = estimate.solution.system, peak(estimate.values)
    return (
        max(1.0, response_to_loads(reduced, times) / size) if size and reduced.signal.count else 1.0
    )


def _data_over_solution(estimate: Estimate) -> float:
    """The size of what is rounded on its way into the condition, relative to the solution."""
    reduced, size = estimate.solution.system, peak(estimate.values)
    if not size:
        return 0.0
    forced = reduced.functional.T * peak(reduced.signal.coefficients[:, 0] @ reduced.loads)
    # A dense flow resolves a decayed state only to the rounding of its start.
    start = 0.0 if reduced.hermitian else peak(estimate.values[:1])
    return (peak(reduced.target) + reduced.functional.size * (min(size, forced) + start)) / size
