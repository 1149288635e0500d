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
from .parameter import choose_weight

# A growing mode can make M + T K singular. These factors on M are tried until none is amplified.
SHIFTS = (1.0, 1.37, 1.93, 2.71, 3.89)
MOST_GAIN = 30
# Noise that changes w by less than this part of it is left in the data.
NEGLIGIBLE = 1e-5
# Rows of K that sum to more than this part of their size hold the solution, as a boundary does.
HELD = 0.05


class Averaging:
    """The map from w to f, on blocks of vectors. `adjoint` is the pencil of M and Kᴴ."""

    def __init__(
        self, pencil: Pencil, adjoint: Pencil, T: float, mean_load: Array, dissipative: bool
    ) -> None:
        self.pencil, self._adjoint, self.mean_load = pencil, adjoint, mean_load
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
        return self.shift * self.pencil.mass(self._adjoint.solve([self.shift], [block])[0])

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


def gradient_penalty(pencil: Pencil, boundary_load: Array, null_space: Array) -> Penalty:
    """The penalty whose matrix is the stiffness of `pencil`, centred where it is least."""

    def inverse(block: Array) -> Array:
        return pencil.solve([0.0], [block])[0]

    return Penalty(inverse, inverse(boundary_load[None])[0], null_space)


def operator_penalty(averaging: Averaging) -> Penalty:
    """The mean square of (1 + T M⁻¹K) w, for unknowns that have no gradient."""
    pencil = averaging.pencil
    masses, row_sizes = pencil.row_scales()
    volume = masses.sum()

    def inverse(block: Array) -> Array:
        return averaging.response(volume * pencil.solve_mass(averaging.adjoint_response(block)))

    # Either way, an offset such as 273 K costs nothing.
    ones = np.ones((1, pencil.size))
    leak = pencil.stiffness(ones)[0]
    if (np.abs(leak) <= HELD * row_sizes).all():
        return Penalty(inverse, 0 * ones[0], ones)
    leak = leak / (size := np.abs(leak).max())
    offset = np.vdot(leak, averaging.mean_load / size) / np.vdot(leak, leak)
    return Penalty(inverse, offset * ones[0], ones[:0])


def regularise(
    averaging: Averaging, penalty: Penalty, observe: Any, measured: Array, noise: float
) -> tuple[Array, float]:
    """The average and the weight, for `measured` ≈ observe @ f. None observes every unknown."""
    pencil = averaging.pencil

    def observed(block: Array) -> Array:
        return block if observe is None else np.asarray((observe @ block.T).T)

    def correction(multipliers: Array) -> Array:
        loads = multipliers if observe is None else (observe.T @ multipliers.T).T
        return averaging.response(penalty.inverse(averaging.adjoint_response(loads)))

    average = averaging.average(penalty.prior_mean)
    null_space = (
        averaging.response(penalty.null_space) if len(penalty.null_space) else penalty.null_space
    )
    # The levels are fitted freely, so the weight is chosen from what they cannot explain.
    explained = (
        scipy.linalg.orth(observed(null_space).T).T if len(null_space) else observed(null_space)
    )

    if len(explained) < len(null_space):
        raise IllPosedError(
            "The problem has no unique solution: a body with neither a sensor nor a Dirichlet "
            "value could be at any level. Add a sample on each separate body of the mesh."
        )

    def unexplained(block: Array) -> Array:
        return np.asarray(block - (block @ explained.conj().T) @ explained)

    data = unexplained(unexplained(measured - observed(average[None])[0])) / noise
    data = data.astype(np.result_type(data, pencil.dtype))
    count = len(data) - len(explained)
    if observe is None and (count == 0 or _noise_share(averaging, data) < NEGLIGIBLE):
        return measured, 0.0

    weight, settled = 0.0, True
    if count:
        choice = choose_weight(
            lambda block: unexplained(observed(correction(unexplained(block)))),
            data,
            unexplained(_signs(len(data))),
            count,
            pencil.size,
        )
        weight, settled = choice.weight / len(data), choice.settled
        average = average + noise * correction(unexplained(choice.multipliers[None]))[0]
    if len(null_space):
        left = measured - observed(average[None])[0]
        average = (
            average + np.linalg.lstsq(observed(null_space).T, left, rcond=None)[0] @ null_space
        )
    # With next to no noise, a fit may drop more of the truth than the noise would have spoilt.
    if (
        observe is None
        and not settled
        and _noise_share(averaging, (measured - average) / noise) < 0.7
    ):
        return measured, 0.0
    return average, weight


def _noise_share(averaging: Averaging, change: Array) -> float:
    """What noise does to w, over what `change` does, which is in units of the noise."""
    changes = averaging.inverse_response(np.array([_signs(len(change)), change]))
    of_noise, of_change = averaging.pencil.norms(changes)
    return float(of_noise / of_change) if of_change else np.inf


def _signs(count: int) -> Array:
    return np.random.default_rng(20240229).choice([-1.0, 1.0], count)
