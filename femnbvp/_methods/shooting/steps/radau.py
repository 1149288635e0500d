"""The Radau IIA collocation methods, for the conservative form d/dt H(u) + F(t, u) = 0.

Within a step, u and H are polynomials through their values at the start and at s stages. The
equation holds at the stages. See Hairer and Wanner, Solving Ordinary Differential Equations II
(1996), IV.5.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ...._base.checks import Array
from ...._semidiscrete import EDGE, INSTANT, Linearisation, StageTimes
from ...._time.piecewise import PiecewisePolynomial


class Tableau:
    """The nodes 0, c₁ … cₛ = 1 of a unit step, and operations on the polynomial through them."""

    def __init__(self, stages: int) -> None:
        self.stages = stages
        # The stages lie at the zeros of the Legendre polynomial Pₛ − Pₛ₋₁, the last at the end.
        zeros = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
        self.nodes = np.concatenate([[0.0], (zeros[:-1] + 1) / 2, [1.0]])

        # These matrices act on the values at the nodes.
        self._to_legendre = np.linalg.inv(legendre.legvander(2 * self.nodes - 1, stages))
        self.to_powers = np.linalg.inv(np.vander(self.nodes, increasing=True))
        self.to_last_term = self._to_legendre[-1]
        self.derivative = self.slopes(self.nodes)

        # In the eigenvectors of the inverse of Butcher's matrix A, the stages decouple.
        self._inverse_butcher = self.derivative[1:, 1:]
        self.shifts, self.modes = np.linalg.eig(self._inverse_butcher)
        self.to_modes = np.linalg.inv(self.modes)
        # Weighted by diag(b) A, the residual is a monotone function of the stages.
        butcher = np.linalg.inv(self._inverse_butcher)
        self.monotone_weights = butcher[-1][:, None] * butcher

        # The error is checked at the ends and at s + 1 Gauss points, whose rule is more accurate.
        points, weights = legendre.leggauss(stages + 1)
        self.check_points = np.concatenate([[0.0], (points + 1) / 2, [1.0]])
        self.to_check_points = self.values(self.check_points)
        # These act on values at the check points, and give the slopes of the polynomial through
        # them all, and its two terms that the polynomial of a step lacks.
        series = np.linalg.inv(legendre.legvander(2 * self.check_points - 1, stages + 2))
        slopes = legendre.legvander(2 * self.check_points - 1, stages + 1) @ legendre.legder(series)
        self.check_derivative = 2 * slopes
        self.check_misfits = series[-2:]
        # This takes values at the Gauss points to those at the stages of the nearest polynomial
        # of degree s − 1.
        tested = (
            weights[:, None] * legendre.legvander(points, stages - 1) * (np.arange(stages) + 0.5)
        )
        self.to_sources = tested @ legendre.legvander(2 * self.nodes[1:] - 1, stages - 1).T

    def values(self, theta: Array) -> Array:
        """The matrix from values at the nodes to values at the points `theta` of [0, 1]."""
        return legendre.legvander(2 * theta - 1, self.stages) @ self._to_legendre

    def slopes(self, theta: Array) -> Array:
        """The matrix from values at the nodes to derivatives at the points `theta`."""
        series = 2 * legendre.legder(self._to_legendre)
        return legendre.legvander(2 * theta - 1, self.stages - 1) @ series

    def stage_jacobian(self, parts: Linearisation, width: float) -> Array:
        """The derivative of the stages' residuals, as blocks (s, s, values on the pattern)."""
        capacities = parts.mass[:, None] + parts.storage
        blocks = (self._inverse_butcher / width)[:, :, None] * capacities
        blocks = blocks.astype(np.result_type(blocks, parts.stiffness), copy=False)
        diagonal = range(self.stages)
        blocks[diagonal, diagonal] += parts.stiffness
        return blocks

    def step_nodes(
        self, signal: PiecewisePolynomial, piece: int, start: float, end: float
    ) -> StageTimes:
        """The nodes of a step that lies within one `piece` of the signal."""
        return _points_of_step(signal, piece, start, end, self.nodes, self.derivative)

    def check_nodes(
        self, signal: PiecewisePolynomial, piece: int, start: float, end: float
    ) -> StageTimes:
        """The points at which the error of such a step is checked.

        At its two ends the derivative is replaced by the `check_misfits` over an instant. Nothing
        flows in an instant, so the residual there shows how far the heat is from a polynomial.
        """
        slopes = self.check_derivative.copy()
        slopes[:: self.stages + 2] = self.check_misfits * ((end - start) / (INSTANT * signal.T))
        return _points_of_step(signal, piece, start, end, self.check_points, slopes)


tableau = cache(Tableau)


def differentiation(slopes: Array, width: float) -> Callable[[Array], Array]:
    """The map from values in a step of this width to derivatives, given that of a unit step."""
    matrix = slopes.T / width
    # The first value is subtracted, so that a large offset is not rounded into the derivatives.
    return lambda values: (values - values[:, :1]) @ matrix


def _points_of_step(
    signal: PiecewisePolynomial, piece: int, start: float, end: float, theta: Array, slopes: Array
) -> StageTimes:
    """Points of a step. Even at a knot, they see the data of the step's own side of it."""
    piece_start, piece_end = signal.knots[piece : piece + 2].tolist()
    piece_width = piece_end - piece_start
    offsets = (start - piece_start) + (end - start) * theta
    powers = (offsets / piece_width) ** np.arange(signal.degree + 1)[:, None]
    margin = min(EDGE * signal.T, piece_width / 2)
    # This is np.clip, which costs several times as much on so few numbers.
    times = np.minimum(np.maximum(piece_start + offsets, piece_start + margin), piece_end - margin)
    values = signal.coefficients[piece].T @ powers
    return StageTimes(times, values, differentiation(slopes, end - start))
