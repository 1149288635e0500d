"""The difference d between the solutions on a mesh and on its uniform refinement."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.batches import batches
from .._base.checks import Array
from .._fem.basis import mass_order
from .._fem.evaluation import sampling_matrix
from .._fem.space import Space
from .._mesh.quadrature import Points, rule
from .._mesh.subdivision import ChildCells
from .runs import ROUNDING, Run


@dataclass(frozen=True, eq=False)
class Difference:
    """Integrals over each coarse cell, weighted with the capacity, at a few telling times.

    An oscillation is the integral of the square of a function less its mean.
    """

    times: Array
    swing: float  # the largest norm over [0, T] of u less its best constant
    peak: float  # the largest norm of u itself
    masses: Array  # (cells,): the integral of 1
    means: Array  # (cells, components, times): the mean of d
    oscillation: Array  # (cells, times): the oscillation of d
    variation: Array  # (cells, times): the oscillation of the coarse u
    at_corners: Array  # (corners, cells, times): the fine u's oscillation in each corner's child


class _Samples(NamedTuple):
    """Both solutions at the quadrature points in the children of some coarse cells."""

    weights: Array  # (cells, children, points)
    coarse: Array  # (cells, children, points, components, times)
    fine: Array  # like `coarse`


def difference(coarse: Run, fine: Run, halves: ChildCells) -> Difference:
    """Compare two runs, of which `fine` is on the mesh that `halves` makes of the other's."""
    pair = _Pair(coarse, fine, halves)
    reference = fine.space.mesh.refdom
    X, weights = rule(reference, mass_order(fine.space))
    times = fine.times()
    survey = partial(pair.samples, times, X, weights)
    if coarse.space.mesh.nelements > 64:
        # With many cells, one point in each child is enough to choose times and to find ‖u‖.
        centre = reference.p.mean(axis=1, keepdims=True)
        survey = partial(pair.samples, times, centre, weights.sum(keepdims=True))
    several_fields = len(fine.space.fields) > 1
    if several_fields:
        pair.units = _units(list(survey()), fine.space)
    gram, swing, peak = _overview(survey())
    if several_fields:  # Each field has the swing 1, and must meet the tolerance by itself.
        swing = min(swing, 1.0)
    times = times[_telling_times(gram)]
    corners = len(halves.cells)
    parts = [_cell_integrals(samples, corners) for samples in pair.samples(times, X, weights)]
    masses, means, oscillation, variation, at_corners = map(
        np.concatenate, zip(*parts, strict=True)
    )
    return Difference(
        times, swing, peak, masses, means, oscillation, variation, at_corners.swapaxes(0, 1)
    )


def _units(survey: list[_Samples], space: Space) -> Array:
    """For each component, the swing of its field, or the size of a field that is constant."""
    sizes = np.zeros((2, space.components))
    for field in space.fields:
        own = list(field.components)
        batches = (_Samples(s.weights, s.coarse[..., own, :], s.fine[..., own, :]) for s in survey)
        sizes[:, own] = np.array(_overview(batches)[1:])[:, None]
    swings, peaks = sizes
    units = np.where(swings > ROUNDING * peaks, swings, peaks)
    # A field that is zero but for rounding must not be magnified until it counts.
    return np.maximum(units, ROUNDING * peaks.max() or 1.0)


def _cell_integrals(samples: _Samples, corners: int) -> tuple[Array, Array, Array, Array, Array]:
    """The last five fields of a `Difference` for these cells, with the cells on the first axis."""
    cells = len(samples.weights)
    weights = samples.weights.reshape(cells, -1)
    shape = (*weights.shape, *samples.fine.shape[3:])
    means, oscillation = _moments(weights, (samples.fine - samples.coarse).reshape(shape))
    _, variation = _moments(weights, samples.coarse.reshape(shape))
    _, in_children = _moments(samples.weights, samples.fine)
    return weights.sum(axis=1), means, oscillation, variation, in_children[:, :corners]


class _Pair:
    """Both solutions at the same points."""

    def __init__(self, coarse: Run, fine: Run, halves: ChildCells) -> None:
        self._coarse = coarse
        self._fine = fine
        self.units = np.ones(fine.space.components)  # in which each component is measured
        coarse_mesh = coarse.space.mesh
        fine_cells = fine.space.mesh.t
        # Each row lists the children of a coarse cell, those at its corners first.
        self._children = np.argsort(halves.parents, kind="stable").reshape(
            coarse_mesh.nelements, -1
        )

        # The user's `run` may have reordered the vertices within the cells of either mesh.
        fine_order = (fine_cells[:, None] == halves.cells).argmax(axis=1)
        corners_in_parents = _barycentric(halves.permuted(fine_order).X)
        # Old vertices are numbered first, so a corner's child has that corner as its least vertex.
        corner_children = self._children[:, : len(fine_cells)].T
        given_corners = halves.cells[:, corner_children].min(axis=0)
        coarse_order = (coarse_mesh.t[1:, None] == given_corners).argmax(axis=1)
        # (dim, corners, children): each child's corners, in its parent's reference coordinates.
        self._corners = np.take_along_axis(
            corners_in_parents, coarse_order[:, None, halves.parents], axis=0
        )

    def samples(self, times: Array, X: Array, weights: Array) -> Iterator[_Samples]:
        """The solutions at the points `X` of a rule in every child, a batch of cells at a time."""
        space = self._fine.space
        coarse = _Snapshots(self._coarse, times, self.units)
        fine = _Snapshots(self._fine, times, self.units)
        points_per_parent = self._children.shape[1] * len(weights)
        for batch in batches(len(self._children), 2**15 // points_per_parent):
            shape = (*self._children[batch].shape, len(weights))
            children = self._children[batch].ravel()
            points = Points(space.mesh, children, X, weights)
            points = replace(points, axisymmetric=space.axisymmetric)
            parents = np.repeat(np.arange(batch.start, batch.stop), points_per_parent)
            in_parents = self._corners[..., children].swapaxes(1, 2) @ _barycentric(X)
            yield _Samples(
                weights=(points.dx * self._fine.capacity(points)).reshape(shape),
                coarse=coarse.at(parents, in_parents.reshape(len(X), -1), shape),
                fine=fine.at(np.repeat(children, len(weights)), np.tile(X, len(children)), shape),
            )


class _Snapshots:
    """A run's solution at some times, as the product of two matrices that is cheapest to sample."""

    def __init__(self, run: Run, times: Array, units: Array) -> None:
        factors = run.factors(times)
        vectors = run.vectors
        if len(times) <= len(vectors):
            vectors = factors @ vectors
            factors = np.eye(len(times))
        self._dofs = run.space.dofs
        self._columns = np.ascontiguousarray(vectors.T)
        self._factors = factors.T
        self._units = units[:, None]

    def at(self, cells: Array, X: Array, shape: tuple[int, ...]) -> Array:
        """The values at one reference point in each of `cells`: (*shape, components, times)."""
        values = sampling_matrix(self._dofs, cells, X) @ self._columns @ self._factors
        by_component = values.reshape(-1, *shape, values.shape[-1])
        return np.moveaxis(by_component, 0, len(shape)) / self._units


def _barycentric(X: Array) -> Array:
    """Reference coordinates in a simplex, with the weight of its first corner put before them."""
    return np.concatenate([1 - X.sum(axis=0, keepdims=True), X])


def _moments(weights: Array, values: Array) -> tuple[Array, Array]:
    """The mean and the oscillation over the last axis of `weights`.

    `values` has two more axes, of components and times. The oscillation sums over the components.
    """
    rows = weights[..., None, :]
    flat = values.reshape(*weights.shape, -1)
    means = rows @ flat / rows.sum(axis=-1, keepdims=True)
    squares = rows @ np.abs(flat - means) ** 2
    shape = (*weights.shape[:-1], *values.shape[-2:])
    return means.reshape(shape), squares.reshape(shape).sum(axis=-2)


def _overview(survey: Iterator[_Samples]) -> tuple[Array, float, float]:
    """The Gram matrix of d at all times, and the swing and the peak of u."""
    gram = np.zeros(())
    parts = []
    for weights, coarse, fine in survey:
        weighted = np.sqrt(weights)[..., None, None] * (fine - coarse)
        columns = weighted.reshape(-1, fine.shape[-1])
        gram = gram + columns.conj().T @ columns
        mean, oscillation = _moments(weights.ravel(), fine.reshape(-1, *fine.shape[3:]))
        parts.append((weights.sum(), mean, oscillation))
    masses, means, oscillations = map(np.array, zip(*parts, strict=True))
    mean, between_batches = _moments(masses, means)
    oscillation = between_batches + oscillations.sum(axis=0)

    def largest_norm(level: Array | float) -> float:
        """The largest norm of u − level over the times."""
        squares = oscillation + masses.sum() * (np.abs(mean - level) ** 2).sum(axis=0)
        return float(np.sqrt(squares.max()))

    # The best constant is sought between the lowest and the highest mean of each component.
    components = np.arange(len(mean))
    low = mean[components, mean.real.argmin(axis=1)]
    high = mean[components, mean.real.argmax(axis=1)]
    levels = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 17)[:, None, None]
    peak = largest_norm(0.0)
    return gram, min(peak, *map(largest_norm, levels)), peak


def _telling_times(gram: Array) -> list[int]:
    """Up to 24 times whose d gives that of any other time, to a tenth of the largest norm.

    They are the pivots of Cholesky's method: the largest d, the largest remainder, and so on.
    """
    chosen: list[int] = []
    negligible = 0.1**2 * gram.diagonal().real.max()
    while len(chosen) < 24:
        pivot = int(gram.diagonal().real.argmax())
        if gram[pivot, pivot].real <= negligible:
            break
        chosen.append(pivot)
        gram = gram - np.outer(gram[:, pivot], gram[pivot] / gram[pivot, pivot])
    return chosen or [0]
