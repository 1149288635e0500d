"""The linear and the nonlinear parts of the densities of a form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import sympy

from ..._base.errors import InputError
from ..._coefficients.expressions import without_impulses
from ..._fem.components import Slot
from .symbols import FREE, NONLINEAR, Symbols, affine_parts


class LinearPart(NamedTuple):
    """A known factor between a slot of v and a slot of u or u'. A load has no `trial`."""

    test: Slot
    trial: Slot | None
    of_rate: bool
    factor: Any


def linear_parts(densities: Mapping[Slot, Any], symbols: Symbols) -> Iterator[LinearPart]:
    trials = symbols.slots["u"] | symbols.slots["r"]
    for test, density in densities.items():
        for key, factor in affine_parts(density, symbols.unknowns).items():
            if key is FREE or key in trials:
                yield LinearPart(test, trials.get(key), key in symbols.slots["r"], factor)


def nonlinear_parts(density: Any, symbols: Symbols) -> tuple[Any, Any]:
    """What is not linear in a density: the amount whose rate it holds, and the rest."""
    parts = affine_parts(density, symbols.unknowns)
    stored = sympy.S.Zero
    rest = parts.get(NONLINEAR, sympy.S.Zero)
    for symbol, amount in symbols.stored.items():
        factor = parts.get(symbol, sympy.S.Zero)
        if symbols.coefficient(factor).varies:
            rest += factor * symbol
        else:
            stored += factor * amount
    # Beside a factor that varies, nothing is conserved, and the chain rule applies.
    rates = {s: _chain_rule(amount, symbols) for s, amount in symbols.stored.items() if rest.has(s)}
    return stored, rest.xreplace(rates)


def _chain_rule(amount: Any, symbols: Symbols) -> Any:
    total = sympy.S.Zero
    for symbol in amount.free_symbols:
        slot = symbols.slots["u"].get(symbol)
        rate = symbols.of_slot("r", slot) if slot else symbols.known_rate(symbol)
        if rate is None:
            raise InputError(
                f"{symbols.coefficient(symbol).name} moves, and stands under a Dt that has a "
                "varying factor. Write that time derivative out, with Dt(u) alone."
            )
        total += without_impulses(amount.diff(symbol)) * rate
    return total
