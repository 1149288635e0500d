"""The difference d between the solutions on a mesh and on its uniform refinement."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.checks import Array
from .._fem.basis import mass_order
from .._fem.evaluation import sampling_matrix
from .._mesh.quadrature import Points, rule
from .._mesh.subdivision import ChildCells
from .runs import Run

# Times are examined until d at any other differs from a combination of theirs by this share of
# its largest norm. All four are tuned (benchmarks/adaptivity.py).
_UNEXAMINED = 0.1
_MOST_TIMES = 24
_FEW_CELLS = 64  # with more, one point in each child is enough to choose times and to find ‖u‖
_POINTS_AT_ONCE = 1 << 15


@dataclass(frozen=True, eq=False)
class Difference:
    """Integrals over each coarse cell, weighted with the capacity, at a few telling times.

    An oscillation is the integral of the square of a function less its mean.
    """

    times: Array
    swing: float  # the largest norm over [0, T] of u less its best constant
    peak: float  # the same of u itself
    masses: Array  # (cells,): of 1
    means: Array  # (cells, components, times): the mean of d
    oscillation: Array  # (cells, times): of d
    variation: Array  # (cells, times): the oscillation of the coarse u
    at_corners: Array  # (corners, cells, times): that of the fine u, in the child at each corner


def difference(coarse: Run, fine: Run, halves: ChildCells) -> Difference:
    pair = _Pair(coarse, fine, halves)
    quadrature = rule(fine.space.mesh.refdom, mass_order(fine.space))
    centre = fine.space.mesh.refdom.p.mean(axis=1, keepdims=True), quadrature[1].sum(keepdims=True)
    times = fine.times()
    few = coarse.space.mesh.nelements <= _FEW_CELLS
    gram, swing, peak = _overview(pair.samples(times, *(quadrature if few else centre)))
    times = times[_telling(gram)]
    parts = []
    for weights, u_coarse, u_fine in pair.samples(times, *quadrature):
        cells = len(u_fine)
        whole = weights.reshape(cells, -1)
        d, u = (v.reshape(cells, -1, *v.shape[3:]) for v in (u_fine - u_coarse, u_coarse))
        at_corners = _moments(weights, u_fine)[1][:, : len(halves.cells)]
        parts.append((whole.sum(axis=1), *_moments(whole, d), _moments(whole, u)[1], at_corners))
    masses, means, oscillation, variation, at_corners = map(
        np.concatenate, zip(*parts, strict=True)
    )
    return Difference(
        times, swing, peak, masses, means, oscillation, variation, at_corners.swapaxes(0, 1)
    )


class _Pair:
    """Both solutions at the same points. `run` may have reordered the vertices of a cell."""

    def __init__(self, coarse: Run, fine: Run, halves: ChildCells) -> None:
        self._coarse, self._fine = coarse, fine
        mesh, cells = coarse.space.mesh, fine.space.mesh.t
        # For each coarse cell its children, of which `halved` lists those at its corners first.
        self._children = np.argsort(halves.parents, kind="stable").reshape(mesh.nelements, -1)
        X = halves.permuted((cells[:, None] == halves.cells).argmax(axis=1)).X
        corners = halves.cells[:, self._children[:, : len(cells)].T].min(axis=0)
        order = (mesh.t[1:, None] == corners).argmax(axis=1)[:, None, halves.parents]
        self._X = np.take_along_axis(np.concatenate([1 - X.sum(axis=0)[None], X]), order, axis=0)

    def samples(
        self, times: Array, X: Array, weights: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Weights `(n, children, q)`, and values with two more axes, of components and times."""
        space, runs = self._fine.space, (self._coarse, self._fine)
        terms = []
        for run in runs:
            factors, vectors = run.factors(times), run.vectors
            if len(times) <= len(vectors):
                factors, vectors = np.eye(len(times)), factors @ vectors
            terms.append((np.ascontiguousarray(vectors.T), factors.T))
        shares = np.vstack([1 - X.sum(axis=0), X])
        step = max(_POINTS_AT_ONCE // (self._children.shape[1] * len(weights)), 1)
        for start in range(0, len(self._children), step):
            children = self._children[start : start + step]
            shape, cells = (*children.shape, len(weights)), children.ravel()
            points = replace(Points(space.mesh, cells, X, weights), axisymmetric=space.axisymmetric)
            sites = [
                (
                    np.repeat(start + np.arange(len(children)), shape[1] * shape[2]),
                    (self._X[..., cells].swapaxes(1, 2) @ shares).reshape(len(X), -1),
                ),
                (np.repeat(cells, len(weights)), np.tile(X, len(cells))),
            ]
            coarse, fine = (
                np.moveaxis(
                    (sampling_matrix(run.space.dofs, *site) @ vectors @ factors).reshape(
                        -1, *shape, len(times)
                    ),
                    0,
                    3,
                )
                for run, site, (vectors, factors) in zip(runs, sites, terms, strict=True)
            )
            yield (points.dx * self._fine.capacity(points)).reshape(shape), coarse, fine


def _moments(weights: Array, values: Array) -> tuple[Array, Array]:
    """The mean and the oscillation over the last axis of `weights`, summed over components."""
    rows = weights[..., None, :]
    flat = values.reshape(*weights.shape, -1)
    means = rows @ flat / rows.sum(axis=-1, keepdims=True)
    shape = *weights.shape[:-1], *values.shape[-2:]
    squares = rows @ np.abs(flat - means) ** 2
    return means.reshape(shape), squares.reshape(shape).sum(axis=-2)


def _overview(samples: Iterator[tuple[Array, Array, Array]]) -> tuple[Array, float, float]:
    """The Gram matrix of d at all times, and the swing and the peak of u."""
    gram, parts = np.zeros(()), []
    for weights, coarse, fine in samples:
        d = (np.sqrt(weights)[..., None, None] * (fine - coarse)).reshape(-1, fine.shape[-1])
        gram = gram + d.conj().T @ d
        parts.append((weights.sum(), *_moments(weights.ravel(), fine.reshape(-1, *fine.shape[3:]))))
    masses, means, oscillations = map(np.array, zip(*parts, strict=True))
    mean, between = _moments(masses, means)
    oscillation = between + oscillations.sum(axis=0)

    def largest_norm(level: Array | float) -> float:
        squares = oscillation + masses.sum() * (np.abs(mean - level) ** 2).sum(axis=0)
        return float(np.sqrt(squares.max()))

    rows = np.arange(len(mean))
    low, high = mean[rows, mean.real.argmin(axis=1)], mean[rows, mean.real.argmax(axis=1)]
    levels = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 17)[:, None, None]
    return gram, min(map(largest_norm, [0.0, *levels])), largest_norm(0.0)


def _telling(gram: Array) -> list[int]:
    """The pivots of Cholesky's factorization: the largest d, the largest remainder, and so on."""
    chosen: list[int] = []
    enough = _UNEXAMINED**2 * gram.diagonal().real.max()
    while len(chosen) < _MOST_TIMES:
        pivot = int(gram.diagonal().real.argmax())
        if gram[pivot, pivot].real <= enough:
            break
        chosen.append(pivot)
        gram = gram - np.outer(gram[:, pivot], gram[pivot] / gram[pivot, pivot])
    return chosen or [0]
