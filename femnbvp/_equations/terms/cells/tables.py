"""Tables on a line that were taken for profiles in x, but may be laws of u."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ...._base.checks import Array
from ...._coefficients.callables import profile_range, warn_of_x
from ...assembly import Assembly
from ..term import Term


@dataclass(frozen=True)
class TableReview(Term):
    """A term that adds nothing, and warns if a table covers all of u as well as the line."""

    name: str
    low: float
    high: float

    def add_to(self, assembly: Assembly) -> None:
        assembly.reviews.append(self._review)

    def _review(self, states: Array) -> None:
        overshoot = 0.05 * (self.high - self.low)
        if self.low - overshoot <= states.real.min() and states.real.max() <= self.high + overshoot:
            warn_of_x(self.name, "a table that covers the range of u")


def table_reviews(values: Mapping[Any, Any], mesh: Any, name: str = "") -> Iterator[TableReview]:
    """A review for each such table among the `values`, which are by name and then by subdomain."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from table_reviews(value, mesh, key)
        elif span := profile_range(value, mesh):
            yield TableReview(name or key, *span)
