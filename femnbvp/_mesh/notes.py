"""A note on a mesh that it is sound, so that it is not checked again unless its arrays change."""

from typing import Any
from zlib import crc32

import numpy as np


def mark_checked(mesh: Any) -> None:
    mesh._checked = _checksum(mesh)


def is_checked(mesh: Any) -> bool:
    return hasattr(mesh, "_checked") and bool(mesh._checked == _checksum(mesh))


def _checksum(mesh: Any) -> int:
    return crc32(np.ascontiguousarray(mesh.t).data, crc32(np.ascontiguousarray(mesh.doflocs).data))
