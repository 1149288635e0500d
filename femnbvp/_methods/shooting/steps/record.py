"""The steps of one pass, kept as a few vectors times polynomials while they are made."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._base.checks import EPS, Array
from ...._time.piecewise import PiecewisePolynomial
from .radau import Tableau

# All tuned for memory and speed alone.
BLOCK_ENTRIES = 1 << 20  # values that are held before they are compressed
SHORT_VECTOR = 128  # up to this length, vectors are kept as they are
ROWS_AT_ONCE = 48
COMPARED = np.array([0.0, 0.15, 0.55])  # tuned: where in a step two paths differ most


@dataclass(frozen=True, eq=False)
class SteppedCoefficients:
    """y(t) = polynomial(t) @ vectors, or the polynomial itself."""

    polynomial: PiecewisePolynomial
    vectors: Array | None

    def __call__(self, times: Array) -> Array:
        """The states, as columns."""
        return self._columns(self.polynomial(times))

    def values(self, times: Array) -> Array:
        return self.polynomial(times)

    def derivatives(self, times: Array) -> Array:
        return self._derivative(times)

    @cached_property
    def _derivative(self) -> PiecewisePolynomial:
        return self.polynomial.derivative()

    @property
    def knots(self) -> Array:
        return self.polynomial.knots

    @property
    def degree(self) -> int:
        return self.polynomial.degree

    def mean(self) -> Array:
        return np.asarray(self.polynomial.integral() / self.polynomial.T)

    def continued(self, other: SteppedCoefficients) -> SteppedCoefficients:
        """This path, and from its end the `other`. Neither is compressed."""
        own, rest = self.polynomial, other.polynomial
        first = int(np.searchsorted(rest.knots, own.T))
        coefficients = np.concatenate([own.coefficients, rest.coefficients[first:]])
        return SteppedCoefficients(
            PiecewisePolynomial(np.append(own.knots[:-1], rest.knots[first:]), coefficients), None
        )

    def _columns(self, rows: Array) -> Array:
        return np.asarray(rows if self.vectors is None else rows @ self.vectors).T

    @cached_property
    def _edges(self) -> list[float]:
        return list(self.polynomial.knots.tolist())

    def changes(self, start: float, end: float, theta: Array) -> Array | None:
        """y − y(start) at the nodes of a step, if that lies within one step of this path."""
        step = bisect_right(self._edges, start) - 1
        first, last = self._edges[step : step + 2]
        if end > last:
            return None
        own = ((start - first + (end - start) * theta) / (last - first))[:, None]
        powers = own ** np.arange(1, self.polynomial.degree + 1)
        return self._columns((powers - powers[0]) @ self.polynomial.coefficients[step, 1:])


class StepRecorder:
    """Collects the values at the nodes of successive steps."""

    def __init__(self, method: Tableau, size: int, compress: bool) -> None:
        self._method, self._compress = method, compress and size > SHORT_VECTOR
        self._vectors = np.zeros((0, size))
        self._blocks: list[Array] = []
        self._held: list[Array] = []
        self._accuracy = np.inf

    def add(self, values: Array, accuracy: float) -> None:
        """`values` are columns, each of which may be changed by `accuracy` in length."""
        self._held.append(values.T)
        self._accuracy = accuracy
        if len(self._held) * values.size >= BLOCK_ENTRIES:
            self._flush()

    def _flush(self) -> None:
        steps, self._held = np.array(self._held), []
        if self._compress:
            rows = steps.reshape(-1, steps.shape[2])
            self._vectors = spanning(rows, self._accuracy, self._vectors)
            steps = (rows @ self._vectors.conj().T).reshape(*steps.shape[:2], -1)
        coefficients = self._method.to_powers @ (steps - steps[:, :1])
        coefficients[:, 0] = steps[:, 0]
        self._blocks.append(coefficients)

    def path(self, edges: Array) -> SteppedCoefficients:
        if self._held:
            self._flush()
        last, done = self._blocks[-1], len(edges) - 1
        coefficients = np.zeros((done, *last.shape[1:]), last.dtype)
        while self._blocks:  # one at a time, so that they are never all held twice
            block = self._blocks.pop()
            coefficients[done - len(block) : done, :, : block.shape[2]] = block
            done -= len(block)
        polynomial = PiecewisePolynomial(edges, coefficients)
        return SteppedCoefficients(polynomial, self._vectors if self._compress else None)


class Comparison:
    """Measures how far the steps are from a known path, where recording them is too large."""

    def __init__(
        self, known: SteppedCoefficients, method: Tableau, norm: Callable[[Array], float]
    ) -> None:
        self._known, self._norm, self.distance = known, norm, 0.0
        self._values = method.values(COMPARED).T

    def add(self, values: Array, start: float, end: float) -> None:
        found = values @ self._values - self._known(start + (end - start) * COMPARED)
        self.distance = max(self.distance, self._norm(found))


def spanning(rows: Array, accuracy: float, vectors: Array) -> Array:
    """Orthonormal `vectors` and as many more as bring every row within `accuracy` of their span."""
    accuracy = max(accuracy, 64 * EPS * float(np.linalg.norm(rows, axis=1).max()))
    rest = rows - (rows @ vectors.conj().T) @ vectors
    while len(vectors) < rows.shape[1]:
        missed = np.flatnonzero(np.linalg.norm(rest, axis=1) > accuracy)
        if not len(missed):
            break
        rest = rest[missed]
        chosen = rest[:: -(-len(rest) // ROWS_AT_ONCE)]
        _, sizes, new = np.linalg.svd(chosen, full_matrices=False)
        new = new[sizes > max(accuracy / 2, 1e-6 * sizes[0])][: rows.shape[1] - len(vectors)]
        for _ in range(2):
            new = np.linalg.qr((new - (new @ vectors.conj().T) @ vectors).T)[0].T
        vectors = np.vstack([vectors, new])
        rest = rest - (rest @ new.conj().T) @ new
    return vectors
