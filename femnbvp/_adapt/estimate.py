"""The error of the finer of two solutions, and the cells that it comes from.

If halving the cells multiplies the error by ρ, the finer solution is off by about d ρ / (1 − ρ),
with d their difference: the h–h/2 estimate. For a smooth solution ρ = 2^−(p+1), but not near a
corner or a jump, so ρ is estimated in each cell. And d has two parts. What oscillates within a cell
was made there. What is smooth is pollution, which is traced to its cells by the adjoint problem.

The thresholds are tuned on the problems of benchmarks/surveys/adaptivity.py.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._mesh.mapping import ALL, Geometry, determinant
from .._solve.pencils import pencil_on
from .difference import Difference
from .runs import ROUGH_ACCURACY, Run


@dataclass(frozen=True, eq=False)
class MeshError:
    """The error of the finer solution in the mass norm, relative to the swing of u."""

    times: Array
    centres: Array  # (dim, cells): the centres of the coarse cells
    sizes: Array  # (cells,): the dim-th roots of their measures
    squares: Array  # (cells, times): each coarse cell's part of the square of the fine error
    orders: Array  # (cells,): the power of h with which its error falls
    exponents: Array  # (corners, cells): λ where a corner is singular, and elsewhere inf
    difference: float  # the largest norm of d
    constant: bool  # whether u shows no variation at all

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
    """The error of the finer solution. The swing of u counts as at least `least_swing` · ‖u‖."""
    mesh = coarse.space.mesh
    geometry = Geometry(mesh)
    measures = np.abs(determinant(geometry.jacobians(ALL, geometry.centre)))[:, 0]
    sizes = measures ** (1 / mesh.dim())
    patches = _patches(mesh)

    # The roughness tells how far a cell is from resolving u. It tends to (h / wavelength)^p.
    largest_variation = d.variation.max(axis=1, keepdims=True)
    roughness = np.sqrt(_ratio(d.oscillation, largest_variation + d.oscillation))
    exponents = _singular_exponents(d, roughness, mesh, patches)
    smooth_rate = 0.5 ** (coarse.space.degree + 1)
    # The slowest ρ is that of a cell that a jump crosses, which is 1/√2 on average.
    local_rate = np.clip(np.sqrt(roughness), smooth_rate, 0.75)
    pollution_rate = _pollution_rate(local_rate, smooth_rate, exponents)

    # The square of d is split into pollution and local error, and each is shared among the cells.
    square_of_means = d.masses[:, None] * (np.abs(d.means) ** 2).sum(axis=1)
    total = (d.oscillation + square_of_means).sum(axis=0)
    pollution = _smoothed_square(d, mesh, patches)
    local = d.oscillation * _ratio(np.maximum(total - pollution, 0), d.oscillation.sum(axis=0))
    sources = np.sqrt(d.oscillation) * roughness * _influences(coarse, d, sizes)
    remaining_share = pollution_rate / (1 - pollution_rate)
    polluting = _ratio(sources * remaining_share, sources.sum(axis=0))
    # A local error is orthogonal to the finer space, while those of pollution add up with one sign.
    squares = local * local_rate**2 / (1 - local_rate**2)
    squares += pollution * polluting * polluting.sum(axis=0)

    # Each cell is judged at the time of its largest error.
    cells = np.arange(mesh.nelements)
    worst_times = squares.argmax(axis=1)
    exponents = exponents[:, cells, worst_times]
    # Grading takes care of a singular corner, and leaves the rest of its cell smooth.
    singular = np.isfinite(exponents).any(axis=0)
    rates = np.where(singular, smooth_rate, local_rate[cells, worst_times])
    scale = max(d.swing, least_swing * d.peak) or 1.0
    return MeshError(
        times=d.times,
        centres=geometry.positions(ALL, geometry.centre)[..., 0],
        sizes=sizes,
        squares=squares / scale**2,
        orders=-np.log2(rates),
        exponents=exponents,
        difference=float(np.sqrt(total.max()) / scale),
        constant=d.swing <= 1e-12 * d.peak,
    )


def _patches(mesh: Any) -> Any:
    """The matrix that sums values of the cells over the patch around each vertex."""
    cells = np.broadcast_to(np.arange(mesh.nelements), mesh.t.shape)
    return sparse.csr_matrix((np.ones(mesh.t.size), (mesh.t.ravel(), cells.ravel())))


def _singular_exponents(d: Difference, roughness: Array, mesh: Any, patches: Any) -> Array:
    """(corners, cells, times): λ where u goes as r^λ at a singular corner, and elsewhere inf.

    There the mean square of u's variation shrinks by 4^−λ as the cells are halved.
    """
    at_corners = d.at_corners / d.masses[:, None] * 2 ** mesh.dim()
    fine = np.zeros((patches.shape[0], len(d.times)))
    np.add.at(fine, mesh.t, at_corners)
    shrinking = _ratio(fine, patches @ (d.variation / d.masses[:, None]))
    # On the flank of a layer the variation shrinks slowly too, but peaks at another vertex.
    shrinking *= fine >= 0.5 * (patches @ at_corners.max(axis=0))
    with np.errstate(divide="ignore"):
        of_vertices = np.maximum(-np.log2(shrinking) / 2, 0.1)  # The floor keeps ρ below 1.
    exponents = of_vertices[mesh.t]
    # A layer that the mesh resolves has either a high exponent or little roughness.
    exponents[(exponents > 0.8) | (roughness < 0.01)] = np.inf
    # A cell that seems singular at every corner is rough inside, and says nothing of its vertices.
    rough_inside = np.isfinite(exponents).all(axis=0)
    exponents[(patches @ rough_inside)[mesh.t] > 0] = np.inf
    return exponents


def _pollution_rate(local_rate: Array, smooth_rate: float, exponents: Array) -> Array:
    """(cells, times): ρ for the pollution that each cell causes."""
    # A kink inside a cell makes a local error of h^(3/2), so ρ = 0.35, and pollutes as h does.
    like_a_kink = 0.5 * np.minimum(local_rate / 0.35, 1) ** 2
    rate = np.where(local_rate > smooth_rate, np.maximum(like_a_kink, smooth_rate), smooth_rate)
    # A singular vertex pollutes as h^2λ does.
    return np.maximum(rate, 0.25 ** exponents.min(axis=0))


def _smoothed_square(d: Difference, mesh: Any, patches: Any) -> Array:
    """The square of the norm of d's means around the vertices, for each time."""
    masses = patches @ d.masses
    sums = patches @ (d.masses[:, None] * d.means.reshape(len(d.masses), -1))
    squares = (np.abs(sums) ** 2 / masses[:, None]).sum(axis=0) / len(mesh.t)
    return squares.reshape(d.means.shape[1:]).sum(axis=0)


def _influences(coarse: Run, d: Difference, sizes: Array) -> Array:
    """(cells, times): how strongly an error made in each cell pollutes the rest of the body.

    The smooth part s of the error e obeys ‖s‖² ≈ a(e, z − z_h), where z solves the adjoint problem
    with the source s (Becker and Rannacher, Acta Numer. 10, 2001). So a cell pollutes by the
    product of its errors in u and in z. At a re-entrant corner both are large. At a point source
    or a jump in the data z is smooth, and even a large error there does not spread.

    The result is the norm of z's variation in each cell, times that cell's rate of decay. Where
    the equation is not known, or has no scalar nodal values, u serves as a surrogate for z.
    """
    space = coarse.space
    model = coarse.model
    surrogate = np.sqrt(d.variation + d.oscillation) / sizes[:, None] ** 2
    if model is None or space.components > 1 or not space.lagrange:
        return surrogate
    constraints = model.constraints
    mass = model.fixed.inner_product
    stiffness = coarse.stiffness()
    rates = np.abs(stiffness.diagonal() / mass.diagonal())

    # The source s takes at each node the average of d's means in the cells around it.
    dofs = space.dofs.element_dofs
    sums = np.zeros((space.size, len(d.times)), d.means.dtype)
    np.add.at(sums, dofs, d.means[:, 0])
    source = sums / np.bincount(dofs.ravel())[:, None]
    loads = constraints.restrict_loads((mass @ source).T)
    if not (loads.any() and rates.min() > 0):
        return surrogate

    # For a steady state, the shift only keeps the matrix regular.
    shift = 1 / coarse.T if coarse.T else 1e-8 * rates.min()
    mass = constraints.restrict_matrix(mass)
    stiffness = constraints.restrict_matrix(stiffness)
    try:
        with pencil_on(space, constraints, mass, stiffness, None) as pencil:
            (z,) = pencil.solve([shift], [loads], ROUGH_ACCURACY, adjoint=True)
    except (ArithmeticError, RuntimeError):  # The shift has met an eigenvalue.
        return surrogate
    variation = constraints.prolong(z).T[dofs].std(axis=0)
    return variation * (np.sqrt(d.masses) * rates[dofs].min(axis=0))[:, None]


def _ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, which is 0 where the denominator vanishes."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
