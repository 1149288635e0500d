"""Exact steps of y' = G y + polynomial, for a small matrix G.

Both classes evaluate Σⱼ φⱼ(τG) vⱼ, where φ₀ = exp and φⱼ₊₁(z) = (φⱼ(z) − 1/j!)/z. That is y(τ) for
y(0) = v₀ and the forcing Σⱼ vⱼ₊₁ (t/τ)ʲ/(j! τ). Vectors are rows.
"""

from math import factorial

import numpy as np

from ..._base.checks import Array

# Within this radius, so many Taylor terms reach rounding, since 2²⁴/25! is 1e-18.
SERIES_RADIUS = 2.0
SERIES_TERMS = 24
# For a step with ‖τG‖ up to this, so many Taylor terms reach rounding, since 16⁻¹⁰/10! is 3e-19.
SHORTEST_STEP = 1 / 16
SHORT_SERIES_TERMS = 10


class DiagonalPhi:
    """The φ functions of G = diag(rates)."""

    def __init__(self, rates: Array) -> None:
        self.rates = rates
        # The modes do not mix, so one start vector shows the response of each.
        self.starts = np.ones((1, len(rates)))
        self._tables: dict[tuple[float, int], list[Array]] = {}

    def generator(self, vectors: Array) -> Array:
        """G times each vector."""
        return vectors * self.rates

    def functions(self, lengths: Array, count: int) -> list[Array]:
        """The diagonals of φ₀(τG) … φ_{count−1}(τG), with a row for each length τ."""
        return _phi_functions(lengths[:, None] * self.rates, count)

    def table(self, length: float, count: int) -> list[Array]:
        """The diagonals of the φ functions for one length, which are remembered."""
        if (length, count) not in self._tables:
            self._tables[length, count] = _phi_functions(length * self.rates, count)
        return self._tables[length, count]

    def step(self, lengths: Array, terms: Array) -> Array:
        """Σⱼ φⱼ(lengths[i] G) terms[i, j] for each i."""
        distinct, index = np.unique(lengths, return_inverse=True)
        phis = self.functions(distinct, terms.shape[1])
        states = phis[0][index] * terms[:, 0]
        for j in range(1, len(phis)):
            states = states + phis[j][index] * terms[:, j]
        return states

    def solve(self, responses: Array, wanted: Array) -> Array:
        """The vector that gives `wanted`, from the responses to `starts`."""
        return wanted / responses[0]


def _phi_functions(z: Array, count: int) -> list[Array]:
    """φ₀(z) … φ_{count−1}(z). The recurrence runs up for large z and down for small z."""
    phis = [np.exp(z)]
    if count == 1:
        return phis
    if count == 2 and z.dtype.kind == "f":
        return [*phis, np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)]
    small = np.abs(z) < SERIES_RADIUS
    divisor = np.where(small, 1, z)
    for j in range(1, count):
        phis.append((phis[-1] - 1 / factorial(j - 1)) / divisor)
    if not small.any():
        return phis
    # Horner's rule for the Taylor series of φ₁ passes through all the higher φ functions.
    small_z = z[small]
    series = np.zeros_like(small_z)
    for j in range(count + SERIES_TERMS, 0, -1):
        series *= small_z
        series += 1 / factorial(j)
        if j < count:
            phis[j][small] = series
    return phis


class DensePhi:
    """The φ functions of any G. G is not diagonalised, since it may be nearly defective.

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
        # φⱼ(2z) = 2⁻ʲ (φ₀(z) φⱼ(z) + Σₖ φₖ(z)/(j − k)!), where k runs from 1 to j.
        halving = np.array([0.5**j for j in range(orders)])[:, None, None]
        mixing = np.eye(orders) + _shift_matrices(np.ones(1), orders)[0].T
        mixing[1:, 0] = 0
        while length < span:
            phis = halving * (phis @ phis[0] + np.tensordot(mixing, phis, 1))
            length *= 2
            self.table.append((length, phis))

    def _short_step_table(self, length: float, orders: int) -> Array:
        """exp − 1 and the φ functions of a short step, by Horner's rule for their series."""
        scaled = length * self.transpose
        series = np.zeros_like(scaled)
        phis = np.empty((orders, *scaled.shape), scaled.dtype)
        for j in range(orders + SHORT_SERIES_TERMS, -1, -1):
            series = series @ scaled + (self.starts / factorial(j) if j else 0)
            if j < orders:
                phis[j] = series
        return phis

    def generator(self, vectors: Array) -> Array:
        """G times each vector."""
        return vectors @ self.transpose

    def step(self, lengths: Array, terms: Array) -> Array:
        """Σⱼ φⱼ(lengths[i] G) terms[i, j] for each i."""
        orders, size = terms.shape[1:]
        distinct, index = np.unique(lengths, return_inverse=True)
        if 2 * len(distinct) * orders * size >= len(lengths):
            return self._composed(lengths, terms)
        # Evenly spaced data repeat a few lengths, so the matrix of each is composed only once.
        result = np.empty((len(terms), size), np.result_type(terms, self.transpose))
        units = np.eye(orders * size).reshape(-1, orders, size)
        for number, length in enumerate(distinct):
            matrix = self._composed(np.full(len(units), length), units)
            rows = index == number
            result[rows] = terms[rows].reshape(-1, len(units)) @ matrix
        return result

    def _composed(self, lengths: Array, terms: Array) -> Array:
        """Take each tabulated step that fits, the longest first, and the rest by Taylor series."""
        orders, size = terms.shape[1:]
        terms = terms.astype(np.result_type(terms, self.transpose))
        remaining = lengths.copy()
        for length, phis in reversed(self.table):
            rows = np.flatnonzero(remaining >= length)
            if not len(rows):
                continue
            remaining[rows] -= length
            shares = length / lengths[rows]
            moved = terms[rows]
            scaled = moved * (shares[:, None] ** np.arange(orders))[:, :, None]
            moved[:, 0] += scaled.reshape(len(rows), -1) @ phis[:orders].reshape(-1, size)
            if orders > 2:
                # The forcing polynomial is expanded anew about the time that was reached.
                moved[:, 1:] = _shift_matrices(shares, orders - 1) @ moved[:, 1:]
            terms[rows] = moved

        shares = np.divide(remaining, lengths, out=np.ones_like(remaining), where=lengths > 0)
        derivative = terms[:, 0]
        state: Array = derivative.copy()
        for j in range(1, orders + SHORT_SERIES_TERMS):
            derivative = remaining[:, None] * self.generator(derivative)
            if j < orders:
                derivative += shares[:, None] ** j * terms[:, j]
            state += derivative / float(factorial(j))
        return state

    def solve(self, responses: Array, wanted: Array) -> Array:
        """The vector that gives `wanted`, from the responses to `starts`."""
        try:
            return np.linalg.solve(responses.T, wanted)
        except np.linalg.LinAlgError:
            return np.full_like(wanted, np.nan)


def _shift_matrices(shifts: Array, orders: int) -> Array:
    """The matrices that carry a polynomial's derivatives from 0 to each shift."""
    gap = np.arange(orders) - np.arange(orders)[:, None]
    taylor = shifts[:, None] ** np.arange(orders) / [factorial(j) for j in range(orders)]
    return taylor[:, np.abs(gap)] * (gap >= 0)
