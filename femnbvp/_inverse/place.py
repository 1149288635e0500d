"""The probability density of the place of a point source, found with no search.

The adjoint fields give the readings for every place at once, and the power integrates out. What is
left is a quadrature over the mesh, refined where the density changes within a cell.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from skfem.refdom import RefTet, RefTri, RefWedge

from .._base.batches import batches
from .._base.checks import Array
from .._fem.assembly import mass_matrix
from .._fem.evaluation import sampling_matrix
from .._fem.space import Space
from .._mesh.mapping import Geometry, determinant
from .bayes.readings import VALUES_AT_ONCE

# This much deviance above the least leaves a density of exp(−15), or 3e-7, of the peak.
NEGLIGIBLE_DEVIANCE = 30.0


@dataclass(frozen=True, eq=False)
class PlaceQuadrature:
    """The nodes of a quadrature over the mesh, with what the readings say of a source at each."""

    cells: Array
    X: Array  # (nodes, dim), in the reference cell
    x: Array  # (nodes, dim)
    volumes: Array
    deviances: Array  # −2 log density, but for a constant
    powers: Array  # the mean power, if the source is there
    power_stds: Array

    def __getitem__(self, chosen: Any) -> PlaceQuadrature:
        return PlaceQuadrature(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list[PlaceQuadrature]) -> PlaceQuadrature:
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def probabilities(self) -> Array:
        """The probability of each node."""
        masses = self.volumes * np.exp((self.deviances.min() - self.deviances) / 2)
        return masses / masses.sum()

    def resampled(self, count: int) -> PlaceQuadrature:
        """So many equally likely nodes, by systematic resampling."""
        order = np.argsort(self.x[:, 0])
        quantiles = (np.arange(count) + 0.5) / count
        return self[order[np.searchsorted(self.probabilities[order].cumsum(), quantiles)]]

    def probe(self, space: Space) -> Any:
        """The sparse matrix from dofs to values here. Its rows are the loads of unit sources."""
        return sampling_matrix(space.dofs, self.cells, self.X.T)


class SourceFits(NamedTuple):
    """The fit of a source at each of some places."""

    deviances: Array
    powers: Array
    power_stds: Array
    readings: Array  # (places, readings), for the likeliest power


class _Boxes(NamedTuple):
    """Boxes of one size in the cells, each with one Gauss node for each of its corners."""

    nodes: PlaceQuadrature
    variations: Array  # how far the fitted readings vary in each box, in standard deviations
    least_deviances: Array  # an estimate from below for each box


@dataclass(frozen=True, eq=False)
class PlaceLikelihood:
    """The model data = power · responses(x) + standard normal noise, for a source at x."""

    space: Space
    responses: Array  # (dofs, readings)
    data: Array
    free_power: bool  # otherwise the power is 1
    positive: bool

    def fits(self, responses: Array) -> SourceFits:
        """Fit the power for each row of responses, and integrate it out of the deviance."""
        if not self.free_power:
            deviances = ((responses - self.data) ** 2).sum(axis=1)
            return SourceFits(deviances, np.ones_like(deviances), 0 * deviances, responses)
        precisions = np.einsum("ij,ij->i", responses, responses) + self._prior_precision
        powers = responses @ self.data / precisions
        stds = precisions**-0.5
        readings = powers[:, None] * responses
        deviances = ((readings - self.data) ** 2).sum(axis=1) + self._prior_precision * powers**2
        deviances += np.log(precisions / self._prior_precision)
        if self.positive:
            from scipy.special import erfcx, log_ndtr

            # These are the mass, the mean and the deviation of a normal density cut off at zero.
            scores = powers / stds
            deviances -= 2 * log_ndtr(scores)
            inverse_mills = np.sqrt(2 / np.pi) / erfcx(-scores / np.sqrt(2))
            powers = (powers + stds * inverse_mills).clip(0)
            stds = stds * np.sqrt((1 - inverse_mills * (inverse_mills + scores)).clip(0))
            readings = readings * (scores > 0)[:, None]
        return SourceFits(deviances, powers, stds, readings)

    @cached_property
    def _prior_precision(self) -> float:
        """Let the power be 100 times what a place of mean sensitivity needs to explain the data.

        That is no bound in practice, but keeps places that no sensor sees from explaining anything.
        """
        mean_square = float(np.vdot(self.responses, self.responses)) / len(self.responses) or 1.0
        return mean_square / 100**2 / max(float(self.data @ self.data), 1.0)

    def quadrature(self) -> PlaceQuadrature:
        """Gauss nodes in boxes that subdivide the unit cube, which is mapped to each cell.

        A box that is not negligible is halved while the fitted readings vary in it by more than
        half a standard deviation. To bound the work, each of 30 levels halves at most 20,000 boxes.
        """
        dim = self.space.mesh.dim()
        corners = np.array(list(product([0.0, 1.0], repeat=dim)))
        cells = np.arange(self.space.mesh.nelements)
        origins = np.zeros((len(cells), dim))
        finished = []
        least = np.inf
        last_level = 30
        for level in range(last_level + 1):
            width = 0.5**level
            boxes = self._boxes(cells, origins, corners, width)
            least = min(least, boxes.nodes.deviances.min())
            matters = boxes.least_deviances < least + NEGLIGIBLE_DEVIANCE
            halved = (boxes.variations > 0.5) & matters & (level < last_level)
            likeliest_first = np.flatnonzero(halved)[np.argsort(boxes.least_deviances[halved])]
            halved[likeliest_first[20_000:]] = False
            finished.append(boxes.nodes[np.repeat(~halved, len(corners))])
            if not halved.any():
                break
            cells = np.repeat(cells[halved], len(corners))
            origins = (origins[halved, None] + corners * width / 2).reshape(-1, dim)
        nodes = PlaceQuadrature.joined(finished)
        return nodes[nodes.deviances < nodes.deviances.min() + 2 * NEGLIGIBLE_DEVIANCE]

    def _boxes(self, cells: Array, origins: Array, corners: Array, width: float) -> _Boxes:
        """Evaluate the boxes with these lowest corners, a batch at a time."""
        batch_size = VALUES_AT_ONCE // (len(corners) * len(self.data))
        parts = [
            self._batch_of_boxes(cells[batch], origins[batch], corners, width)
            for batch in batches(len(cells), batch_size)
        ]
        return _Boxes(
            PlaceQuadrature.joined([part.nodes for part in parts]),
            np.concatenate([part.variations for part in parts]),
            np.concatenate([part.least_deviances for part in parts]),
        )

    def _batch_of_boxes(self, cells: Array, origins: Array, corners: Array, width: float) -> _Boxes:
        per_box, dim = corners.shape
        gauss_nodes = 0.5 + (corners - 0.5) / np.sqrt(3)
        in_cube = (origins[:, None] + width * gauss_nodes).reshape(-1, dim)
        X, duffy_jacobians = _duffy_map(self.space.mesh.refdom, in_cube)
        cells = np.repeat(cells, per_box)
        geometry = Geometry(self.space.mesh)
        vertices = geometry.nodes(cells)
        offsets, jacobians = geometry.linearised(vertices, X.T)
        x = (vertices[:, 0] + offsets).T
        volumes = duffy_jacobians * np.abs(determinant(jacobians)) * width**dim / per_box
        if self.space.axisymmetric:
            volumes = volumes * 2 * np.pi * x[:, 0]

        fits = self.fits(sampling_matrix(self.space.dofs, cells, X.T) @ self.responses)
        nodes = PlaceQuadrature(cells, X, x, volumes, fits.deviances, fits.powers, fits.power_stds)
        readings = fits.readings.reshape(-1, per_box, len(self.data))
        centred = readings - readings.mean(axis=1, keepdims=True)
        variations = np.linalg.norm(centred, axis=2).max(axis=1)
        # Between the nodes, the misfit may be less than at the best one by twice the variation.
        misfits = np.linalg.norm(readings - self.data, axis=2).min(axis=1)
        possible_gains = misfits**2 - (misfits - 2 * variations).clip(0) ** 2
        least_deviances = fits.deviances.reshape(-1, per_box).min(axis=1) - possible_gains
        return _Boxes(nodes, variations, least_deviances)

    def density(self, nodes: PlaceQuadrature) -> Array:
        """The dofs of the density. One narrower than the cells is spread over those around it."""
        mass = mass_matrix(self.space)
        ones = np.ones(self.space.size)
        integrals = mass @ ones
        least = nodes.deviances.min()
        total = nodes.volumes @ np.exp((least - nodes.deviances) / 2)
        gains = np.minimum(least - self.fits(self.responses).deviances, NEGLIGIBLE_DEVIANCE)
        density = np.exp(gains / 2) / total
        # The values at the dofs resolve the density if they integrate to nearly 1.
        if abs(integrals @ density - 1) > 0.02:
            weights = nodes.probe(self.space)
            if self.space.degree > 1:
                # Basis functions of a higher degree are negative in places, but their squares not.
                weights = weights.power(2)
            density = weights.T @ (nodes.probabilities / (weights @ ones)) / mass.diagonal()
        return density / (integrals @ density)


def _duffy_map(refdom: Any, in_cube: Array) -> tuple[Array, Array]:
    """Map points of the unit cube to the reference cell, and give the Jacobian at each."""
    simplex_axes = {RefTri: 2, RefWedge: 2, RefTet: 3}.get(refdom, 1)
    shrinking = np.cumprod(1 - in_cube[:, : simplex_axes - 1], axis=1)
    X = in_cube.copy()
    X[:, 1:simplex_axes] *= shrinking
    return X, shrinking.prod(axis=1)
