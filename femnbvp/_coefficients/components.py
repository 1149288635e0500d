"""Values with several components: velocities, tensors, and data for systems.

The keywords `steady`, `state` and `prefer_steady` are those of `parse_callable`.
"""

from __future__ import annotations

import contextlib
import reprlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError
from .._fem.function import DiscreteFunction, SeparatedValue, products_of
from .._fem.space import Space, space_of
from .._mesh.quadrature import Points
from .._time.piecewise import PiecewiseValue
from .callables import Call, parse_callable, warn_if_ambiguous
from .fields import Sampled
from .parse import discrete_field, is_by_cell, is_symbolic
from .regions import subdomain_owners


def components(
    value: Any,
    fill: Array,
    mesh: Any,
    name: str,
    *,
    steady: bool = True,
    state: bool = False,
    prefer_steady: bool = False,
) -> list[tuple[Any, str]]:
    """The scalar values, with their names, of a value that has the shape of the array `fill`.

    A scalar value stands for itself where `fill` is 1 and for zero where it is 0. It is refused
    if `fill` is 0 throughout.
    """
    reading = {"steady": steady, "state": state, "prefer_steady": prefer_steady}
    return [
        (_component(value, index, fill, mesh, name, reading), _indexed(name, index, fill))
        for index in np.ndindex(fill.shape)
    ]


def by_component(value: Any, space: Space, name: str, **reading: bool) -> list[tuple[Any, str]]:
    """A scalar value and its name for each component of a space."""
    if space.components == 1:
        return [(value, name)]
    return components(value, np.ones(space.components), space.mesh, name, **reading)


def is_nested(
    value: Any,
    mesh: Any,
    name: str,
    cells: Array | None = None,
    *,
    steady: bool = True,
    state: bool = False,
    prefer_steady: bool = False,
) -> bool:
    """Whether a value has components. A callable is tried on one of the `cells`."""
    reading = {"steady": steady, "state": state, "prefer_steady": prefer_steady}
    if isinstance(value, Mapping):
        owners = subdomain_owners(mesh, list(value), name)
        for owner, entry in enumerate(value.values()):
            owned = np.flatnonzero(owners == owner)
            if len(owned) and is_nested(entry, mesh, name, owned, **reading):
                return True
        return False
    if isinstance(value, DiscreteFunction | SeparatedValue):
        return _space_of(value).components > 1
    if _is_user_callable(value):
        call = parse_callable(value, name, **reading)
        if steady and call.of_t:
            return False
        return _returns_components(call, mesh, np.zeros(1, int) if cells is None else cells[:1])
    return _entries(value) is not None and not is_by_cell(value, mesh)


def value_shape_of(value: Any, mesh: Any, name: str) -> tuple[int, ...]:
    """The shape of a value of x and t at one point. A callable is tried in the first cell."""
    if isinstance(value, Mapping):
        return max((value_shape_of(entry, mesh, name) for entry in value.values()), default=())
    if isinstance(value, DiscreteFunction | SeparatedValue):
        return _space_of(value).itself.shape
    if _is_user_callable(value):
        call = parse_callable(value, name, steady=False)
        count = 5  # This number of points cannot be mistaken for a dimension.
        centre = mesh.refdom.p.mean(axis=1, keepdims=True).repeat(count, axis=1)
        value = _at_trial_time(call, Points.at(mesh, np.zeros(1, int), centre).x[:, 0])
        shape = []
        while _is_stacked(value, count if call.of_x else None):
            shape.append(len(value))
            value = value[0]
        return tuple(shape)
    entries = _entries(value)
    if entries is None or not len(entries) or is_by_cell(value, mesh):
        return ()
    return len(entries), *value_shape_of(entries[0], mesh, name)


def _space_of(value: DiscreteFunction | SeparatedValue) -> Space:
    function = products_of(value)[0][0] if isinstance(value, SeparatedValue) else value
    return space_of(function.space)


def _returns_components(call: Call, mesh: Any, cell: Array) -> bool:
    count = 5  # This number of points cannot be mistaken for a dimension.
    centre = mesh.refdom.p.mean(axis=1, keepdims=True).repeat(count, axis=1)
    x = Points.at(mesh, cell, centre).x[:, 0]
    if not call.of_u:
        return _is_stacked(_at_trial_time(call, x), count if call.of_x else None)
    # A table in u may refuse what lies outside it. These levels suit fractions, Celsius and kelvin.
    for level in 0.5, 20.0, 300.0, 1000.0:
        with contextlib.suppress(TypeError, ValueError, ArithmeticError), np.errstate(all="ignore"):
            return _is_stacked(call.call(x, 0.0, np.full(count, level)), count)
    return False


def _at_trial_time(call: Call, x: Array) -> Any:
    """A result that shows a callable's shape. One that fails at early times counts as a scalar."""
    with np.errstate(all="ignore"):
        if not call.of_t:
            return call.call(x, 0.0)
        for t in 0.0, 1.0:  # The solve may start later, so that 1 / t is a usable value.
            with contextlib.suppress(ValueError, ArithmeticError):
                return call.call(x, t)
    return 0.0


def _component(
    value: Any, index: tuple[int, ...], fill: Array, mesh: Any, name: str, reading: dict[str, bool]
) -> Any:
    """The scalar value that stands at `index`."""
    if isinstance(value, Mapping):
        return {
            key: _component(entry, index, fill, mesh, f"{name}[{key!r}]", reading)
            for key, entry in value.items()
        }
    if isinstance(value, DiscreteFunction) and space_of(value.space).components == fill.size:
        flat = int(np.ravel_multi_index(index, fill.shape))
        return discrete_field(value, flat, mesh, _indexed(name, index, fill))
    if (
        isinstance(value, SeparatedValue)
        and len(index) == 1
        and len(fill) == len(_space_of(value).parts) > 1
    ):
        return cast(Any, value).sub(index[0])
    if _is_user_callable(value):
        call = parse_callable(value, name, **reading)
        pointwise = call.of_x or call.of_u
        if not reading["steady"] and not any(index):
            warn_if_ambiguous(value, mesh, name, call)

        def pick(x: Any, t: Any, u: Any = None) -> Any:
            result = call.call(x, t, u)
            stacked = _is_stacked(result, x.shape[1] if pointwise else None, fill.shape)
            return _picked(result, stacked, index, fill, name)

        if pointwise:
            return Sampled(replace(call, call=pick), _indexed(name, index, fill))
        # A value of t that must be steady is refused later, and shown as the user wrote it.
        return value if reading["steady"] else lambda t: pick(None, t)
    by_cell = is_by_cell(value, mesh) and len(value) != len(fill)
    stacked = _entries(value) is not None and not by_cell
    return _picked(value, stacked, index, fill, name)


def _picked(value: Any, stacked: bool, index: tuple[int, ...], fill: Array, name: str) -> Any:
    """The entry at `index` of a value that is `stacked`, or what a scalar value means there."""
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
        is_vector = 1 in value.shape and len(value) > 1
        return list(value) if is_vector else value.tolist()
    if is_symbolic(value) and hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, np.matrix):
        return np.asarray(value)
    if isinstance(value, np.ndarray):  # A masked array or a quantity stays one.
        return value if value.ndim else None
    if hasattr(type(value), "to_base_units") and getattr(value, "shape", None):
        return value
    return value if isinstance(value, list | tuple) else None


def _is_stacked(result: Any, count: int | None, shape: tuple[int, ...] = ()) -> bool:
    """Whether a callable's result for `count` points has components, where `shape` is wanted."""
    if isinstance(result, np.ndarray):
        scalar = result.shape in ((), (1,), (count,), (1, count))
        # With as many points as components, a constant vector is the likelier reading.
        return not scalar or (result.shape == shape and result.size > 1)
    return isinstance(result, list | tuple) and (len(result) != count or shape[:1] == (count,))


def _is_user_callable(value: Any) -> bool:
    return callable(value) and not (
        isinstance(value, DiscreteFunction | PiecewiseValue | SeparatedValue) or is_symbolic(value)
    )


def _indexed(name: str, index: tuple[int, ...], fill: Array) -> str:
    return name if fill.size == 1 else name + "".join(f"[{i}]" for i in index)
