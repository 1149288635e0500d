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

# Cell Péclet numbers, for each degree of the element. Derived: at 1 a layer at an outflow starts to
# overshoot, and at LARGE it does so by a third. Tuned: from LASTING, a jump that is carried along
# stays narrower than a cell for many cells.
LARGE, LASTING = 2.0, 10.0
# Tuned. Laplace's transform at this rate, over T, hardly depends on what follows T. It takes the
# data at so many times, and a harmonic counts from this share of their largest value.
RATE, TIMES, PRESENT = 5.0, 256, 0.01
STILL = 1e-6  # tuned, over T: a shift that only keeps the matrix regular


@dataclass(frozen=True, eq=False)
class Convected(CoarseCells):
    numbers: Array  # capacity · |velocity| · length / (2 · diffusion)

    @classmethod
    def of(cls, space: Space, coefficients: Coefficients) -> Convected | None:
        if not coefficients.velocity:
            return None
        mesh = space.mesh
        points = centres(mesh, np.arange(mesh.nelements))
        flow = (coefficients.capacity_at(points) * coefficients.velocity_at(points)).real
        flow = np.broadcast_to(flow[..., 0], (mesh.dim(), mesh.nelements))
        speeds = np.linalg.norm(flow, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):  # NaN where nothing flows
            directions = flow / speeds
            lengths = lengths_along(points, directions)
            numbers = speeds * lengths / (2 * along(coefficients.diffusion_at(points), directions))
            cells = np.flatnonzero(numbers > LARGE * space.degree)
        found = cls(space, cells, directions[:, cells], lengths[cells], numbers[cells])
        return found if len(cells) else None

    def shown_by(self, states: Array, least: float = LARGE) -> str | None:
        """The warning, if the states have a layer where the number is above `least`."""
        degree = self.space.degree
        kinks = self.kinks(states) * (self.numbers > least * degree)
        if kinks.max() <= KINK:
            return None
        worst = int(kinks.argmax())
        number, length = self.numbers[worst], self.lengths[worst]
        account = (
            f"{number:.3g}. Cells of {degree * length / number:.2g} along the flow would do, and "
            f"these are {length:.2g} long."
            if np.isfinite(number)
            else f"infinite. A diffusion of capacity · |velocity| · {length / 2:.2g} would do."
        )
        return (
            f"The mesh is too coarse for the convection near {self.where(worst)}, so u oscillates "
            "from node to node. The cell Péclet number, capacity · |velocity| · size / "
            f"(2 · diffusion), is {account} {ADVICE}"
        )

    def foreseen(self, problem: Problem, nodal: Array | None, exact: bool) -> str | None:
        """The warning, if the data or a transform in time of the solution have a layer.

        `problem` is linear, and unless `exact` only stands in for the true one. `nodal` is the
        right side of its condition, or None for a periodic or a steady state.
        """
        functional, discrete = problem.functional, problem.discretisation
        initial = functional.weight is None and not functional.times.any()
        # Data that change in time may be made to fit a smooth solution, and a stand-in would not.
        if not (discrete.signal.steady or (exact and (initial or nodal is None))):
            return None
        if nodal is not None:
            if abs(functional.of_constant) < PRESENT * functional.size:
                return None
            nodal, fixed = nodal / functional.of_constant, problem.constraints.fixed
            held = np.add(nodal, np.zeros((), discrete.lifts.dtype))
            held[fixed] = discrete.signal(np.zeros(1))[0] @ discrete.lifts[:, fixed]
            if initial and (message := self.shown_by(held[None], LASTING)):
                return message
        return next(filter(None, map(self.shown_by, _transforms(problem, nodal))), None)


def _transforms(problem: Problem, start: Array | None) -> Iterator[Array]:
    """Laplace's transform of u from `start`, or else its mean and its first harmonic."""
    discrete, constraints, T = problem.discretisation, problem.constraints, problem.T
    shares = (np.arange(TIMES) + 0.5) / TIMES
    pairs: list[tuple[complex, Array]]
    if start is None:
        values = discrete.signal(T * shares)
        harmonic = np.exp(-2j * np.pi * shares) @ values / TIMES
        pairs = [(STILL / T, discrete.signal.integral() / T), (2j * np.pi / T, harmonic)]
        pairs = [
            pair for pair in pairs if (np.abs(pair[1]) > PRESENT * np.abs(values).max(0)).any()
        ]
    else:
        times = np.minimum(-np.log(shares) / RATE, 1) * T
        pairs = [(RATE / T, discrete.signal(times).mean(axis=0))]
    for shift, factors in pairs if problem.pencil.size else ():
        lift = factors @ discrete.lifts
        stored = discrete.mass @ (-lift if start is None else start - lift)
        load = constraints.restrict_loads(
            factors @ discrete.loads - discrete.stiffness @ lift + shift * stored
        )
        try:
            (free,) = problem.pencil.solve([shift], [load[None]], PRESENT**3)
        except ArithmeticError:  # the shift met an eigenvalue, which the method will deal with
            return
        yield constraints.prolong(free) + lift
