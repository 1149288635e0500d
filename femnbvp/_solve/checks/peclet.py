"""Convection that outruns diffusion within a cell, where Galerkin's method oscillates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array
from ..._equations.coefficients import Coefficients
from ..._fem.space import Space
from ..problem import Problem
from .layers import ADVICE, KINK, CoarseCells, along, centres, lengths_along

# These are cell Péclet numbers, over the degree of the element. At 1 a layer at an outflow starts
# to overshoot, and at this number it does so by a third.
LARGE = 2.0
# From this number on, a jump that is carried along stays narrower than a cell for many cells.
LASTING = 10.0
# A mean or a harmonic counts from this share of the largest value.
PRESENT = 0.01


@dataclass(frozen=True, eq=False)
class Convected(CoarseCells):
    """The cells with a large Péclet number, each with the direction of the flow."""

    numbers: Array  # capacity · |velocity| · length / (2 · diffusion)

    @classmethod
    def of(cls, space: Space, coefficients: Coefficients) -> Convected | None:
        """Those cells of the space, or None if there are none."""
        if not (coefficients.velocity or coefficients.drift):
            return None
        mesh = space.mesh
        points = centres(mesh, np.arange(mesh.nelements))
        flow = coefficients.flow_at(points).real
        flow = np.broadcast_to(flow[..., 0], (mesh.dim(), mesh.nelements))
        speeds = np.linalg.norm(flow, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):  # Where nothing flows, NaN results.
            directions = flow / speeds
            lengths = lengths_along(points, directions)
            numbers = speeds * lengths / (2 * along(coefficients.diffusion_at(points), directions))
            cells = np.flatnonzero(numbers > LARGE * space.degree)
        if not len(cells):
            return None
        return cls(space, cells, directions[:, cells], lengths[cells], numbers[cells])

    def shown_by(self, states: Array, least: float = LARGE) -> str | None:
        """The warning, if the states have a layer where the number is above `least`."""
        degree = self.space.degree
        kinks = self.kinks(states) * (self.numbers > least * degree)
        if kinks.max() <= KINK:
            return None
        worst = int(kinks.argmax())
        number = self.numbers[worst]
        length = self.lengths[worst]
        if np.isfinite(number):
            account = (
                f"{number:.3g}. Cells of {degree * length / number:.2g} along the flow would do, "
                f"and these are {length:.2g} long."
            )
        else:
            account = f"infinite. A diffusion of capacity · |velocity| · {length / 2:.2g} would do."
        return (
            f"The mesh is too coarse for the convection near {self.where(worst)}, so u oscillates "
            "from node to node. The cell Péclet number, capacity · |velocity| · size / "
            f"(2 · diffusion), is {account} {ADVICE} Or pass supg=True to the equation."
        )

    def foreseen(self, problem: Problem, nodal: Array | None, exact: bool) -> str | None:
        """The warning, if the data or a transform in time of the solution have a layer.

        `problem` is linear, and unless `exact` only a surrogate for the true one. `nodal` is the
        right side of its condition, or None for a periodic or a steady state.
        """
        functional = problem.functional
        discrete = problem.discretisation
        initial = functional.weight is None and not functional.times.any()
        # Data that change in time may be made to fit a smooth solution, but not a surrogate's.
        if not (discrete.signal.steady or (exact and (initial or nodal is None))):
            return None
        if nodal is not None:
            if abs(functional.of_constant) < PRESENT * functional.size:
                return None
            nodal = nodal / functional.of_constant
            if initial:
                message = self.shown_by(_with_boundary_values(problem, nodal)[None], LASTING)
                if message:
                    return message
        for transform in _transforms(problem, nodal):
            message = self.shown_by(transform)
            if message:
                return message
        return None


def _with_boundary_values(problem: Problem, start: Array) -> Array:
    """The initial value, with the Dirichlet values of t = 0 in their places."""
    discrete = problem.discretisation
    fixed = problem.constraints.fixed
    state = start.astype(np.result_type(start, discrete.lifts))
    state[fixed] = discrete.signal(np.zeros(1))[0] @ discrete.lifts[:, fixed]
    return state


def _transforms(problem: Problem, start: Array | None) -> Iterator[Array]:
    """Laplace's transform of u from `start`, or else its mean and its first harmonic."""
    if not problem.pencil.size:
        return
    discrete = problem.discretisation
    for shift, factors in _transformed_data(problem, periodic=start is None):
        lift = factors @ discrete.lifts
        stored = discrete.mass @ (-lift if start is None else start - lift)
        load = factors @ discrete.loads - discrete.stiffness @ lift + shift * stored
        load = problem.constraints.restrict_loads(load)
        try:
            (free,) = problem.pencil.solve([shift], [load[None]], accuracy=1e-6)
        except ArithmeticError:  # The shift has met an eigenvalue, which the method will deal with.
            return
        yield problem.constraints.prolong(free) + lift


def _transformed_data(problem: Problem, periodic: bool) -> list[tuple[complex, Array]]:
    """The shift of each transform, with the transformed time factors of the data."""
    signal = problem.discretisation.signal
    T = problem.T
    midpoints = (np.arange(256) + 0.5) / 256
    if not periodic:
        # At the rate 5 / T, Laplace's transform hardly depends on what follows T.
        rate = 5.0
        times = np.minimum(-np.log(midpoints) / rate, 1) * T
        return [(rate / T, signal(times).mean(axis=0))]
    values = signal(T * midpoints)
    harmonic = np.exp(-2j * np.pi * midpoints) @ values / len(midpoints)
    # The shift of the mean only keeps the matrix regular.
    candidates = [(1e-6 / T, signal.integral() / T), (2j * np.pi / T, harmonic)]
    least = PRESENT * np.abs(values).max(axis=0)
    return [(shift, factors) for shift, factors in candidates if (np.abs(factors) > least).any()]
