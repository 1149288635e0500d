"""Values with several components: velocities, tensors, and data for systems."""

from __future__ import annotations

import contextlib
import reprlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._fem.function import DiscreteFunction
from .._fem.space import Space, space_of
from .._mesh.quadrature import Points
from .._time.exact import PiecewiseValue
from .callables.signatures import parse_callable
from .fields import Sampled
from .parse import discrete_field, is_by_cell, is_symbolic
from .regions import subdomain_owners

# Tuned: a table in u may refuse what lies outside it: these suit fractions, Celsius and kelvin.
_TRIAL_STATES = 0.5, 20.0, 300.0, 1000.0


def components(
    value: Any, fill: Any, mesh: Any, name: str, *, steady: bool = True, state: bool = False
) -> list[tuple[Any, str]]:
    """The scalar values, with their names, of a value that has the shape of the array `fill`.

    A scalar value stands for itself where `fill` is 1 and for zero where it is 0. It is refused
    if `fill` is 0 throughout.
    """
    return [
        (_component(value, index, fill, mesh, name, steady, state), _indexed(name, index, fill))
        for index in np.ndindex(fill.shape)
    ]


def by_component(
    value: Any, space: Space, name: str, *, steady: bool = True, state: bool = False
) -> list[tuple[Any, str]]:
    """A scalar value and its name for each component of a space."""
    if space.components == 1:
        return [(value, name)]
    return components(
        value, np.ones(space.components), space.mesh, name, steady=steady, state=state
    )


def is_nested(
    value: Any, mesh: Any, name: str, cells: Any = None, *, steady: bool = True, state: bool = False
) -> bool:
    """Whether a value has components. A callable is tried on one of the `cells`."""
    if isinstance(value, Mapping):
        owners = subdomain_owners(mesh, list(value), name)
        owned = (np.flatnonzero(owners == owner) for owner in range(len(value)))
        return any(
            len(cells) and is_nested(entry, mesh, name, cells, steady=steady, state=state)
            for entry, cells in zip(value.values(), owned, strict=True)
        )
    if isinstance(value, DiscreteFunction):
        return space_of(value.space).components > 1
    if _is_user_callable(value):
        call = parse_callable(value, name, steady=steady, state=state)
        if steady and call.of_t:
            return False
        # Five points, so that their number is not mistaken for a dimension.
        centre = mesh.refdom.p.mean(axis=1, keepdims=True).repeat(5, axis=1)
        x = Points.at(mesh, np.zeros(1, int) if cells is None else cells[:1], centre).x[:, 0]
        if not call.of_u:
            return _is_stacked(call.call(x, 0.0), 5 if call.of_x else None)
        for level in _TRIAL_STATES:
            with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                return _is_stacked(call.call(x, 0.0, np.full(5, level)), 5)
        return False
    return _entries(value) is not None and not is_by_cell(value, mesh)


def _component(
    value: Any, index: tuple[int, ...], fill: Any, mesh: Any, name: str, steady: bool, state: bool
) -> Any:
    if isinstance(value, Mapping):
        return {
            key: _component(entry, index, fill, mesh, f"{name}[{key!r}]", steady, state)
            for key, entry in value.items()
        }
    if isinstance(value, DiscreteFunction) and space_of(value.space).components == fill.size:
        flat = int(np.ravel_multi_index(index, fill.shape))
        return discrete_field(value, flat, mesh, _indexed(name, index, fill))
    if _is_user_callable(value):
        call = parse_callable(value, name, steady=steady, state=state)
        pointwise = call.of_x or call.of_u

        def pick(x: Any, t: Any, u: Any = None) -> Any:
            result = call.call(x, t, u)
            stacked = _is_stacked(result, x.shape[1] if pointwise else None, fill.shape)
            return _picked(result, stacked, index, fill, name)

        if pointwise:
            return Sampled(replace(call, call=pick), _indexed(name, index, fill))
        # A steady value of t is refused later, as the user wrote it.
        return value if steady else lambda t: pick(None, t)
    by_cell = is_by_cell(value, mesh) and len(value) != len(fill)
    return _picked(value, _entries(value) is not None and not by_cell, index, fill, name)


def _picked(value: Any, stacked: bool, index: tuple[int, ...], fill: Any, name: str) -> Any:
    if not stacked and (fill.any() or fill.size == 1):
        return value if fill[index] or fill.size == 1 else 0
    entry = value
    for position, length in zip(index, fill.shape, strict=True):
        entries = _entries(entry) if stacked else None
        if entries is None or len(entries) != length:
            wanted = f"a sequence of {length}" if fill.ndim == 1 else f"a {fill.shape} nesting of"
            raise InputError(
                f"{name} must be {'a scalar value or ' if fill.any() else ''}{wanted} values "
                f"here; got {reprlib.repr(value)}."
            )
        entry = entries[position]
    return entry


def _entries(value: Any) -> Any:
    """The sequence of entries of a list, tuple, array or SymPy matrix, else None."""
    if getattr(value, "is_Matrix", False) and hasattr(value, "tolist"):
        return list(value) if 1 in value.shape and len(value) > 1 else value.tolist()
    if is_symbolic(value) and hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, np.ndarray):  # a masked array or a quantity stays one
        return (
            (np.asarray(value) if isinstance(value, np.matrix) else value) if value.ndim else None
        )
    if hasattr(type(value), "to_base_units") and getattr(value, "shape", None):
        return value
    return value if isinstance(value, list | tuple) else None


def _is_stacked(result: Any, count: int | None, shape: tuple[int, ...] = ()) -> bool:
    """Whether a callable's result for `count` points has components."""
    if isinstance(result, np.ndarray):
        scalar = result.shape in ((), (1,), (count,), (1, count))
        # With as many points as components, a constant vector is the likelier reading.
        return not scalar or (result.shape == shape and result.size > 1)
    return isinstance(result, list | tuple) and (len(result) != count or shape[:1] == (count,))


def _is_user_callable(value: Any) -> bool:
    return callable(value) and not (
        isinstance(value, DiscreteFunction | PiecewiseValue) or is_symbolic(value)
    )


def _indexed(name: str, index: tuple[int, ...], fill: Any) -> str:
    return name if fill.size == 1 else name + "".join(f"[{i}]" for i in index)
