"""Lets a caller of a user's function learn what that function solves."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from ..._equations.base import Model
from .swing import ThermalWave


@dataclass(frozen=True)
class Observed:
    models: list[Model] = field(default_factory=list)
    swings: list[ThermalWave] = field(default_factory=list)  # that the mesh certainly cannot hold


_OBSERVED: ContextVar[Observed | None] = ContextVar("observed", default=None)


@contextmanager
def observed_solves() -> Iterator[Observed]:
    """Yield a record, to which each solve in this thread adds."""
    observed = Observed()
    token = _OBSERVED.set(observed)
    try:
        yield observed
    finally:
        _OBSERVED.reset(token)


def note_model(model: Model) -> None:
    if observed := _OBSERVED.get():
        observed.models.append(model)


def note_swings(swings: list[ThermalWave]) -> None:
    if observed := _OBSERVED.get():
        observed.swings.extend(swings)
