"""The density of the place of a point source, with no search.

The adjoint fields give the readings for every place at once, and the power integrates out. What is
left is a quadrature over the mesh, refined where the density changes within a cell.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from skfem.refdom import RefTet, RefTri, RefWedge

from .._base.checks import Array
from .._fem.evaluation import sampling_matrix
from .._fem.space import Space
from .._mesh.mapping import Geometry, determinant

# Tuned (tests/inverse/test_infer.py). A box is halved while the readings change across it by more
# than this many standard deviations, unless its deviance must exceed the least by this much.
RESOLVED = 0.5
NEGLIGIBLE = 30.0
MOST_LEVELS, MOST_BOXES = 30, 20_000
VALUES_AT_ONCE = 1 << 21
# The power may be this many times what a place of mean sensitivity needs. That is no bound in
# practice, but keeps places that no sensor sees from explaining everything.
POWER_RANGE = 100.0
# The nodal values of a density stand if they integrate to 1 within this.
NODAL_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class PlaceQuadrature:
    """Points of a quadrature over the mesh, with what the readings say at each."""

    cells: Array
    X: Array  # (points, dim), in the reference cell
    x: Array
    volumes: Array
    deviances: Array  # −2 log density, but for a constant
    powers: Array  # the mean, if the source is there
    power_stds: Array

    def __getitem__(self, chosen: Any) -> PlaceQuadrature:
        return PlaceQuadrature(*(getattr(self, own.name)[chosen] for own in fields(self)))

    @classmethod
    def joined(cls, parts: list[PlaceQuadrature]) -> PlaceQuadrature:
        return cls(*(np.concatenate([getattr(p, own.name) for p in parts]) for own in fields(cls)))

    @property
    def masses(self) -> Array:
        masses = self.volumes * np.exp((self.deviances.min() - self.deviances) / 2)
        return np.asarray(masses / masses.sum())

    def probe(self, space: Space) -> Any:
        """The sparse matrix from dofs to values here. Its rows are the loads of unit sources."""
        return sampling_matrix(space.dofs, self.cells, self.X.T)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """data = power · responses(x) + standard normal noise."""

    space: Space
    responses: Array  # (dofs, readings)
    data: Array
    free_power: bool  # otherwise it is 1
    positive: bool

    def at(self, responses: Array) -> tuple[Array, Array, Array, Array]:
        """For rows of responses: the deviance, the power with its deviation, and the best fit."""
        squares = np.einsum("ij,ij->i", responses, responses)
        if not self.free_power:
            deviances = ((responses - self.data) ** 2).sum(axis=1)
            return deviances, np.ones(len(squares)), np.zeros(len(squares)), responses
        precisions = squares + self._power_precision
        powers, stds = responses @ self.data / precisions, precisions**-0.5
        fits = powers[:, None] * responses
        deviances = ((fits - self.data) ** 2).sum(axis=1) + self._power_precision * powers**2
        deviances += np.log(precisions / self._power_precision)
        if self.positive:
            from scipy.special import erfcx, log_ndtr

            ratios = powers / stds
            deviances -= 2 * log_ndtr(ratios)
            mills = np.sqrt(2 / np.pi) / erfcx(-ratios / np.sqrt(2))
            powers = (powers + stds * mills).clip(0)
            stds = stds * np.sqrt((1 - mills * (mills + ratios)).clip(0))
            fits = fits * (ratios > 0)[:, None]
        return deviances, powers, stds, fits

    @cached_property
    def _power_precision(self) -> float:
        typical = float(np.vdot(self.responses, self.responses)) / len(self.responses) or 1.0
        return typical / POWER_RANGE**2 / max(float(self.data @ self.data), 1.0)

    def quadrature(self) -> PlaceQuadrature:
        """Gauss points in boxes that subdivide the unit cube, which is mapped to each cell."""
        dim, cells = self.space.mesh.dim(), np.arange(self.space.mesh.nelements)
        corners = np.array(list(product([0.0, 1.0], repeat=dim)))
        lows, done, least = np.zeros((len(cells), dim)), [], np.inf
        for level in range(MOST_LEVELS + 1):
            width = 0.5**level
            count = 1 + len(cells) * len(corners) * len(self.data) // VALUES_AT_ONCE
            parts = [
                self._boxes(cells[part], lows[part], corners, width)
                for part in np.array_split(np.arange(len(cells)), min(count, len(cells)))
            ]
            nodes = PlaceQuadrature.joined([part[0] for part in parts])
            spreads, bounds = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
            least = min(least, nodes.deviances.min())
            coarse = (spreads > RESOLVED) & (bounds < least + NEGLIGIBLE) & (level < MOST_LEVELS)
            coarse[np.flatnonzero(coarse)[np.argsort(bounds[coarse])[MOST_BOXES:]]] = False
            done.append(nodes[np.repeat(~coarse, len(corners))])
            if not coarse.any():
                break
            cells = np.repeat(cells[coarse], len(corners))
            lows = (lows[coarse, None] + corners * width / 2).reshape(-1, dim)
        nodes = PlaceQuadrature.joined(done)
        return nodes[nodes.deviances < nodes.deviances.min() + 2 * NEGLIGIBLE]

    def _boxes(
        self, cells: Array, lows: Array, corners: Array, width: float
    ) -> tuple[PlaceQuadrature, Array, Array]:
        """Their nodes, how much the best fit changes in each, and a bound on its deviance."""
        count, dim = corners.shape
        gauss = 0.5 + (corners - 0.5) / np.sqrt(3)
        X, volumes = _collapsed(
            self.space.mesh.refdom, (lows[:, None] + width * gauss).reshape(-1, dim)
        )
        cells, geometry = np.repeat(cells, count), Geometry(self.space.mesh)
        vertices = geometry.nodes(cells)
        offsets, jacobians = geometry.linearised(vertices, X.T)
        x = (vertices[:, 0] + offsets).T
        volumes = volumes * np.abs(determinant(jacobians)) * width**dim / count
        volumes = volumes * 2 * np.pi * x[:, 0] if self.space.axisymmetric else volumes
        responses = sampling_matrix(self.space.dofs, cells, X.T) @ self.responses
        deviances, powers, stds, fits = self.at(responses)
        fits = fits.reshape(-1, count, fits.shape[1])
        spreads = np.linalg.norm(fits - fits.mean(axis=1, keepdims=True), axis=2).max(axis=1)
        misfits = np.linalg.norm(fits - self.data, axis=2).min(axis=1)
        gains = misfits**2 - (misfits - 2 * spreads).clip(0) ** 2
        bounds = deviances.reshape(-1, count).min(axis=1) - gains
        return PlaceQuadrature(cells, X, x, volumes, deviances, powers, stds), spreads, bounds

    def density(self, nodes: PlaceQuadrature, mass: Any) -> Array:
        """Its dofs. If it is narrower than the cells, it is spread over those around it."""
        integrals, least = mass @ np.ones(self.space.size), nodes.deviances.min()
        total = nodes.volumes @ np.exp((least - nodes.deviances) / 2)
        density = np.exp(np.minimum(least - self.at(self.responses)[0], NEGLIGIBLE) / 2) / total
        if abs(integrals @ density - 1) > NODAL_ERROR:
            shares = nodes.probe(self.space)
            shares = shares if self.space.degree == 1 else shares.power(2)
            shares = shares.T @ (nodes.masses / (shares @ np.ones(self.space.size)))
            density = shares / mass.diagonal()
        return np.asarray(density / (integrals @ density))


def _collapsed(refdom: Any, cube: Array) -> tuple[Array, Array]:
    """Points of the unit cube in the reference cell, by Duffy's map, with its Jacobian."""
    count = {RefTri: 2, RefWedge: 2, RefTet: 3}.get(refdom, 1)
    shrinking = np.cumprod(1 - cube[:, : count - 1], axis=1)
    X = cube.copy()
    X[:, 1:count] *= shrinking
    return X, shrinking.prod(axis=1)
