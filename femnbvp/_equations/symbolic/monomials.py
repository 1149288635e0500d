"""Expressions as sums of products of powers, which stay collected under differentiation.

SymPy differentiates each base once. All else is arithmetic on numbers, so that repeated
derivatives are cheap, and terms that cancel do so before they are evaluated. Constants alone
need no SymPy, which is why it is imported on use.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..._base.checks import EPS, Array

Monomial = tuple[tuple[int, float], ...]  # the numbers of its bases, sorted, with their exponents
Sum = dict[Monomial, complex]

# With more terms than this, the Krylov method is quicker than the algebra.
MOST_TERMS = 3000


class TooManyTermsError(ArithmeticError):
    """A sum has grown too large to be worth forming or evaluating."""


def collected(terms: Iterable[tuple[Monomial, complex]]) -> Sum:
    """The sum of the terms, less those that cancel to rounding."""
    totals: Sum = {}
    sizes: dict[Monomial, float] = {}
    for monomial, factor in terms:
        totals[monomial] = totals.get(monomial, 0.0) + factor
        sizes[monomial] = sizes.get(monomial, 0.0) + abs(factor)
        if len(totals) > MOST_TERMS:
            raise TooManyTermsError
    # A factor that has overflowed stays, so that the caller sees it.
    return {
        monomial: total
        for monomial, total in totals.items()
        if not abs(total) <= 16 * EPS * sizes[monomial] < np.inf
    }


def added(sums: Iterable[Sum]) -> Sum:
    return collected(term for terms in sums for term in terms.items())


def multiplied(left: Sum, right: Sum) -> Sum:
    return collected((_product(m, n), a * b) for m, a in left.items() for n, b in right.items())


def _product(left: Monomial, right: Monomial) -> Monomial:
    if not (left and right):
        return left or right
    exponents = dict(left)
    for base, exponent in right:
        exponents[base] = exponents.get(base, 0) + exponent
    return tuple(sorted(item for item in exponents.items() if item[1]))


class Algebra:
    """The bases met so far, and their derivatives."""

    def __init__(self) -> None:
        self.bases: list[Any] = []
        self._numbers: dict[Any, int] = {}
        self._slopes: dict[tuple[int, int], Sum] = {}

    def parsed(self, expression: Any) -> Sum:
        """A SymPy expression as a sum of monomials."""
        from ..._coefficients.expressions import SPACE, number

        if not expression.free_symbols:
            return collected([((), number(expression))])
        # Multiplying out a polynomial such as (x − 1000)(1001 − x) would lose its digits.
        if expression.is_Add and not expression.is_polynomial(*SPACE):
            return added(map(self.parsed, expression.args))
        if expression.is_Mul:
            product: Sum = {(): 1.0}
            for factor in expression.args:
                product = multiplied(product, self.parsed(factor))
            return product
        if expression.is_Pow and expression.exp.is_number and expression.exp.is_real:
            return self.power(expression.base, number(expression.exp).real)
        return self.power(expression, 1)

    def power(self, base: Any, exponent: float) -> Sum:
        """The sum whose only term is a power of the SymPy expression `base`."""
        if base not in self._numbers:
            self._numbers[base] = len(self.bases)
            self.bases.append(base)
        return {((self._numbers[base], exponent),): 1.0}

    def derivative(self, terms: Sum, axis: int) -> Sum:
        """The partial derivative along one axis."""
        return collected(self._differentiated(terms, axis))

    def _differentiated(self, terms: Sum, axis: int) -> Iterator[tuple[Monomial, complex]]:
        """The terms that the product rule and the chain rule give."""
        for monomial, factor in terms.items():
            for base, exponent in monomial:
                lowered = _product(monomial, ((base, -1),))
                for inner, slope in self._slope(base, axis).items():
                    yield _product(lowered, inner), factor * exponent * slope

    def _slope(self, base: int, axis: int) -> Sum:
        if (base, axis) not in self._slopes:
            from ..._coefficients.expressions import partial

            self._slopes[base, axis] = self.parsed(partial(self.bases[base], axis))
        return self._slopes[base, axis]


class MonomialTable:
    """Evaluates sums at fixed points, and each power of a base only once."""

    def __init__(self, algebra: Algebra, x: Array) -> None:
        self._algebra = algebra
        self._shape = x.shape[1:]
        self._variables = dict(zip("xyz", x, strict=False))
        self._powers: dict[tuple[int, float], Array] = {}

    def _power(self, base: int, exponent: float) -> Array:
        if (base, exponent) not in self._powers:
            from ..._coefficients.expressions import evaluator

            if exponent == 1:
                values = evaluator(self._algebra.bases[base])(self._variables)
            else:
                values = self._power(base, 1) ** exponent
            self._powers[base, exponent] = values
        return self._powers[base, exponent]

    def __call__(self, terms: Sum) -> tuple[Array, float]:
        """The values, and the largest sum of the terms' magnitudes, which bounds their rounding."""
        total = np.zeros(self._shape)
        bulk = np.zeros(self._shape)
        with np.errstate(all="ignore"):
            for monomial, factor in terms.items():
                term: Any = factor
                for base, exponent in monomial:
                    term = term * self._power(base, exponent)
                total = total + term
                bulk += np.abs(term)
        return total, float(bulk.max(initial=0.0))
