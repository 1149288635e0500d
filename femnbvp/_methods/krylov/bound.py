"""A bound on the error from the residual, where A = M⁻¹K is self-adjoint and has no growing mode.

The residual has low rank: r(t) = Σₖ ρₖ(t) (K + σM) zₖ, with the zₖ orthonormal in K + σM. Let
Fₖ(t, λ) solve the scalar problem F' + λF = ρₖ under the homogeneous condition. Then the error is
Σₖ Fₖ(t, A) (A + σ) zₖ, and by the spectral theorem

    ‖error(t)‖ ≤ Σₖ sup over λ ≥ 0 of |gₖ(λ)|,  where gₖ(λ) = √(λ + σ) Fₖ(t, λ).

It is also at most the length of the curve g(λ), which ends at 0, since g(A) is the integral of g'
against the spectral projections. That is the smaller where the rank is high.

Unlike ∫ ‖r‖ dt this allows for the residual's cancellation in time, and for the damping of fast
modes. Each ρₖ is a sum of the Ritz modes and the inputs, so Fₖ is a divided difference. It is
smooth in log λ, and is sampled on a grid.
"""

from dataclasses import replace

import numpy as np

from ..._base.checks import EPS, Array
from ..reduced.ode import ReducedSolution
from .basis import Subspace

# Tuned, and held by tests/methods/test_tolerance.py.
RATES_PER_DECADE = 3
SLOWEST = 0.0317  # times 1/T; F no longer depends on slower rates
FASTEST = 10.0  # times the estimate of the spectral radius, which takes M to be diagonal
SOLVE_ACCURACY = 1e-6
UNSEEN = 10.0  # what the samples of the residual all miss, over their least singular value


def residual_bound(
    subspace: Subspace, residuals: Array, shift: float, times: Array, values: Array
) -> float:
    """The bound's peak over `times`, where the solution has these `values`.

    The rows of `residuals` span the range of r(t), with one to spare for what rounding adds to it.
    """
    system, pencil, reduced = subspace.system, subspace.pencil, subspace.reduced_system()
    solved = pencil.solve([shift], [residuals], SOLVE_ACCURACY)[0]
    squares, mixtures = np.linalg.eigh(pencil.inner(solved, residuals))
    if not len(used := np.flatnonzero(squares > 100 * EPS * abs(squares[-1]))):
        return 0.0
    directions = (mixtures[:, used] / np.sqrt(squares[used])).T @ solved

    # ρ = s @ loads + s' @ rate_loads + y @ coupling, once the reduced equation replaces y'.
    images = np.concatenate([pencil.mass(directions), pencil.stiffness(directions)])
    products = pencil.inner(subspace.vectors, images).conj()
    mass, stiffness = products[:, : len(used)], products[:, len(used) :]
    coupling = reduced.matrix.T @ mass - stiffness
    loads = pencil.inner(directions, system.loads).T - reduced.loads @ mass
    rate_loads = pencil.inner(directions, system.rate_loads).T - reduced.rate_loads @ mass

    # F = y @ particular + W, where W' + λW is driven by the inputs alone: a column for each (k, λ).
    decades = np.log10(max(FASTEST * system.spectral_radius * system.T / SLOWEST, 10))
    rates = SLOWEST / system.T * 10 ** np.arange(0, decades + 0.5, 1 / RATES_PER_DECADE)
    ritz_values, modes = reduced.eigenpairs
    quotients = (modes.T @ coupling)[:, :, None] / (rates - ritz_values[:, None, None])
    particular = modes.conj() @ quotients.reshape(len(modes), -1)
    scalars = replace(
        reduced,
        matrix=np.tile(rates, len(used)),
        loads=loads.repeat(len(rates), axis=1) - reduced.loads @ particular,
        rate_loads=rate_loads.repeat(len(rates), axis=1) - reduced.rate_loads @ particular,
        target=-reduced.target @ particular,
    )
    responses = values @ particular + ReducedSolution(scalars).values(times)
    g = responses.reshape(len(times), len(used), len(rates)) * np.sqrt(rates + shift)
    bounds = np.abs(g).max(axis=2).sum(axis=1)
    if len(used) > 2 and (unit := bounds.max()):
        lengths = np.linalg.norm(np.diff(g / unit, append=0), axis=1).sum(axis=1)
        bounds = np.minimum(bounds, unit * lengths)
    return float(bounds.max() * (1 + UNSEEN * abs(squares[0] / squares[-1]) ** 0.5))
