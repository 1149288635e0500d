"""Arrays that carry units or marks for missing data, which NumPy would drop in silence."""

import datetime
import sys
from typing import Any

import numpy as np

from .errors import InputError, warn

_UNIT_PACKAGES = "pint", "astropy.units", "unyt"
# This is NC_FILL_FLOAT and NC_FILL_DOUBLE of netcdf.h, which stand where nothing was written.
NETCDF_FILL = 9.969209968386869e36


def has_units(value: Any) -> bool:
    return any(hasattr(type(value), name) for name in ("to_base_units", "in_mks", "si"))


def without_units(value: Any, name: str) -> Any:
    """The magnitude of a quantity, with a warning unless its unit is a coherent one of the SI."""
    if not any(package in sys.modules for package in _UNIT_PACKAGES):
        return value
    if isinstance(value, list | tuple):
        nested = any(not isinstance(item, float | int) for item in value)
        return [without_units(item, name) for item in value] if nested else value
    kind = type(value)
    if hasattr(getattr(value, "dtype", None), "units"):  # a column of pint-pandas
        return without_units(value.array.quantity, name)
    if hasattr(kind, "to_base_units"):  # pint
        magnitude = value.magnitude
        unit = value.units
        base = value.to_base_units().magnitude
    elif hasattr(kind, "in_mks"):  # unyt
        magnitude = value.value
        unit = value.units
        base = value.in_mks().value
    elif hasattr(kind, "si") and hasattr(kind, "unit"):  # Astropy
        magnitude = value.value
        unit = value.unit
        base = value.si.value
    else:
        return value
    if not np.allclose(magnitude, base, rtol=1e-12, atol=0, equal_nan=True):
        warn(
            f"{name} is a quantity in {unit}, and units are not converted: its magnitude is taken "
            "as it stands. Give plain numbers in one system of units, such as "
            "`quantity.to_base_units().magnitude`."
        )
    return magnitude


def refuse_durations(value: Any, name: str) -> None:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        raise InputError(
            f"{name} must be a plain number; got the duration {value}. For seconds, divide it by "
            "np.timedelta64(1, 's')."
        )


def missing_entries(value: Any, array: Any) -> Any:
    """Where `array`, made from `value` with its subclass kept, is masked or has a fill value."""
    missing = np.ma.getmask(array)
    if isinstance(value, list | tuple) and array.ndim > 1 and any(map(np.ma.isMA, value)):
        missing = np.array([np.ma.getmaskarray(row) for row in value])
    if array.dtype.kind in "iuf" and not isinstance(value, float | int):
        for fill in _fill_values(value, array.dtype):
            missing = missing | (np.asarray(array) == fill)
    return missing


def _fill_values(value: Any, dtype: np.dtype[Any]) -> list[float]:
    """The marks for missing data: netCDF's default, and those that a file's variable declares."""
    fills = [NETCDF_FILL] if dtype.kind == "f" and dtype.itemsize > 2 else []
    if isinstance(value, np.ndarray):
        return fills
    attributes = getattr(value, "attrs", None)
    for key in "_FillValue", "missing_value":
        fill = getattr(value, key, None) if attributes is None else attributes.get(key)
        if fill is not None:
            fills += np.ravel(fill).tolist()
    return fills
