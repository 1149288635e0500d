"""A point source at an unknown place, fitted together with the other unknowns."""

from dataclasses import dataclass

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._fem.space import Space
from .bayes.estimates import STATE_DIRECTIONS, UncertainReadings
from .bayes.gaussian import triangular
from .bayes.inversion import Fit, Inversion
from .bayes.responses import Input
from .place import PlaceLikelihood, PlaceQuadrature


@dataclass(frozen=True, eq=False)
class PointSourceEstimate:
    """The posterior of the place and the power."""

    place: Array
    place_std: Array
    power: float
    power_std: float
    power_factor: Array  # the row for the power that goes with the factor of the readings
    density: Array  # the dofs of the place's probability density
    ambiguous: bool  # the likely places are far apart, so that their mean is not one of them
    seen: bool  # some reading responds to a source somewhere
    readings: UncertainReadings
    directions: tuple[Input, Array]  # for the deviation of u


class PointSourceSearch:
    """The search for the point source of an inversion, whose `input` has a load at each dof."""

    def __init__(
        self, inversion: Inversion, space: Space, input: Input, free_power: bool, positive: bool
    ) -> None:
        assert inversion.point_sensitivity is not None
        self._inversion = inversion
        self._sensitivity = inversion.point_sensitivity
        self._space = space
        self._input = input
        self._free_power = free_power
        self._positive = positive

    def run(self) -> tuple[PointSourceEstimate, Fit]:
        """Fit the source and the priors of the other causes in turn, until neither moves."""
        inversion = self._inversion
        next_fit = inversion.fit(inversion.data)
        best_readings = np.zeros(len(inversion.data))
        for turn in range(8):
            fit = next_fit
            likelihood = self._likelihood(fit)
            nodes = likelihood.quadrature()
            peak = _peak(nodes)
            previous_readings = best_readings
            best_readings = self._readings(peak, peak.powers)[:, 0]
            _, factor, _ = self._moments(nodes)
            next_fit = inversion.fit(inversion.data - best_readings, self._tangents(factor))
            # The move is in standard deviations, so one below 1 does not matter.
            move = np.linalg.norm(next_fit.whiten((best_readings - previous_readings)[:, None]))
            if turn and move < 1 and abs(next_fit.noise / fit.noise - 1) < 0.05:
                break
        return self._estimate(likelihood, nodes), fit

    def _tangents(self, factor: Array) -> Array:
        """The readings that the place and the power use up, which are as many as they are."""
        number_count = self._space.mesh.dim() + self._free_power
        return np.linalg.svd(factor, full_matrices=False)[0][:, :number_count]

    def _estimate(self, likelihood: PlaceLikelihood, nodes: PlaceQuadrature) -> PointSourceEstimate:
        """Sum up the quadrature."""
        mean, factor, power_factor = self._moments(nodes)
        probabilities = nodes.probabilities
        place = probabilities @ nodes.x
        power = float(probabilities @ nodes.powers)
        peak = _peak(nodes)
        ambiguous = not _is_plausible(likelihood, place, peak.deviances[0])
        if ambiguous:
            place = peak.x[0]
            power = float(peak.powers[0])
        power_variance = probabilities @ ((nodes.powers - power) ** 2 + nodes.power_stds**2)

        # The deviation of u comes from draws of the source, less their mean.
        count = STATE_DIRECTIONS
        drawn = nodes.resampled(count)
        normal = np.random.default_rng(0).standard_normal(count)
        powers = drawn.powers + drawn.power_stds * (normal - normal.mean()) / normal.std()
        centring = (np.eye(count) - 1 / count) / np.sqrt(count)
        draws = self._readings(drawn, powers) @ centring
        drawn_input = Input.of_loads(drawn.probe(self._space), self._input.profiles)
        return PointSourceEstimate(
            place=place,
            place_std=np.sqrt(probabilities @ (nodes.x - place) ** 2),
            power=power,
            power_std=float(np.sqrt(power_variance)),
            power_factor=power_factor,
            density=likelihood.density(nodes),
            ambiguous=ambiguous,
            seen=bool(self._sensitivity.vectors.any()),
            readings=UncertainReadings(mean, factor, draws, self._tangents(factor)),
            directions=(drawn_input, centring * powers),
        )

    def _likelihood(self, fit: Fit) -> PlaceLikelihood:
        """The likelihood of a place, with the other causes of `fit` counted as noise."""
        mixing = self._sensitivity.mixing @ np.eye(len(self._sensitivity.vectors))
        columns = np.column_stack([mixing, self._inversion.data])
        triangle = triangular(fit.whiten(columns)) / fit.widening
        responses = self._sensitivity.vectors.T @ triangle[:, :-1].T
        data = triangle[:, -1]
        return PlaceLikelihood(self._space, responses, data, self._free_power, self._positive)

    def _adjoint_fields_at(self, nodes: PlaceQuadrature) -> Array:
        return nodes.probe(self._space) @ self._sensitivity.vectors.T

    def _readings(self, nodes: PlaceQuadrature, powers: Array) -> Array:
        """The readings of a source at each node, as columns."""
        return self._sensitivity.mixing @ self._adjoint_fields_at(nodes).T * powers

    def _moments(self, nodes: PlaceQuadrature) -> tuple[Array, Array, Array]:
        """The mean of the source's readings, a factor of their covariance, and the power's row."""
        count = 4096
        drawn = nodes.resampled(count)
        values = np.column_stack([self._adjoint_fields_at(drawn), np.ones(count)])
        means = values * drawn.powers[:, None]
        deviations = np.vstack([means - means.mean(axis=0), values * drawn.power_stds[:, None]])
        factor = triangular(deviations / np.sqrt(count)).T
        mixing = self._sensitivity.mixing
        return mixing @ means.mean(axis=0)[:-1], mixing @ factor[:-1], factor[-1]


def _peak(nodes: PlaceQuadrature) -> PlaceQuadrature:
    """The one likeliest node."""
    return nodes[[nodes.deviances.argmin()]]


def _is_plausible(likelihood: PlaceLikelihood, place: Array, least_deviance: float) -> bool:
    """Whether the readings allow a source at `place`."""
    try:
        probe = likelihood.space.probe(list(place[:, None]))[0]
    except InputError:  # The place is in a hole of the mesh.
        return False
    deviance = likelihood.fits(probe @ likelihood.responses).deviances[0]
    # For three coordinates and a power, chance adds a deviance of 13.3 once in a hundred times.
    return bool(deviance < least_deviance + 13.3)
