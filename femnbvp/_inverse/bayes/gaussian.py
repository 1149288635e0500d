"""The posterior of a linear model, and its most probable point that is nowhere negative."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.checks import Array

# Derived: columns are accurate to about 1e-8, so a mixture of them below this may be zero.
COLLINEAR = 1e-6
# Tuned (tests/inverse/test_infer.py): bounds are added this many at a time, until none is passed
# by more than this part of its scale.
BOUNDS_AT_ONCE = 100
BOUND_SLACK = 1e-4
MOST_ROUNDS = 40


class FreeColumns:
    """The readings of parameters that have no prior, and so are fitted by least squares."""

    def __init__(self, columns: Array) -> None:
        norms = np.linalg.norm(columns, axis=0)
        scales = 1 / np.where(norms, norms, 1)
        padded = np.vstack([columns * scales, np.zeros((len(norms), len(norms)))])
        left, sizes, right = np.linalg.svd(padded, full_matrices=False)
        seen = sizes > COLLINEAR
        self._range = left[: len(columns), seen]
        self.rank = int(seen.sum())
        self.inverse: Array = (scales[:, None] * right[seen].T / sizes[seen]) @ self._range.T
        # The mixtures that no reading sees, and which parameters are in one.
        self.unseen: Array = right[~seen] * scales
        self.undetermined: Array = np.linalg.norm(right[~seen], axis=0) > np.sqrt(COLLINEAR)

    def unexplained(self, columns: Array) -> Array:
        for _ in range(2):  # an offset such as 293 K may be far above the rest
            columns = columns - self._range @ (self._range.T @ columns)
        return columns


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Parameters gain @ data + factor @ ξ, where ξ is standard normal."""

    gain: Array
    factor: Array
    degrees_of_freedom: float  # that the parameters with a prior take from the data


def triangular(matrix: Array) -> Array:
    """The factor R of QR, whose columns have the same products with each other."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def posterior(free: FreeColumns, features: Array) -> Gaussian:
    """Of (β, z) in data = free β + features z + noise, for standard normal z and noise."""
    left, sizes, right = np.linalg.svd(free.unexplained(features), full_matrices=False)
    gain = right.T * (sizes / (1 + sizes**2)) @ free.unexplained(left).T
    factor = np.eye(right.shape[1]) - right.T * (1 - 1 / np.hypot(1, sizes)) @ right
    through = free.inverse @ features
    own = np.zeros((len(through), len(through)))
    triangle = triangular(free.inverse.T) if len(through) else own
    own[:, : len(triangle)] = triangle.T
    return Gaussian(
        np.vstack([free.inverse - through @ gain, gain]),
        np.block([[own, -through @ factor], [np.zeros(through.T.shape), factor]]),
        float((sizes**2 / (1 + sizes**2)).sum()),
    )


def least_change(margins: Callable[[Array], Array], rows: Callable[[Array], Array]) -> Array:
    """The shortest ξ whose `margins` are not negative. `rows` gives their gradients, by index.

    That is least-distance programming (Lawson and Hanson, Solving Least Squares Problems, 1974,
    chapter 23), here on the bounds that are passed or hold with equality.
    """
    from scipy.optimize import nnls

    active = np.zeros(0, int)
    change = np.zeros(rows(active).shape[1])
    at_zero = now = margins(change)
    for _ in range(MOST_ROUNDS):
        passed = np.setdiff1d(np.flatnonzero(now < -BOUND_SLACK), active)
        if not len(passed):
            break
        # The worst are neighbours, and one of them would do. So take them at all depths.
        passed = passed[np.argsort(now[passed])][:: 1 + len(passed) // BOUNDS_AT_ONCE]
        active = np.append(active, passed)
        gradients = rows(active)
        norms = np.maximum(np.linalg.norm(gradients, axis=1), BOUND_SLACK**2)
        needs = -at_zero[active] / norms
        unit = needs.max()
        # A little give in each bound keeps them independent of each other.
        give = BOUND_SLACK * np.eye(len(active))
        matrix = np.vstack([gradients.T / norms, give, needs / unit])
        target = np.eye(1, len(matrix), len(matrix) - 1)[0]
        triangle = triangular(np.column_stack([matrix, target]))
        multipliers = nnls(triangle[:, :-1], triangle[:, -1], maxiter=100 * len(active))[0]
        residual = matrix @ multipliers - target
        change = unit * residual[: len(change)] / (residual @ residual)
        active, now = active[multipliers > 0], margins(change)
    return change
