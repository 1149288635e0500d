"""Exact steps of y' = G y + polynomial, for a small matrix G.

Both classes evaluate Σⱼ φⱼ(τG) vⱼ, where φ₀ = exp and φⱼ₊₁(z) = (φⱼ(z) − 1/j!)/z. That is y(τ) for
y(0) = v₀ and the forcing Σⱼ vⱼ₊₁ (t/τ)ʲ/(j! τ). Vectors are rows.
"""

from math import factorial

import numpy as np

from ..._base.checks import Array

# Derived: within this radius so many Taylor terms reach rounding, as 2²⁴/25! is 1e-18.
SERIES_RADIUS = 2.0
SERIES_TERMS = 24
SHORTEST_STEP = 1 / 16  # derived: times ‖G‖; ten Taylor terms then reach rounding
SHORT_SERIES_TERMS = 10


class DiagonalPhi:
    """G = diag(rates)."""

    def __init__(self, rates: Array) -> None:
        self.rates = rates
        # The modes do not mix, so one start vector shows the response of each.
        self.starts = np.ones((1, len(rates)))
        self._tables: dict[tuple[float, int], list[Array]] = {}

    def generator(self, vectors: Array) -> Array:
        return np.asarray(vectors * self.rates)

    def functions(self, lengths: Array, count: int) -> list[Array]:
        """The diagonals of φ₀(τG) … φ_{count−1}(τG), with a row for each length τ."""
        return _phi_functions(lengths[:, None] * self.rates, count)

    def table(self, length: float, count: int) -> list[Array]:
        """The same for one length, which is remembered."""
        if (length, count) not in self._tables:
            self._tables[length, count] = _phi_functions(length * self.rates, count)
        return self._tables[length, count]

    def step(self, lengths: Array, terms: Array) -> Array:
        """Σⱼ φⱼ(lengths[i] G) terms[i, j] for each i."""
        distinct, index = np.unique(lengths, return_inverse=True)
        phis = self.functions(distinct, terms.shape[1])
        return np.asarray(sum(phi[index] * terms[:, j] for j, phi in enumerate(phis)))

    def solve(self, responses: Array, wanted: Array) -> Array:
        """The vector that gives `wanted`, from the responses to `starts`."""
        return np.asarray(wanted / responses[0])


def _phi_functions(z: Array, count: int) -> list[Array]:
    """φ₀(z) … φ_{count−1}(z). The recurrence runs up for large z and down for small z."""
    phis = [np.exp(z)]
    if count == 1:
        return phis
    if count == 2 and z.dtype.kind == "f":
        return [*phis, np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)]
    small = np.abs(z) < SERIES_RADIUS
    divisor, near = np.where(small, 1, z), z[small]
    for j in range(1, count):
        phis.append((phis[-1] - 1 / factorial(j - 1)) / divisor)
    series = np.zeros_like(near)
    for j in range(count + SERIES_TERMS if len(near) else 0, 0, -1):
        series *= near
        series += 1 / factorial(j)
        if j < count:
            phis[j][small] = series
    return phis


class DensePhi:
    """Any G, never diagonalised: its eigenvectors may be all but parallel.

    The φ functions are tabulated for steps of span/2ᵏ, and a step of any length is composed from
    its binary digits. The table holds exp − 1, so that squaring keeps the slow modes of a stiff G.
    The doubling formula is that of Skaflestad and Wright (Appl. Numer. Math. 59, 2009).
    """

    def __init__(self, matrix: Array, span: float, orders: int) -> None:
        self.transpose = matrix.T
        self.starts = np.eye(len(matrix))
        reach = np.linalg.norm(matrix, 1) * span / SHORTEST_STEP
        length = span / 2.0 ** np.ceil(np.log2(max(reach, 1.0)))
        phis = self._short_step_table(length, orders)
        self.table = [(length, phis)]
        halving = np.array([0.5**j for j in range(orders)])[:, None, None]
        mixing = np.eye(orders) + _shift_matrices(np.ones(1), orders)[0].T
        mixing[1:, 0] = 0
        while length < span:
            phis = halving * (phis @ phis[0] + np.tensordot(mixing, phis, 1))
            length *= 2
            self.table.append((length, phis))

    def _short_step_table(self, length: float, orders: int) -> Array:
        scaled = length * self.transpose
        series = np.zeros_like(scaled)
        phis = np.empty((orders, *scaled.shape), scaled.dtype)
        for j in range(orders + SHORT_SERIES_TERMS, -1, -1):
            series = series @ scaled + (self.starts / factorial(j) if j else 0)
            if j < orders:
                phis[j] = series
        return phis

    def generator(self, vectors: Array) -> Array:
        return np.asarray(vectors @ self.transpose)

    def step(self, lengths: Array, terms: Array) -> Array:
        """Σⱼ φⱼ(lengths[i] G) terms[i, j] for each i."""
        orders, size = terms.shape[1:]
        distinct, index = np.unique(lengths, return_inverse=True)
        if 2 * len(distinct) * orders * size >= len(lengths):
            return self._composed(lengths, terms)
        # Evenly spaced data repeat a few lengths: compose the matrix of each once.
        result = np.empty((len(terms), size), np.result_type(terms, self.transpose))
        units = np.eye(orders * size).reshape(-1, orders, size)
        for number, length in enumerate(distinct):
            matrix = self._composed(np.full(len(units), length), units)
            result[index == number] = terms[index == number].reshape(-1, len(units)) @ matrix
        return result

    def _composed(self, lengths: Array, terms: Array) -> Array:
        orders, size = terms.shape[1:]
        terms = terms.astype(np.result_type(terms, self.transpose))
        left = lengths.copy()
        for length, phis in reversed(self.table):
            rows = np.flatnonzero(left >= length)
            if not len(rows):
                continue
            left[rows] -= length
            share, taken = length / lengths[rows], terms[rows]
            scaled = taken * (share[:, None] ** np.arange(orders))[:, :, None]
            taken[:, 0] += scaled.reshape(len(rows), -1) @ phis[:orders].reshape(-1, size)
            if orders > 2:
                taken[:, 1:] = _shift_matrices(share, orders - 1) @ taken[:, 1:]
            terms[rows] = taken
        share = np.divide(left, lengths, out=np.ones_like(left), where=lengths > 0)[:, None]
        derivative = terms[:, 0]
        state: Array = derivative.copy()
        for j in range(1, orders + SHORT_SERIES_TERMS):
            derivative = left[:, None] * self.generator(derivative)
            if j < orders:
                derivative += share**j * terms[:, j]
            state += derivative / float(factorial(j))
        return state

    def solve(self, responses: Array, wanted: Array) -> Array:
        """The vector that gives `wanted`, from the responses to `starts`."""
        try:
            return np.asarray(np.linalg.solve(responses.T, wanted))
        except np.linalg.LinAlgError:
            return np.full_like(wanted, np.nan)


def _shift_matrices(shifts: Array, orders: int) -> Array:
    """The matrices that carry a polynomial's derivatives from 0 to each shift."""
    gap = np.arange(orders) - np.arange(orders)[:, None]
    taylor = shifts[:, None] ** np.arange(orders) / [factorial(j) for j in range(orders)]
    return np.asarray(taylor[:, np.abs(gap)] * (gap >= 0))
