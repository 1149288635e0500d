"""Arrays in HDF5 files, whose declared sizes are not trusted."""

from pathlib import Path
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.extras import require_h5py
from ..contents import damaged
from .text import existing_file

# Deflate, which HDF5 compresses with, shrinks data by at most about this factor.
MOST_COMPRESSION = 1100  # cited


def check_size(item: Any, file_size: int) -> None:
    if getattr(item, "nbytes", 0) > MOST_COMPRESSION * file_size:
        raise damaged(
            f"its array {item.name} declares {item.size:,} values, far more than it holds"
        )


def read_dataset(path: Path, name: str) -> Array:
    h5py = require_h5py("Reading XDMF with HDF5 data")
    with h5py.File(existing_file(path), "r") as file:
        check_size(file[name], path.stat().st_size)
        return np.asarray(file[name][()])
