"""The powers gⱼ = Aʲf of a diffusion operator, taken symbolically and projected afterwards."""

from collections.abc import Iterable, Iterator
from itertools import count, islice

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._coefficients.fields import Field
from ..._fem.assembly import assembled_vector
from ..._fem.basis import ShapeFunctions, shape_batches
from ..._fem.space import Space
from ..coefficients import Coefficients
from .compatibility import CompatibilityConditions, check_smooth
from .monomials import MOST_TERMS, Algebra, MonomialTable, Sum, TooManyTermsError, added, multiplied

MOST_WORK = 2e9  # tuned: terms times points, for one power
CANCELLATION = 1e6  # tuned: the most that the terms of a power may exceed their sum
_RANGE = 1e-140, 1e140  # derived: of a power, so that its square can be formed
_KEPT_BATCHES = 8  # tuned: a limit on memory


class SymbolicOperator:
    """A u = (div(diffusion ∇u) + reaction · u) / capacity − velocity · ∇u, on sums of monomials."""

    def __init__(self, coefficients: Coefficients) -> None:
        self.algebra, self._axes = Algebra(), range(coefficients.dim)
        self._diffusion = [self.parsed(field) for field in coefficients.diffusion]
        self._reaction = self.parsed(coefficients.reaction)
        self._outflow = [multiplied({(): -1.0}, self.parsed(v)) for v in coefficients.velocity]
        capacity = coefficients.capacity
        self._per_capacity: Sum = (
            self.algebra.power(capacity.expression, -1)
            if capacity.constant is None
            else {(): 1 / capacity.constant}
        )

    def parsed(self, field: Field) -> Sum:
        if field.constant is None:
            return self.algebra.parsed(field.expression)
        return {(): field.constant} if field.constant else {}

    def __call__(self, u: Sum, source: Sum) -> tuple[Sum, list[Sum]]:
        """A u + source / capacity, and diffusion ∇u."""
        derivative, axes, D = self.algebra.derivative, self._axes, self._diffusion
        gradient = [derivative(u, axis) for axis in axes]
        if len(D) == 1:
            flux = [multiplied(D[0], slope) for slope in gradient]
        else:
            flux = [added(map(multiplied, D[len(axes) * axis :], gradient)) for axis in axes]
        gain = added([*map(derivative, flux, axes), multiplied(self._reaction, u), source])
        convection = map(multiplied, self._outflow, gradient)
        return added([multiplied(self._per_capacity, gain), *convection]), flux


class Projector:
    """Evaluates sums on the whole mesh, and tests them with capacity times each basis function."""

    def __init__(self, space: Space, coefficients: Coefficients, algebra: Algebra) -> None:
        self.space, self._coefficients, self._algebra = space, coefficients, algebra
        first = list(islice(self._fresh(), _KEPT_BATCHES + 1))
        self._kept = first if len(first) <= _KEPT_BATCHES else None
        self.points = space.mesh.nelements * first[0][0].points.shape[1]

    def _fresh(self) -> Iterator[tuple[ShapeFunctions, MonomialTable, Array]]:
        for shapes in shape_batches(self.space, 2):
            points = shapes.points
            yield (
                shapes,
                MonomialTable(self._algebra, points.x),
                self._coefficients.capacity_at(points),
            )

    def bulk(self, sums: Iterable[Sum]) -> float:
        """The largest sum of the magnitudes of the terms."""
        return max(table(terms)[1] for terms in sums for _, table, _ in self._kept or self._fresh())

    def moments(self, terms: Sum) -> tuple[Array, float, float]:
        """m(g, ·), the largest |g|, and the largest sum of the magnitudes of its terms."""
        sizes = []

        def parts() -> Iterator[tuple[Array, Array]]:
            for shapes, table, capacity in self._kept or self._fresh():
                values, bulk = table(terms)
                sizes.append((np.abs(values).max(), bulk))
                yield shapes.dofs, shapes.element_vectors((capacity * values)[None])

        with np.errstate(all="ignore"):
            moments = assembled_vector(self.space.size, parts())
        size, bulk = np.max(sizes, axis=0)
        return moments, size, bulk


def moments(
    f: Field, source: Field, coefficients: Coefficients, space: Space, rim: CompatibilityConditions
) -> Iterator[Array]:
    """m(gⱼ, ·) for j = 1, 2, …, as long as gⱼ₋₁ meets the boundary conditions."""
    for field in [f, source, *coefficients.fields]:
        check_smooth(field, space.mesh)
    j = 0
    try:
        operator = SymbolicOperator(coefficients)
        projector = Projector(space, coefficients, operator.algebra)
        on_rim = MonomialTable(operator.algebra, rim.x)
        power, forcing = operator.parsed(f), operator.parsed(source)
        size = bulk = projector.bulk([power])
        for j in count():
            following, flux = operator(power, {} if j else forcing)
            if len(following) * projector.points > MOST_WORK:
                raise TooManyTermsError
            # The part of a size that stands for rounding grows with the cancellation.
            rounding = 1e-3 * bulk
            rim.check(
                _label(j),
                j == 0,
                on_rim(power)[0],
                size + rounding,
                np.array([on_rim(part)[0] for part in flux]),
                0.0 if rim.fixed.all() else projector.bulk(flux) * (size + rounding) / (bulk or 1),
            )
            load, size, bulk = projector.moments(following)
            if size <= 100 * EPS * bulk < np.inf:
                following, load, size, bulk = {}, np.zeros(space.size), 0.0, 0.0
            elif not _RANGE[0] < size < _RANGE[1]:
                raise InputError(f"{_label(j + 1)} is too large or too small for floating point.")
            elif bulk > CANCELLATION * size:
                raise InputError(f"The terms of {_label(j + 1)} cancel, and rounding ruins it.")
            power = following
            yield load
    except TooManyTermsError:
        raise InputError(
            f"The expression for {_label(j + 1)} grows too large: the limits are {MOST_TERMS:,} "
            f"terms, and {MOST_WORK:.0e} terms times quadrature points."
        ) from None


def _label(j: int) -> str:
    return ("f", "A f")[j] if j < 2 else f"A^{j} f"
