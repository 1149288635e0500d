"""A point source at an unknown place, together with the other unknowns."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.checks import Array
from .._base.errors import InputError
from .._fem.space import Space
from .._time.piecewise import PiecewisePolynomial
from .bayes.estimates import LEADING, MIXTURES, Uncertain
from .bayes.gaussian import triangular
from .bayes.inversion import Fit, Inversion
from .bayes.responses import Input, SensitivityMatrix
from .bayes.smoothness import plain_matrices
from .place import Likelihood, PlaceQuadrature

# Tuned (tests/inverse/test_infer.py): the place and the priors are fitted in turn, until the best
# fit moves by less than this many standard deviations and the noise by less than this part.
MOST_TURNS = 8
SETTLED_FIT, SETTLED_NOISE = 1.0, 0.05
MOMENT_POINTS = 4096
# Derived: for four unknowns, chance raises the deviance by this much once in a hundred times.
PLAUSIBLE = 13.3


@dataclass(frozen=True, eq=False)
class PointSourceEstimate:
    place: Array
    place_std: Array
    power: float
    power_std: float
    density: Array  # its dofs
    split: bool  # the likely places are apart, so that their mean is not one of them
    seen: bool  # by any reading, wherever it is
    readings: Uncertain
    directions: tuple[Input, Array]


def leak_input(space: Space, profile: PiecewisePolynomial) -> Input:
    """A source at each dof, so that the rows are functions of the place."""
    nothing = sparse.csr_matrix((space.size, space.size))
    return Input(sparse.identity(space.size, format="csr"), nothing, nothing, profile)


def locate(
    inversion: Inversion, space: Space, input: Input, free_power: bool, positive: bool
) -> tuple[PointSourceEstimate, Fit]:
    (rows,), fit = inversion.others, inversion.fit(inversion.data)
    best = np.zeros(len(inversion.data))
    for turn in range(MOST_TURNS):
        likelihood = _likelihood(space, rows, fit, inversion.data, free_power, positive)
        nodes = likelihood.quadrature()
        mode = nodes[[nodes.deviances.argmin()]]
        before, best = best, _readings(space, rows, mode, mode.powers)[:, 0]
        mean, factor = _moments(space, rows, nodes)
        # The place and the power take up as many readings as they are numbers.
        tangents = np.linalg.svd(factor, full_matrices=False)[0][:, : len(mode.x.T) + free_power]
        earlier, refit = fit, inversion.fit(inversion.data - best, tangents)
        moved = np.linalg.norm(refit.whiten((best - before)[:, None]))
        if turn and moved < SETTLED_FIT and abs(refit.noise / earlier.noise - 1) < SETTLED_NOISE:
            break
        fit = refit if turn < MOST_TURNS - 1 else fit

    masses = nodes.masses
    place, power = masses @ nodes.x, float(masses @ nodes.powers)
    if split := not _is_plausible(likelihood, place, mode):
        place, power = mode.x[0], float(mode.powers[0])
    drawn = _resampled(nodes, LEADING + MIXTURES)
    count = len(drawn.cells)
    normal = np.random.default_rng(0).standard_normal(count)
    powers = drawn.powers + drawn.power_stds * (normal - normal.mean()) / normal.std()
    centred = (np.eye(count) - 1 / count) / np.sqrt(count)
    nothing = sparse.csr_matrix((count, space.size))
    leak = PointSourceEstimate(
        place,
        np.sqrt(masses @ (nodes.x - place) ** 2),
        power,
        float(np.sqrt(masses @ ((nodes.powers - power) ** 2 + nodes.power_stds**2))),
        likelihood.density(nodes, plain_matrices(space, gradient=False)[0]),
        split,
        bool(rows.vectors.any()),
        Uncertain(mean, factor, _readings(space, rows, drawn, powers) @ centred),
        (Input(drawn.probe(space), nothing, nothing, input.profiles), centred * powers),
    )
    return leak, fit


def _likelihood(
    space: Space, rows: SensitivityMatrix, fit: Fit, data: Array, free_power: bool, positive: bool
) -> Likelihood:
    whitened = fit.whiten(np.column_stack([rows.mixing.toarray(), data]))
    triangle = triangular(whitened)
    return Likelihood(
        space, rows.vectors.T @ triangle[:, :-1].T, triangle[:, -1], free_power, positive
    )


def _readings(
    space: Space, rows: SensitivityMatrix, nodes: PlaceQuadrature, powers: Array
) -> Array:
    """One column for a source at each node."""
    return np.asarray(rows.mixing @ (nodes.probe(space) @ rows.vectors.T).T * powers)


def _moments(space: Space, rows: SensitivityMatrix, nodes: PlaceQuadrature) -> tuple[Array, Array]:
    """The mean of the source's readings, and a factor of their covariance."""
    drawn = _resampled(nodes, MOMENT_POINTS)
    values = drawn.probe(space) @ rows.vectors.T
    means = values * drawn.powers[:, None]
    deviations = np.vstack([means - means.mean(axis=0), values * drawn.power_stds[:, None]])
    factor = triangular(deviations / np.sqrt(MOMENT_POINTS)).T
    return rows.mixing @ means.mean(axis=0), rows.mixing @ factor


def _resampled(nodes: PlaceQuadrature, count: int) -> PlaceQuadrature:
    """Equally likely nodes, by systematic resampling."""
    order = np.argsort(nodes.x[:, 0])
    return nodes[
        order[np.searchsorted(nodes.masses[order].cumsum(), (np.arange(count) + 0.5) / count)]
    ]


def _is_plausible(likelihood: Likelihood, place: Array, mode: PlaceQuadrature) -> bool:
    try:
        probe = likelihood.space.probe(list(place[:, None]))[0]
    except InputError:  # it is in a hole of the mesh
        return False
    return bool(likelihood.at(probe @ likelihood.responses)[0][0] < mode.deviances[0] + PLAUSIBLE)
