"""Optional dependencies, imported on use."""

import importlib
import os
import sys
from typing import Any

from .errors import InputError


class MissingExtraError(InputError, ImportError):
    """What was asked for needs a package that is not installed."""


def require(module: str, extra: str, purpose: str, package: str | None = None) -> Any:
    """Import `module`, or say how to install the extra, or the `package`, that brings it."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # A build for another NumPy or HDF5 may raise ValueError.
        package = package or module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}, which could not be imported ({error}). Install it with "
            f'`pip install {package}`, or `pip install ".[{extra}]"` in a clone of femnbvp.'
        ) from error


def require_h5py(purpose: str) -> Any:
    """Import h5py so that it calls the HDF5 library that it came with.

    Debian's dolfinx leaves Python loading every library globally. An h5py from pip would then
    bind to the system's HDF5, and fail.
    """
    flags = sys.getdlopenflags() if hasattr(os, "RTLD_DEEPBIND") else 0
    if not (flags and flags & os.RTLD_GLOBAL):
        return require("h5py", "hdf5", purpose)
    sys.setdlopenflags(flags & ~os.RTLD_GLOBAL | os.RTLD_DEEPBIND)
    try:
        return require("h5py", "hdf5", purpose)
    finally:
        sys.setdlopenflags(flags)
