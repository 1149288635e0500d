"""Noise in a nodal average that is about to be taken as exact."""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..._base.checks import EPS, Array
from ..._base.errors import warn
from ..._fem.space import Space
from ..powers import is_nodal
from ..problem import Problem
from .base import Check, Inspection

# Noise is worth a warning once it makes up this part of the variation of u(0).
HARMFUL_SHARE = 0.1
# Among fewer values than this, noise cannot be told from shape.
FEWEST_VALUES = 36


class _Bands(NamedTuple):
    """Typical sizes for each column of values."""

    finest: Array  # the size of the detail from node to node
    variation: Array  # the size of all variation
    sharpness: Array  # (bands, columns): the logarithm of the finest detail over coarser detail


class RoughAverage(Check):
    """Noise in an average that is given by its dofs."""

    def before(self, inspection: Inspection) -> None:
        data = inspection.data
        problem = inspection.problem
        if not (data and problem.model.space and problem.functional.is_average):
            return
        if problem.model.fixed.regular and is_nodal(data.value, problem.model):
            advice = (
                "Taken as exact, that is amplified in u(0). If the values are measured or rounded, "
                "give their standard deviation: TimeAverage(f, noise=...)."
            )
            warn_if_rough(inspection.linear, data.nodal, "The time average", advice)


def warn_if_rough(problem: Problem, nodal: Array, subject: str, advice: str) -> None:
    """Warn if dofs that are to be differentiated look noisy enough to spoil the result."""
    space = problem.model.space
    if space is None or problem.pencil.size < FEWEST_VALUES:
        return
    free = np.zeros(len(nodal), bool)
    free[problem.constraints.free] = True
    for dofs in value_dofs(space):
        dofs = dofs[free[dofs]]
        if len(dofs) < FEWEST_VALUES:
            continue
        # Interpolation on an irregular mesh acts like noise, but lies on a smooth surface.
        quartic, sextic = scatter(space.doflocs[:, dofs], nodal[dofs], degrees=(4, 6))
        rounding = 1e3 * EPS * np.abs(nodal).max()
        if sextic <= max(quartic / 2, rounding):
            continue
        noise = _harmful_noise(problem, nodal, dofs)
        # The noise that would explain u(0) must be what the average itself shows.
        if noise / 2 < sextic < 3 * noise:
            warn(f"{subject} is rough from node to node, like noise of about {noise:.1g}. {advice}")
            return


def _harmful_noise(problem: Problem, nodal: Array, dofs: Array) -> float:
    """The noise in the average that would explain the roughness of u(0), or 0."""
    state = _initial_state(problem, nodal, problem.system(None).mean_load())
    mean = neighbour_mean(problem.discretisation.mass, dofs)
    found = _bands(mean, state[dofs, None])
    if found.finest[0] <= HARMFUL_SHARE * found.variation[0] / 20:
        return 0.0
    # Among few values chance matters, so its spread is measured on several draws.
    draws = 40 if len(dofs) < 5000 else 1
    unit_noise = np.random.default_rng(0).standard_normal((len(nodal), draws))
    white = _bands(mean, unit_noise[dofs])
    amplified = _bands(mean, _initial_state(problem, unit_noise[:, 0], 0)[dofs, None])
    noise = float(found.finest[0] / amplified.finest[0])
    is_amplified = amplified.finest[0] > 3 * white.finest.mean()
    is_large = noise * amplified.variation[0] > HARMFUL_SHARE * found.variation[0]
    # A true u(0) may be as rough as white noise. Amplified noise is sharper still.
    usual = white.sharpness.mean(axis=1)
    margin = np.maximum((amplified.sharpness[:, 0] - usual) / 2, 4 * white.sharpness.std(axis=1))
    is_sharp = (found.sharpness[:, 0] > usual + margin).any()
    return noise if is_amplified and is_large and is_sharp else 0.0


def _initial_state(problem: Problem, average: Array, load: Array | float) -> Array:
    """u(0) on the free dofs, to within 30% in each mode."""
    pencil = problem.pencil
    inner = problem.constraints.restrict(average)
    drift = pencil.solve_mass(pencil.stiffness(inner[None]) - load)[0]
    state = np.zeros(len(average), drift.dtype)
    state[problem.constraints.free] = inner + problem.T * drift
    return state


def _bands(mean: Any, values: Array) -> _Bands:
    """The sizes of the detail in each column. `mean` averages each value with its neighbours."""
    unit = float(np.abs(values).max()) or 1.0
    values = (values - values.mean(axis=0)) / unit

    def log_size(band: Array) -> Array:
        """The logarithm of a geometric mean, which no interface or stiff material dominates."""
        return np.log(mean @ np.abs(band) + EPS).mean(axis=0)

    detail = values
    for _ in range(2):
        detail = detail - mean @ detail
    finest = log_size(detail)
    # Two coarser bands are what 4 smoothings leave of the finest detail, and then 8 more.
    sharpness = []
    for smoothings in (4, 8):
        for _ in range(smoothings):
            detail = mean @ detail
        sharpness.append(finest - log_size(detail))
    return _Bands(unit * np.exp(finest), unit * np.abs(values).mean(axis=0), np.array(sharpness))


def value_dofs(V: Space) -> list[Array]:
    """For each component, the dofs that are its values at points."""
    if V.lagrange and V.components == 1:
        return [np.arange(V.size)]
    everything = V.basis.get_dofs(elements=np.arange(V.mesh.nelements))
    names = sorted({name for name in V.element.dofnames if name.partition("^")[0] == "u"})
    placed = np.flatnonzero(np.isfinite(V.doflocs[0]))
    return [np.intersect1d(everything.all(name), placed) for name in names]


def neighbour_mean(mass: Any, dofs: Array) -> Any:
    """The matrix that replaces each of these values by a weighted mean of those around it."""
    weights = abs(sparse.csr_matrix(mass, copy=True))
    if len(dofs) < weights.shape[0]:
        weights = weights[dofs][:, dofs]
    return sparse.diags(1 / (weights @ np.ones(len(dofs)))) @ weights


def scatter(points: Array, values: Array, degrees: tuple[int, ...]) -> Array:
    """The typical standard deviation of values about local polynomials of each degree.

    For noise it is the same for all. It is zero if there are too few points to tell.
    """
    from scipy.spatial import cKDTree

    dim, count = points.shape
    # A monomial is a product of so many factors, each of which is a coordinate or 1.
    powers = [np.array(list(combinations_with_replacement(range(dim + 1), d))) for d in degrees]
    neighbours = 2 * max(map(len, powers))
    if count < 2 * neighbours:
        return np.zeros(len(degrees))
    # The median over a few places is enough.
    centres = points.T[np.linspace(0, count - 1, 31).astype(int)]
    tree = cKDTree(points.T, balanced_tree=False, compact_nodes=False)
    deviations = []
    for near in tree.query(centres, neighbours)[1]:
        x = points[:, near] - points[:, near].mean(axis=1, keepdims=True)
        x = np.vstack([x / (np.abs(x).max() or 1), np.ones(neighbours)])
        local = values[near] - values[near[0]]
        for factors in powers:
            monomials = x[factors.T].prod(axis=0).T
            fitted, _, rank, _ = linalg.lstsq(monomials, local, 1e-10, lapack_driver="gelsy")
            deviations.append(linalg.norm(local - monomials @ fitted) / (neighbours - rank) ** 0.5)
    return np.median(np.reshape(deviations, (-1, len(degrees))), axis=0)
