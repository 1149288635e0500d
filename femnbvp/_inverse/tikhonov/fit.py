"""The time average that fits noisy measurements and comes from a smooth history.

Averaging the equation gives (M + T K) f = M w + T · mean load, where w = u(0) + f − u(T). For a
mode that decays, w is between 1 and 1.3 times u(0). So a penalty on w does what one on u(0) would,
and needs only sparse solves. The fit minimises

    mean |measured − observed f|² + weight · penalty(w).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ..._base.checks import Array
from ..._base.errors import IllPosedError
from ..._linalg.pencil import Pencil, SingularShiftError
from .parameter import Choice, choose_weight

# Tuned, like those below (tests/solve/test_measured.py).
# A growing mode can make M + T K singular. These factors on M are tried until none is amplified.
SHIFTS = (1.0, 1.37, 1.93, 2.71, 3.89)
MOST_GAIN = 30
# Noise that changes w by less than this part of it is left in the data.
NEGLIGIBLE = 1e-5
# Rows of K that sum to more than this part of their size hold the solution, as a boundary does.
HELD = 0.05
# The fit to a simulated measurement is close enough once it is within this part of the noise.
SIMULATED_FIT = 0.1

Draws = Callable[[int, np.random.Generator], Array]  # so many random vectors, as rows


class Averaging:
    """The map from w to f, on blocks of vectors."""

    def __init__(self, pencil: Pencil, T: float, mean_load: Array, dissipative: bool) -> None:
        self.pencil, self.mean_load = pencil, mean_load
        for factor in SHIFTS:
            self.shift = factor / T
            if dissipative or self._is_tame():
                return
        raise IllPosedError(
            "Too many modes grow at rates near 1/T for noisy data to be regularised. "
            "Smooth the data beforehand, and leave out noise=."
        )

    def average(self, state: Array) -> Array:
        """f for one w, with the load."""
        load = self.shift * self.pencil.mass(state[None]) + self.mean_load
        return np.asarray(self.pencil.solve([self.shift], [load])[0][0])

    def response(self, states: Array) -> Array:
        """The change in f for each change in w."""
        return self.pencil.solve([self.shift], [self.shift * self.pencil.mass(states)])[0]

    def adjoint_response(self, block: Array) -> Array:
        return self.shift * self.pencil.mass(
            self.pencil.solve([self.shift], [block], adjoint=True)[0]
        )

    def inverse_response(self, changes: Array) -> Array:
        """The change in w for each change in f."""
        return changes + self.pencil.solve_mass(self.pencil.stiffness(changes)) / self.shift

    def _is_tame(self) -> bool:
        vector = _signs(self.pencil.size)[None]
        try:
            for _ in range(3):
                vector = self.response(vector / self.pencil.norms(vector))
        except SingularShiftError:
            return False
        return bool(self.pencil.norms(vector)[0] < MOST_GAIN)


@dataclass(frozen=True, eq=False)
class Penalty:
    """(w − centre)ᴴ P (w − centre), but nothing on the `null_space`."""

    inverse: Callable[[Array], Array]  # P⁻¹ times each row of a block
    prior_mean: Array
    null_space: Array  # (count, size)
    draws: Draws  # with the covariance P⁻¹


def gradient_penalty(
    pencil: Pencil, boundary_load: Array, null_space: Array, loads: Draws
) -> Penalty:
    """The penalty whose matrix is the stiffness of `pencil`, centred where it is least.

    The `loads` have that matrix as their covariance.
    """

    def inverse(block: Array) -> Array:
        return pencil.solve([0.0], [block])[0]

    def draws(count: int, random: np.random.Generator) -> Array:
        return inverse(loads(count, random))

    return Penalty(inverse, inverse(boundary_load[None])[0], null_space, draws)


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

    # Either way, an offset such as 273 K costs nothing.
    ones = np.ones((1, pencil.size))
    leak = pencil.stiffness(ones)[0]
    if (np.abs(leak) <= HELD * row_sizes).all():
        return Penalty(inverse, 0 * ones[0], ones, draws)
    leak = leak / (size := np.abs(leak).max())
    offset = np.vdot(leak, averaging.mean_load / size) / np.vdot(leak, leak)
    return Penalty(inverse, offset * ones[0], ones[:0], draws)


class Regularised:
    """The fit to `measured` ≈ observe @ f, with its weight. None observes every unknown."""

    def __init__(
        self, averaging: Averaging, penalty: Penalty, observe: Any, measured: Array, noise: float
    ) -> None:
        self._averaging, self._penalty, self._observe = averaging, penalty, observe
        self._noise, self._count, levels = noise, len(measured), penalty.null_space
        self._levels = averaging.response(levels) if len(levels) else levels
        # The levels are fitted freely, so the weight is chosen from what they cannot explain.
        seen = self._observed(self._levels)
        self._explained = scipy.linalg.orth(seen.T).T if len(levels) else seen
        if len(self._explained) < len(levels):
            raise unseen_body()
        self.average, self._choice = self._fitted(measured)
        self.weight = self._choice.weight / len(measured) if self._choice else 0.0

    def _fitted(self, measured: Array) -> tuple[Array, Choice | None]:
        averaging, noise, nodal = self._averaging, self._noise, self._observe is None
        centre = averaging.average(self._penalty.prior_mean)
        left = (measured - self._observed(centre[None])) / noise
        data = self._unexplained(self._unexplained(left[0]))
        data = data.astype(np.result_type(data, averaging.pencil.dtype))
        count = len(data) - len(self._explained)
        if nodal and (count == 0 or _noise_share(averaging, data) < NEGLIGIBLE):
            return measured, None
        if not count:
            return centre + noise * self._change(0 * left, left)[0], None
        probe = self._unexplained(_signs(len(data)))
        choice = choose_weight(self._covariance, data, probe, count, averaging.pencil.size)
        average = centre + noise * self._change(choice.multipliers[None], left)[0]
        # With next to no noise, a fit may drop more of the truth than the noise would have spoilt.
        unsure = nodal and not choice.settled
        if unsure and _noise_share(averaging, (measured - average) / noise) < 0.7:
            return measured, None
        return average, choice

    def errors(self, count: int) -> Array:
        """Draws of the error in the average: that of the same fit to simulated measurements.

        They are draws of the posterior, less its mean, for the prior that the penalty amounts to.
        """
        random, choice = np.random.default_rng(0), self._choice
        noise = random.standard_normal((count, self._count))
        if choice is None:
            return self._noise * (
                noise if self._observe is None else self._change(0 * noise, noise)
            )
        truth = self._averaging.response(self._penalty.draws(count, random)) / choice.weight**0.5
        data = self._observed(truth) + noise
        multipliers = _conjugate_gradients(
            lambda block: self._covariance(block) + choice.weight * block,
            self._unexplained(data),
            2 * choice.steps,
        )
        return np.asarray(self._noise * choice.excess * (self._change(multipliers, data) - truth))

    def _observed(self, block: Array) -> Array:
        return block if self._observe is None else np.asarray((self._observe @ block.T).T)

    def _unexplained(self, block: Array) -> Array:
        return np.asarray(block - (block @ self._explained.conj().T) @ self._explained)

    def _correction(self, multipliers: Array) -> Array:
        loads, averaging = self._unexplained(multipliers), self._averaging
        loads = loads if self._observe is None else (self._observe.T @ loads.T).T
        return averaging.response(self._penalty.inverse(averaging.adjoint_response(loads)))

    def _covariance(self, block: Array) -> Array:
        return self._unexplained(self._observed(self._correction(block)))

    def _change(self, multipliers: Array, data: Array) -> Array:
        """The change in f for each row, with the levels that best fit what is left of the data."""
        change = self._correction(multipliers)
        if not len(self._levels):
            return change
        seen, left = self._observed(self._levels), data - self._observed(change)
        return np.asarray(change + np.linalg.lstsq(seen.T, left.T, rcond=None)[0].T @ self._levels)


def unseen_body() -> IllPosedError:
    return IllPosedError(
        "The problem has no unique solution: a body with neither a sensor nor a Dirichlet "
        "value could be at any level. Add a sample on each separate body of the mesh."
    )


def _conjugate_gradients(apply: Callable[[Array], Array], block: Array, most: int) -> Array:
    """Solve for all rows in step, so that they share their solves."""

    def dots(left: Array, right: Array) -> Array:
        return np.asarray(np.einsum("ij,ij->i", left.conj(), right).real[:, None])

    solution, residual, direction = 0 * block, block, block
    squares = dots(block, block)
    for _ in range(most):
        if squares.min() <= SIMULATED_FIT**2:
            break
        image = apply(direction)
        steps = squares / dots(direction, image)
        solution, residual = solution + steps * direction, residual - steps * image
        before, squares = squares, dots(residual, residual)
        direction = residual + squares / before * direction
    return solution


def _noise_share(averaging: Averaging, change: Array) -> float:
    """What noise does to w, over what `change` does, which is in units of the noise."""
    changes = averaging.inverse_response(np.array([_signs(len(change)), change]))
    of_noise, of_change = averaging.pencil.norms(changes)
    return float(of_noise / of_change) if of_change else np.inf


def _signs(count: int) -> Array:
    return np.random.default_rng(20240229).choice([-1.0, 1.0], count)
