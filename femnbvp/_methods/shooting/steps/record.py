"""The steps of one cycle, compressed to a few vectors times polynomials while they are made."""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._base.checks import EPS, Array
from ...._numerics.low_rank import leading_directions
from ...._time.piecewise import PiecewisePolynomial
from .radau import Tableau

# Values of a path are handled in blocks of this many, which is 8 MB. This bounds only the memory.
BLOCK_ENTRIES = 1 << 20


@dataclass(frozen=True, eq=False)
class SteppedCoefficients:
    """The path y(t) = polynomial(t) @ vectors. Without vectors, it is the polynomial itself."""

    polynomial: PiecewisePolynomial
    vectors: Array | None

    @property
    def knots(self) -> Array:
        return self.polynomial.knots

    @property
    def degree(self) -> int:
        return self.polynomial.degree

    def values(self, times: Array) -> Array:
        return self.polynomial(times)

    def derivatives(self, times: Array) -> Array:
        return self.polynomial.derivatives(times)

    def mean(self) -> Array:
        return self.polynomial.mean()

    def __call__(self, times: Array) -> Array:
        """The states y(t), as columns."""
        return self._states(self.polynomial(times))

    def continued(self, other: SteppedCoefficients) -> SteppedCoefficients:
        """This path, and from its end onward the `other`. Neither may have vectors."""
        head = self.polynomial
        tail = other.polynomial
        first = int(np.searchsorted(tail.knots, head.T))
        knots = np.append(head.knots[:-1], tail.knots[first:])
        coefficients = np.concatenate([head.coefficients, tail.coefficients[first:]])
        return SteppedCoefficients(PiecewisePolynomial(knots, coefficients), None)

    def changes(self, start: float, end: float, theta: Array) -> Array | None:
        """y − y(start) at the points `theta` of a step. None if it spans several of these steps."""
        step = bisect_right(self._edges, start) - 1
        left, right = self._edges[step : step + 2]
        if end > right:
            return None
        own_theta = (start - left + (end - start) * theta) / (right - left)
        powers = own_theta[:, None] ** np.arange(1, self.degree + 1)
        return self._states((powers - powers[0]) @ self.polynomial.coefficients[step, 1:])

    def _states(self, coefficients: Array) -> Array:
        rows = coefficients if self.vectors is None else coefficients @ self.vectors
        return rows.T

    @cached_property
    def _edges(self) -> list[float]:
        """The knots as a list, in which one time is found sooner than in an array."""
        return self.knots.tolist()


class StepRecorder:
    """Collects the values at the nodes of successive steps, for states of length `size`."""

    def __init__(self, method: Tableau, size: int, compress: bool) -> None:
        self._method = method
        # Short states take so little memory that compressing them would only cost time.
        self._compress = compress and size > 128
        self._vectors = np.zeros((0, size))
        self._blocks: list[Array] = []  # polynomial coefficients, each (steps, s + 1, vectors)
        self._pending: list[Array] = []  # values of the steps that are in no block yet
        self._accuracy = np.inf

    def add(self, values: Array, accuracy: float) -> None:
        """Add one step. Each column of `values` may be changed by `accuracy` in length."""
        self._pending.append(values.T)
        self._accuracy = accuracy
        if len(self._pending) * values.size >= BLOCK_ENTRIES:
            self._make_block()

    def path(self, edges: Array) -> SteppedCoefficients:
        """The path of all the steps, which lie between these `edges`. This empties the recorder."""
        if self._pending:
            self._make_block()
        widest = self._blocks[-1]
        end = len(edges) - 1
        coefficients = np.zeros((end, *widest.shape[1:]), widest.dtype)
        # Each block is dropped once it is copied, so that the path is never held twice.
        while self._blocks:
            block = self._blocks.pop()
            coefficients[end - len(block) : end, :, : block.shape[2]] = block
            end -= len(block)
        polynomial = PiecewisePolynomial(edges, coefficients)
        return SteppedCoefficients(polynomial, self._vectors if self._compress else None)

    def _make_block(self) -> None:
        steps = np.array(self._pending)
        self._pending = []
        if self._compress:
            states = steps.reshape(-1, steps.shape[2])
            self._vectors = _extended_to_span(self._vectors, states, self._accuracy)
            steps = (states @ self._vectors.conj().T).reshape(*steps.shape[:2], -1)
        # The start is subtracted, so that a large offset is not rounded into the higher powers.
        coefficients = self._method.to_powers @ (steps - steps[:, :1])
        coefficients[:, 0] = steps[:, 0]
        self._blocks.append(coefficients)


def _extended_to_span(vectors: Array, rows: Array, accuracy: float) -> Array:
    """Orthonormal `vectors`, and as many more as bring each row within `accuracy` of their span."""
    size = rows.shape[1]
    rounding = 64 * EPS * float(np.linalg.norm(rows, axis=1).max())
    accuracy = max(accuracy, rounding)
    rest = _without(vectors, rows)
    while len(vectors) < size:
        rest = rest[np.linalg.norm(rest, axis=1) > accuracy]
        if not len(rest):
            break
        # Neighbouring steps are much alike, so the SVD of a few dozen rows finds most directions.
        sample = rest[:: math.ceil(len(rest) / 48)]
        # Directions far below the largest would be inaccurate, and are left to the next round.
        new = leading_directions(sample, absolute=accuracy / 2, relative=1e-6)
        new = new[: size - len(vectors)]
        for _ in range(2):  # A second pass of Gram–Schmidt removes the rounding of the first.
            new = np.linalg.qr(_without(vectors, new).T)[0].T
        vectors = np.vstack([vectors, new])
        rest = _without(new, rest)
    return vectors


def _without(vectors: Array, rows: Array) -> Array:
    """The part of the rows that is orthogonal to some orthonormal vectors."""
    return rows - (rows @ vectors.conj().T) @ vectors
