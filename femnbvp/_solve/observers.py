"""Lets a caller of a user's function learn which equations that function solves."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .._equations.base import Model

_SOLVED: ContextVar[list[Model] | None] = ContextVar("solved", default=None)


@contextmanager
def observed_models() -> Iterator[list[Model]]:
    """Yield a list, to which each solve in this thread adds its model."""
    models: list[Model] = []
    token = _SOLVED.set(models)
    try:
        yield models
    finally:
        _SOLVED.reset(token)


def note_model(model: Model) -> None:
    if (models := _SOLVED.get()) is not None:
        models.append(model)
