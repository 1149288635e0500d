"""Numbers and arrays as users pass them, checked and converted."""

import numbers
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .wrapped import missing_entries, refuse_durations, without_units

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)


def finite_array(value: Any, name: str, *, real: bool = False) -> Array:
    """A float64 or complex128 copy of `value`, with every entry finite."""
    value = without_units(value, name)
    missing = np.False_
    try:
        # A netCDF variable gives a masked array, and cannot be asked for a copy.
        array = np.array(np.asanyarray(value), subok=True)
        missing = missing_entries(value, array)
        array = np.asarray(array)
        if array.dtype.kind == "O" and not any(isinstance(v, str | None) for v in array.flat):
            array = array.astype(complex)  # This converts SymPy numbers and fractions.
            array = array if array.imag.any() else array.real
    except InputError:  # A Constant says itself why it cannot stand here.
        raise
    except (TypeError, ValueError, OverflowError):
        array = np.array(None)
    if missing.any():
        raise InputError(
            f"{name} has masked entries or fill values, which mark missing data, the first at "
            f"{np.argwhere(missing)[0].tolist()}. Fill them in or leave them out."
        )
    if array.dtype.kind not in "biufc":
        refuse_durations(value, name)
        place = getattr(type(value), "_place", None)  # Declared values say where they belong.
        if place:
            raise InputError(f"{name} cannot be {reprlib.repr(value)}, which is {place}.")
        raise InputError(
            f"{name} must hold numbers, in a regular shape; got {reprlib.repr(value)}."
        )
    if real and array.dtype.kind == "c":
        raise InputError(f"{name} must be real; got {reprlib.repr(value)}.")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        entry = f"{name}[{', '.join(map(str, index))}]" if index else name
        shown = "NaN" if np.isnan(array[index]) else array[index]
        raise InputError(f"{entry} is {shown}, and must be finite. Replace or remove it.")
    return array


def positive_number(value: Any, name: str) -> float:
    """`value` as a float above zero."""
    number = finite_array(value, name, real=True)
    if number.ndim or number <= 0 or isinstance(value, bool):
        raise InputError(f"{name} must be a positive number; got {reprlib.repr(value)}.")
    return float(number)


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """`value` as an int between `least` and `most`."""
    refuse_durations(value, name)  # NumPy's durations count as whole numbers.
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise InputError(f"{name} must be a whole number {allowed}; got {reprlib.repr(value)}.")
