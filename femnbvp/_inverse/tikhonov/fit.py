"""The time average f that fits noisy measurements and comes from a smooth history.

Averaging the equation gives (M + T K) f = M w + T · mean load, where w = u(0) + f − u(T). For a
mode that decays, w is between 1 and 1.3 times u(0). So a penalty on w does what one on u(0) would,
and needs only sparse solves. The fit minimises

    mean |measured − observed f|² + weight · penalty(w).
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg

from ..._base.checks import Array
from ..._base.errors import IllPosedError
from ..._linalg.pencil import Pencil, SingularShiftError
from ..._numerics.conjugate_gradients import conjugate_gradients
from .weight import WeightChoice, choose_weight

#: A function that gives so many random vectors, as rows.
Draws = Callable[[int, np.random.Generator], Array]


class Averaging:
    """The map from w to f, on blocks of vectors."""

    def __init__(self, pencil: Pencil, T: float, mean_load: Array, dissipative: bool) -> None:
        self.pencil = pencil
        self.mean_load = mean_load
        # A mode that grows at the rate 1/T makes M + T K singular. A factor on M moves that rate,
        # and changes only what w means. No two of these factors have a simple ratio.
        for factor in (1.0, 1.37, 1.93, 2.71, 3.89):
            self.shift = factor / T
            if dissipative or not self._amplifies():
                return
        raise IllPosedError(
            "Too many modes grow at rates near 1/T for noisy data to be regularised. "
            "Smooth the data beforehand, and leave out noise=."
        )

    def average(self, state: Array) -> Array:
        """f for one w, with the load."""
        load = self.shift * self.pencil.mass(state[None]) + self.mean_load
        return self.pencil.solve([self.shift], [load])[0][0]

    def response(self, states: Array) -> Array:
        """The change in f for each change in w."""
        return self.pencil.solve([self.shift], [self.shift * self.pencil.mass(states)])[0]

    def adjoint_response(self, block: Array) -> Array:
        """The adjoint of `response`."""
        solved = self.pencil.solve([self.shift], [block], adjoint=True)[0]
        return self.shift * self.pencil.mass(solved)

    def noise_share(self, change: Array) -> float:
        """The effect on w of noise in f, over that of a `change` in f in units of the noise."""
        changes = np.array([_random_signs(len(change)), change])
        states = changes + self.pencil.solve_mass(self.pencil.stiffness(changes)) / self.shift
        of_noise, of_change = self.pencil.norms(states)
        return float(of_noise / of_change) if of_change else np.inf

    def _amplifies(self) -> bool:
        """Whether three steps of the power method find a mode that is amplified 30-fold."""
        vector = _random_signs(self.pencil.size)[None]
        try:
            for _ in range(3):
                vector = self.response(vector / self.pencil.norms(vector))
        except SingularShiftError:
            return True
        return not self.pencil.norms(vector)[0] < 30


@dataclass(frozen=True, eq=False)
class Penalty:
    """(w − centre)ᴴ P (w − centre), in which any mixture of the `levels` is free."""

    inverse: Callable[[Array], Array]  # P⁻¹ times each row of a block
    centre: Array
    levels: Array  # (count, size)
    draws: Draws  # with the covariance P⁻¹


def gradient_penalty(pencil: Pencil, boundary_load: Array, levels: Array, loads: Draws) -> Penalty:
    """The penalty whose matrix is the stiffness of `pencil`, centred where it is least.

    The random `loads` must have that matrix as their covariance.
    """

    def inverse(block: Array) -> Array:
        return pencil.solve([0.0], [block])[0]

    def draws(count: int, random: np.random.Generator) -> Array:
        return inverse(loads(count, random))

    return Penalty(inverse, inverse(boundary_load[None])[0], levels, draws)


def operator_penalty(averaging: Averaging) -> Penalty:
    """The mean square of (1 + T M⁻¹K) w, for unknowns that have no gradient."""
    pencil = averaging.pencil
    masses, row_sizes = pencil.row_scales()
    volume = masses.sum()

    def inverse(block: Array) -> Array:
        return averaging.response(volume * pencil.solve_mass(averaging.adjoint_response(block)))

    def draws(count: int, random: np.random.Generator) -> Array:
        noise = random.standard_normal((count, pencil.size))
        return averaging.response(noise * np.sqrt(volume / masses))

    # An offset such as 273 K must cost nothing. If the rows of K sum to nearly zero, it is a free
    # level. Otherwise some rows hold the solution as a boundary does, and their load gives it.
    ones = np.ones((1, pencil.size))
    row_sums = pencil.stiffness(ones)[0]
    if (np.abs(row_sums) <= 0.05 * row_sizes).all():
        return Penalty(inverse, np.zeros(pencil.size), ones, draws)
    size = np.abs(row_sums).max()
    row_sums = row_sums / size
    offset = np.vdot(row_sums, averaging.mean_load / size) / np.vdot(row_sums, row_sums)
    return Penalty(inverse, offset * ones[0], ones[:0], draws)


class TikhonovFit:
    """The `average` f with measured ≈ probe @ f, and its `weight`. No probe means the identity."""

    def __init__(
        self, averaging: Averaging, penalty: Penalty, probe: Any, measured: Array, noise: float
    ) -> None:
        self._averaging = averaging
        self._penalty = penalty
        self._probe = probe
        self._noise = noise
        self._count = len(measured)
        # The levels are fitted freely, so the weight is chosen from what they cannot explain.
        self._levels = penalty.levels
        self._explained = np.zeros((0, len(measured)))
        if len(penalty.levels):
            self._levels = averaging.response(penalty.levels)
            self._explained = scipy.linalg.orth(self._observed(self._levels).T).T
        if len(self._explained) < len(self._levels):
            raise unseen_body_error()
        self.average, self._choice = self._fitted(measured)
        self.weight = self._choice.weight / len(measured) if self._choice else 0.0

    def _fitted(self, measured: Array) -> tuple[Array, WeightChoice | None]:
        """The average and the choice of its weight, which is None if nothing is smoothed."""
        averaging = self._averaging
        nodal = self._probe is None
        centre = averaging.average(self._penalty.centre)
        misfits = (measured - self._observed(centre[None])) / self._noise
        # An offset may be far above the rest, so its rounding needs a second pass.
        data = self._unexplained(self._unexplained(misfits[0]))
        data = data.astype(np.result_type(data, averaging.pencil.dtype))
        count = len(data) - len(self._explained)
        # Noise that hardly changes w is left in the data.
        if nodal and (count == 0 or averaging.noise_share(data) < 1e-5):
            return measured, None
        if count == 0:
            return centre + self._noise * self._change(0 * misfits, misfits)[0], None

        signs = self._unexplained(_random_signs(len(data)))
        choice = choose_weight(self._covariance, data, signs, count, averaging.pencil.size)
        average = centre + self._noise * self._change(choice.multipliers[None], misfits)[0]
        # A fit that stopped short may drop more of the truth than the noise would have spoilt.
        dropped = (measured - average) / self._noise if nodal and not choice.converged else None
        if dropped is not None and averaging.noise_share(dropped) < 0.7:
            return measured, None
        return average, choice

    def errors(self, count: int) -> Array:
        """Draws of the error in the average, from the same fit to simulated measurements.

        They are draws of the posterior, less its mean, for the prior that the penalty amounts to.
        """
        random = np.random.default_rng(0)
        noise = random.standard_normal((count, self._count))
        choice = self._choice
        if choice is None and self._probe is None:
            return self._noise * noise
        if choice is None:
            return self._noise * self._change(0 * noise, noise)
        truth = self._averaging.response(self._penalty.draws(count, random)) / choice.weight**0.5
        data = self._observed(truth) + noise
        fitted = self._change(self._multipliers(self._unexplained(data), choice), data)
        return self._noise * choice.noise_factor * (fitted - truth)

    def _multipliers(self, data: Array, choice: WeightChoice) -> Array:
        """(G + weight)⁻¹ times each row, until one residual is within a tenth of the noise."""

        def apply(block: Array) -> Array:
            return self._covariance(block) + choice.weight * block

        def row_products(left: Array, right: Array) -> Array:
            return np.einsum("ij,ij->i", left.conj(), right).real[:, None]

        def close_enough(residuals: Array) -> bool:
            return bool(np.linalg.norm(residuals, axis=1).min() <= 0.1)

        if close_enough(data):
            return np.zeros_like(data)
        data = data.astype(np.result_type(data, choice.multipliers))
        steps = conjugate_gradients(apply, data, product=row_products)
        for step in islice(steps, 2 * choice.steps):
            if close_enough(step.residual):
                break
        return step.solution

    def _observed(self, block: Array) -> Array:
        return block if self._probe is None else (self._probe @ block.T).T

    def _unexplained(self, block: Array) -> Array:
        """What is left of measurements once the levels are fitted to them."""
        return block - (block @ self._explained.conj().T) @ self._explained

    def _correction(self, multipliers: Array) -> Array:
        """The change in f that the multipliers stand for, without the levels."""
        loads = self._unexplained(multipliers)
        if self._probe is not None:
            loads = (self._probe.T @ loads.T).T
        states = self._penalty.inverse(self._averaging.adjoint_response(loads))
        return self._averaging.response(states)

    def _covariance(self, block: Array) -> Array:
        """G times each row, where G is the covariance of the measurements under the penalty."""
        return self._unexplained(self._observed(self._correction(block)))

    def _change(self, multipliers: Array, data: Array) -> Array:
        """The change in f for each row, with the levels that best fit what is left of the data."""
        change = self._correction(multipliers)
        if not len(self._levels):
            return change
        misfits = data - self._observed(change)
        factors = np.linalg.lstsq(self._observed(self._levels).T, misfits.T, rcond=None)[0]
        return change + factors.T @ self._levels


def unseen_body_error() -> IllPosedError:
    return IllPosedError(
        "The problem has no unique solution: a body with neither a sensor nor a Dirichlet "
        "value could be at any level. Add a sample on each separate body of the mesh."
    )


def _random_signs(count: int) -> Array:
    """Fixed signs, which of all random vectors estimate a trace with the least variance."""
    return np.random.default_rng(20240229).choice([-1.0, 1.0], count)
