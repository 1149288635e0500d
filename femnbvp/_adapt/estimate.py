"""The error of the finer of two solutions, and the cells that it comes from.

If halving the cells multiplies the error by ρ, the finer solution is off by about d ρ / (1 − ρ),
with d their difference: the h–h/2 estimate (Ferraz-Leite, Ortner and Praetorius, Numer. Math. 116,
2010). For a smooth solution ρ = 2^−(p+1), but not near a corner
or a jump, so ρ is estimated in each cell. And d has two parts. What oscillates within a cell was
made there. What is smooth is pollution, which is traced to its cells by the adjoint problem.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._mesh.mapping import ALL, Geometry, determinant
from .._solve.pencils import pencil_on
from .difference import Difference
from .runs import Run

_STEADY_SHIFT = 1e-8  # tuned, times the slowest rate of a cell: only keeps the matrix regular
_ACCURACY = 1e-6  # tuned: ample for weights


def influences(coarse: Run, d: Difference, sizes: Array) -> Array:
    """(cells, times): the norm of z's variation in each cell, times that cell's rate of decay.

    Where the equation is not known, or has no scalar nodal values, u stands in for z.
    """
    space, model = coarse.space, coarse.model
    stand_in = np.asarray(np.sqrt(d.variation + d.oscillation) / sizes[:, None] ** 2)
    if model is None or space.components > 1 or not space.lagrange:
        return stand_in
    constraints, dofs, (_, mass) = model.constraints, space.dofs.element_dofs, model.matrices
    stiffness = coarse.stiffness()
    rates = np.abs(stiffness.diagonal() / mass.diagonal())
    smooth = np.zeros((space.size, len(d.times)), d.means.dtype)
    np.add.at(smooth, dofs, d.means[:, 0])
    loads = constraints.restrict_loads((mass @ (smooth / np.bincount(dofs.ravel())[:, None])).T)
    if not (loads.any() and rates.min() > 0):
        return stand_in
    shift = 1 / coarse.T if coarse.T else _STEADY_SHIFT * rates.min()
    mass, stiffness = map(constraints.restrict_matrix, (mass, stiffness))
    try:
        with pencil_on(space, constraints, mass, stiffness, None) as pencil:
            (z,) = pencil.solve([shift], [loads], _ACCURACY, adjoint=True)
    except (ArithmeticError, RuntimeError):  # the shift met an eigenvalue
        return stand_in
    variation = constraints.prolong(z).T[dofs].std(axis=0)
    return np.asarray(variation * (np.sqrt(d.masses) * rates[dofs].min(axis=0))[:, None])


# All tuned, on the problems of benchmarks/adaptivity.py.
# u ~ r^λ at a vertex counts as singular for λ below this, if d is as large as ROUGH there, relative
# to u's variation. Layers that the mesh resolves fall short of one or the other.
SINGULAR, ROUGH = 0.8, 0.01
PEAK = 0.5  # of the variation at the cells' steepest corners, which a singular one must have
LEAST_EXPONENT = 0.1  # keeps ρ below 1
SLOWEST = 0.75  # ρ in a cell that a jump crosses, where it is 1/√2 on average
# A kink inside a cell pollutes as h does, and makes a local error of h^(3/2).
KINK_POLLUTION, KINK = 0.5, 0.35


@dataclass(frozen=True, eq=False)
class MeshError:
    """Errors are in the mass norm, relative to the swing of u."""

    times: Array
    centres: Array  # (dim, cells): of the coarse cells
    sizes: Array  # (cells,): the dim-th roots of their measures
    squares: Array  # (cells, times): each coarse cell's part of the square of the fine error
    orders: Array  # (cells,): the power of h with which its error falls
    exponents: Array  # (corners, cells): λ where a corner is singular, and elsewhere inf
    difference: float  # the largest norm of d
    constant: bool  # u shows no variation at all

    @property
    def error(self) -> float:
        return float(np.sqrt(self.squares.sum(axis=0).max()))

    @property
    def worst_time(self) -> int:
        return int(self.squares.sum(axis=0).argmax())

    @property
    def worst_place(self) -> Array:
        return self.centres[:, self.squares[:, self.worst_time].argmax()]


def estimate(d: Difference, coarse: Run, least_swing: float) -> MeshError:
    """The swing of u, to which errors are relative, counts as at least that share of ‖u‖."""
    mesh, geometry = coarse.space.mesh, Geometry(coarse.space.mesh)
    sizes = np.abs(determinant(geometry.jacobians(ALL, geometry.centre)))[:, 0] ** (1 / mesh.dim())
    scale = max(d.swing, least_swing * d.peak) or 1.0
    cells = np.broadcast_to(np.arange(mesh.nelements), mesh.t.shape)
    patches = sparse.csr_matrix((np.ones(mesh.t.size), (mesh.t.ravel(), cells.ravel())))
    smooth = 0.5 ** (coarse.space.degree + 1)

    # How far the cell is from resolving u: this tends to the square of (h / wavelength)^p.
    roughness = np.sqrt(
        _ratio(d.oscillation, d.variation.max(axis=1, keepdims=True) + d.oscillation)
    )
    local_rate = np.clip(np.sqrt(roughness), smooth, SLOWEST)
    exponents = _exponents(d, mesh, patches)
    exponents[(exponents > SINGULAR) | (roughness < ROUGH)] = np.inf
    # A cell that seems singular at every corner is rough inside, and says nothing of its vertices.
    exponents[(patches @ np.isfinite(exponents).all(axis=0))[mesh.t] > 0] = np.inf
    # A cell that is as rough as a kink pollutes like one, and a singular vertex as h^2λ does.
    kinked = KINK_POLLUTION * np.minimum(local_rate / KINK, 1) ** 2
    pollution_rate = np.where(local_rate > smooth, np.maximum(kinked, smooth), smooth)
    pollution_rate = np.maximum(pollution_rate, 0.25 ** exponents.min(axis=0))

    of_means = d.masses[:, None] * (np.abs(d.means) ** 2).sum(axis=1)
    total = (d.oscillation + of_means).sum(axis=0)
    pollution = _smoothed_square(d, mesh, patches)
    local = d.oscillation * _ratio(np.maximum(total - pollution, 0), d.oscillation.sum(axis=0))
    gains = pollution_rate / (1 - pollution_rate)
    sources = np.sqrt(d.oscillation) * roughness * influences(coarse, d, sizes)
    polluting = _ratio(sources * gains, sources.sum(axis=0))
    # A local error is orthogonal to the finer space, while those of pollution add up with one sign.
    squares = local * local_rate**2 / (1 - local_rate**2)
    squares += pollution * polluting * polluting.sum(axis=0)

    worst = np.arange(mesh.nelements), squares.argmax(axis=1)
    exponents = exponents[:, worst[0], worst[1]]
    # Grading takes care of a singular corner, and leaves the rest of its cell smooth.
    rates = np.where(np.isfinite(exponents).any(axis=0), smooth, local_rate[worst])
    return MeshError(
        d.times,
        geometry.positions(ALL, geometry.centre)[..., 0],
        sizes,
        squares / scale**2,
        -np.log2(rates),
        exponents,
        float(np.sqrt(total.max()) / scale),
        d.swing <= 1e-12 * d.peak,
    )


def _exponents(d: Difference, mesh: Any, patches: Any) -> Array:
    """λ for each corner, cell and time, from how u's variation shrinks with the cells there."""
    at_corners = d.at_corners / d.masses[:, None] * 2 ** mesh.dim()
    fine = np.zeros((patches.shape[0], len(d.times)))
    np.add.at(fine, mesh.t, at_corners)
    shrinking = _ratio(fine, patches @ (d.variation / d.masses[:, None]))
    # On the flank of a layer the variation shrinks slowly too, but peaks at another vertex.
    shrinking *= fine >= PEAK * (patches @ at_corners.max(axis=0))
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(-np.log2(shrinking) / 2, LEAST_EXPONENT)[mesh.t])


def _smoothed_square(d: Difference, mesh: Any, patches: Any) -> Array:
    """The square of the norm of d's means around the vertices, for each time."""
    masses = patches @ d.masses
    sums = patches @ (d.masses[:, None] * d.means.reshape(len(d.masses), -1))
    squares = (np.abs(sums) ** 2 / masses[:, None]).sum(axis=0) / len(mesh.t)
    return np.asarray(squares.reshape(d.means.shape[1:]).sum(axis=0))


def _ratio(numerator: Array, denominator: Array) -> Array:
    """0 where both vanish."""
    return np.asarray(numerator / np.where(denominator > 0, denominator, np.inf))
