"""Whether a disturbance of M u' + K u = 0 grows, by Arnoldi's method on (K + σM)⁻¹M."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._linalg.pencil import SingularShiftError

# So many steps find a growing mode that is up to about a hundred times as fast as the slowest one.
STEPS = 24
# A Ritz value counts as an eigenvalue if its residual is below this part of it. Those of a matrix
# that is far from normal may lie well outside the spectrum until then.
CONVERGED = 1e-7


class Growth(NamedTuple):
    """A disturbance that grows as exp(rate · t)."""

    rate: float
    mode: Array


def fastest_growth(
    respond: Callable[[float, Array], Array],
    inner: Callable[[Array, Array], Array],
    probe: Array,
    shift: float = 0.0,
) -> Growth | None:
    """The fastest of the growing modes that are found, if there is one.

    `respond(σ, v)` is (K + σM)⁻¹M v, and `inner(rows, v)` holds the products of the rows with v.
    """
    with suppress(SingularShiftError):
        for _ in range(3):
            basis, hessenberg = _arnoldi(respond, inner, probe, shift)
            values, vectors = np.linalg.eig(hessenberg[:-1])
            # Unknowns without a time derivative give zeros, which rounding moves by about √ε.
            finite = np.abs(values) > 1e-6 * np.abs(values).max()
            values = values[finite]
            vectors = vectors[:, finite]
            rates = shift - 1 / values
            growing = rates.real > 10 * CONVERGED / np.abs(values)
            if not growing.any():
                break
            errors = np.abs(hessenberg[-1] @ vectors / values)
            certain = np.flatnonzero(growing & (errors < CONVERGED))
            if len(certain):
                fastest = certain[rates.real[certain].argmax()]
                return Growth(float(rates[fastest].real), vectors[:, fastest] @ basis)
            # Near the suspect, a shift makes it converge or vanish.
            shift = 1.1 * float(np.abs(rates[growing][errors[growing].argmin()]))
    return None


def _arnoldi(
    respond: Callable[[float, Array], Array],
    inner: Callable[[Array, Array], Array],
    probe: Array,
    shift: float,
) -> tuple[Array, Array]:
    """Orthonormal rows of a Krylov space, and the Hessenberg matrix, which has one more row."""

    def length(vector: Array) -> float:
        return float(abs(inner(vector[None], vector)[0]) ** 0.5)

    # One solve first makes the probe meet any constraints.
    vector = respond(shift, probe)
    basis = np.zeros((STEPS, len(vector)), vector.dtype)
    hessenberg = np.zeros((STEPS + 1, STEPS), vector.dtype)
    remainder = length(vector) or 1.0
    for count in range(1, STEPS + 1):
        basis[count - 1] = vector / remainder
        vector = respond(shift, basis[count - 1])
        for _ in range(2):  # A second pass of Gram–Schmidt removes the rounding of the first.
            parts = inner(basis[:count], vector)
            hessenberg[:count, count - 1] += parts
            vector = vector - parts @ basis[:count]
        remainder = hessenberg[count, count - 1] = length(vector)
        if remainder <= 1e-12 * np.abs(hessenberg[:count, count - 1]).max():
            break
    return basis[:count], hessenberg[: count + 1, :count]
