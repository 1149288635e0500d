"""The powers gⱼ = Aʲf of a diffusion operator, taken symbolically and projected afterwards."""

from collections.abc import Iterable, Iterator
from itertools import count, islice

import numpy as np

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._coefficients.fields import Field
from ..._fem.assembly import assemble_vector
from ..._fem.basis import ShapeFunctions, shape_batches
from ..._fem.space import Space
from ..coefficients import Coefficients
from .compatibility import CompatibilityConditions, check_smooth
from .monomials import MOST_TERMS, Algebra, MonomialTable, Sum, TooManyTermsError, added, multiplied

# One power may take so many terms times quadrature points to evaluate.
MOST_WORK = 2e9


class SymbolicOperator:
    """A u = (div(diffusion ∇u) + reaction · u) / capacity − velocity · ∇u, on sums of monomials."""

    def __init__(self, coefficients: Coefficients) -> None:
        self.algebra = Algebra()
        self._axes = range(coefficients.dim)
        self._diffusion = [self.parsed(field) for field in coefficients.diffusion]
        self._reaction = self.parsed(coefficients.reaction)
        self._minus_velocity = [
            multiplied({(): -1.0}, self.parsed(v)) for v in coefficients.velocity
        ]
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
        derivative = self.algebra.derivative
        axes = self._axes
        gradient = [derivative(u, axis) for axis in axes]
        if len(self._diffusion) == 1:
            flux = [multiplied(self._diffusion[0], slope) for slope in gradient]
        else:
            dim = len(axes)
            rows = [self._diffusion[dim * axis : dim * (axis + 1)] for axis in axes]
            flux = [added(map(multiplied, row, gradient)) for row in rows]
        divergence = map(derivative, flux, axes)
        gain = added([*divergence, multiplied(self._reaction, u), source])
        convection = map(multiplied, self._minus_velocity, gradient)
        return added([multiplied(self._per_capacity, gain), *convection]), flux


class Projector:
    """Evaluates sums on the whole mesh, and tests them with capacity times each basis function."""

    def __init__(self, space: Space, coefficients: Coefficients, algebra: Algebra) -> None:
        self.space = space
        self._coefficients = coefficients
        self._algebra = algebra
        # The tables of a small mesh are kept. Those of a large one would take too much memory.
        most_kept = 8
        first = list(islice(self._fresh(), most_kept + 1))
        self._kept = first if len(first) <= most_kept else None
        shapes, _, _ = first[0]
        self.points = space.mesh.nelements * shapes.points.shape[1]

    def _fresh(self) -> Iterator[tuple[ShapeFunctions, MonomialTable, Array]]:
        """For each batch of cells: the shape functions, a table of monomials and the capacity."""
        for shapes in shape_batches(self.space, 2):
            points = shapes.points
            table = MonomialTable(self._algebra, points.x)
            yield shapes, table, self._coefficients.capacity_at(points)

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
            moments = assemble_vector(self.space.size, parts())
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
        power = operator.parsed(f)
        forcing = operator.parsed(source)
        size = bulk = projector.bulk([power])
        for j in count():
            following, flux = operator(power, {} if j else forcing)
            if len(following) * projector.points > MOST_WORK:
                raise TooManyTermsError
            # A condition is judged against a size that grows with the cancellation of the terms.
            value_scale = size + 1e-3 * bulk
            flux_scale = 0.0
            if not rim.fixed.all():
                flux_scale = projector.bulk(flux) * value_scale / (bulk or 1)
            rim_values, _ = on_rim(power)
            rim_flux = np.array([on_rim(component)[0] for component in flux])
            rim.check(_label(j), j == 0, rim_values, value_scale, rim_flux, flux_scale)
            load, size, bulk = projector.moments(following)
            if size <= 100 * EPS * bulk < np.inf:
                # The terms cancel to rounding, so this power and all later ones vanish.
                following = {}
                load = np.zeros(space.size)
                size = 0.0
                bulk = 0.0
            elif not 1e-140 < size < 1e140:  # The square of a power must not overflow.
                raise InputError(f"{_label(j + 1)} is too large or too small for floating point.")
            elif bulk > 1e6 * size:  # More than six digits are lost.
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
