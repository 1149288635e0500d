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
from ..system import System
from .basis import KrylovBasis


def residual_bound(
    subspace: KrylovBasis, residuals: Array, shift: float, times: Array, values: Array
) -> float:
    """The bound's peak over `times`, where the coefficients of the solution have these `values`.

    The rows of `residuals` span the range of r(t), with one to spare for what rounding adds to it.
    """
    pencil = subspace.pencil
    # A bound needs only a few digits, which spares an iterative back end most of its steps.
    solved = pencil.solve([shift], [residuals], 1e-6)[0]
    squares, mixtures = np.linalg.eigh(pencil.inner(solved, residuals))
    used = np.flatnonzero(squares > 100 * EPS * abs(squares[-1]))
    if not len(used):
        return 0.0
    directions = (mixtures[:, used] / np.sqrt(squares[used])).T @ solved

    rates = _sampled_rates(subspace.system)
    g = _scalar_responses(subspace, directions, rates, times, values) * np.sqrt(rates + shift)
    bounds = np.abs(g).max(axis=2).sum(axis=1)
    unit = bounds.max()
    if len(used) > 2 and unit:
        curve_lengths = np.linalg.norm(np.diff(g / unit, append=0), axis=1).sum(axis=1)
        bounds = np.minimum(bounds, unit * curve_lengths)
    # The samples of the residual may all miss a direction. Ten times their least singular value
    # allows for that direction.
    unseen = 10 * abs(squares[0] / squares[-1]) ** 0.5
    return float(bounds.max() * (1 + unseen))


def _sampled_rates(system: System) -> Array:
    """The grid of λ, at three rates a decade. tests/methods/test_tolerance.py checks the bound."""
    # Below this many times 1/T, F does not depend on λ. The number is not round, so that no rate
    # of the grid equals an eigenvalue of a textbook matrix.
    slowest = 0.0317
    # The estimate of the spectral radius takes M to be diagonal, so it may fall short.
    fastest = 10 * system.spectral_radius * system.T
    decades = np.log10(max(fastest / slowest, 10))
    return slowest / system.T * 10 ** np.arange(0, decades + 0.5, 1 / 3)


def _scalar_responses(
    subspace: KrylovBasis, directions: Array, rates: Array, times: Array, values: Array
) -> Array:
    """Fₖ(t, λ) for the `directions` zₖ, of shape (times, directions, rates)."""
    system = subspace.system
    pencil = subspace.pencil
    reduced = subspace.reduced_system()
    count = len(directions)

    # Once the reduced equation replaces y', ρ = s @ loads + s' @ rate_loads + y @ coupling.
    images = np.concatenate([pencil.mass(directions), pencil.stiffness(directions)])
    products = pencil.inner(subspace.vectors, images).conj()
    mass = products[:, :count]
    stiffness = products[:, count:]
    coupling = reduced.matrix.T @ mass - stiffness
    loads = pencil.inner(directions, system.loads).T - reduced.loads @ mass
    rate_loads = pencil.inner(directions, system.rate_loads).T - reduced.rate_loads @ mass

    # F = y @ particular + W, where the inputs alone drive W' + λW. Each pair (k, λ) is a column.
    ritz_values, modes = reduced.eigenpairs
    quotients = (modes.T @ coupling)[:, :, None] / (rates - ritz_values[:, None, None])
    particular = modes.conj() @ quotients.reshape(len(modes), -1)
    scalar_problems = replace(
        reduced,
        matrix=np.tile(rates, count),
        loads=loads.repeat(len(rates), axis=1) - reduced.loads @ particular,
        rate_loads=rate_loads.repeat(len(rates), axis=1) - reduced.rate_loads @ particular,
        target=-reduced.target @ particular,
    )
    responses = values @ particular + ReducedSolution(scalar_problems).values(times)
    return responses.reshape(len(times), count, len(rates))
