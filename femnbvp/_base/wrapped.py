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
    return any(hasattr(type(value), name) for name in ("to_base_units", "in_mks", "si", "quantity"))


def without_units(value: Any, name: str) -> Any:
    """The magnitude of a quantity, with a warning unless its unit is a coherent one of the SI."""
    if not any(package in sys.modules for package in _UNIT_PACKAGES):
        return value
    if isinstance(value, list | tuple):
        nested = any(not isinstance(item, float | int | np.number) for item in value)
        return [without_units(item, name) for item in value] if nested else value
    kind = type(value)
    if hasattr(getattr(value, "dtype", None), "units"):  # a column of pint-pandas
        return without_units(value.array.quantity, name)
    if hasattr(kind, "to_base_units"):  # pint
        magnitude = value.magnitude
        unit = value.units
        # Base units depend on the registry's system. Root units are those of the SI, but in grams.
        in_si = value.to_root_units().magnitude / 1000.0 ** value.dimensionality["[mass]"]
    elif hasattr(kind, "in_mks"):  # unyt, for which a mole is Avogadro's number
        magnitude = value.value
        unit = value.units
        moles = sum(power for key, power in unit.expr.as_powers_dict().items() if str(key) == "mol")
        in_si = value.in_mks().value / type(unit)("mol").base_value ** float(moles)
    elif has_units(value) and getattr(value, "unit", None) is not None:  # Astropy
        magnitude = value.value
        unit = value.unit
        try:
            in_si = magnitude * (1 * unit).si.value
        except ValueError:  # Astropy has no factor from °C or °F to kelvin.
            in_si = np.inf
    else:
        return value
    if not np.allclose(magnitude, in_si, rtol=1e-12, atol=0, equal_nan=True):
        warn(
            f"{name} is a quantity in {unit}, and units are not converted: its magnitude is taken "
            "as it stands. Give plain numbers in one system of units, such as the SI."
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
    if dtype.kind == "i" and dtype.itemsize in (2, 4) and hasattr(value, "attrs"):
        fills.append(np.iinfo(dtype).min + 1)
    # A dataset of h5py has its fill value as a property. The default of 0 is no mark.
    if hasattr(type(value), "fillvalue") and value.fillvalue:
        fills.append(value.fillvalue)
    attributes = getattr(value, "attrs", None)
    for key in "_FillValue", "missing_value":
        fill = getattr(value, key, None) if attributes is None else attributes.get(key)
        if fill is None:
            continue
        if attributes is None and getattr(value, "scale", None) is True:
            # A variable of netCDF4 unpacks its numbers, and declares the mark as it is packed.
            fill = fill * getattr(value, "scale_factor", 1) + getattr(value, "add_offset", 0)
        fills += np.ravel(fill).tolist()
    return fills
