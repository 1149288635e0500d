"""Cells that VTK and VisIt list, but mark as no part of the body."""

from collections.abc import Mapping

import numpy as np

from ...._base.checks import Array
from ..contents import CellBlock, Contents

# Bits of vtkGhostType, from vtkDataSetAttributes.h.
_DUPLICATE_CELL, _REFINED_CELL, _HIDDEN_CELL = 1, 8, 32
_HIDDEN_POINT = 2


def solid_cells(
    contents: Contents,
    blocks: list[CellBlock],
    arrays: Mapping[str, Array],
    point_arrays: Mapping[str, Array],
) -> Array:
    """Which cells of `blocks` are neither hidden nor copies of the cells of another piece."""
    count = sum(len(block.nodes) for block in blocks)
    flags = _flags(arrays, "vtkGhostType", count)
    copied = flags & _DUPLICATE_CELL != 0
    for name in ("vtkGhostLevels", "avtGhostZones"):
        copied |= _flags(arrays, name, count) != 0
    hidden = flags & (_HIDDEN_CELL | _REFINED_CELL) != 0
    blanked = _flags(point_arrays, "vtkGhostType", len(contents.points)) & _HIDDEN_POINT != 0
    if blanked.any():
        hidden |= np.concatenate([blanked[block.nodes].any(axis=1) for block in blocks])
    kept: Array = ~(hidden | copied)
    if (copied & ~hidden).any():
        centres = np.vstack([contents.points[block.vertices].mean(axis=1) for block in blocks])
        _, place = np.unique(centres, axis=0, return_inverse=True)
        if not np.isin(place.ravel()[copied & ~hidden], place.ravel()[kept]).all():
            contents.warnings.append(
                "ghost cells show that this is one partition of a larger mesh. They are left out. "
                "For the whole body, open all its pieces in ParaView and apply Clean to Grid."
            )
    return kept


def _flags(arrays: Mapping[str, Array], name: str, count: int) -> Array:
    return arrays[name].reshape(count).astype(int) if name in arrays else np.zeros(count, np.uint8)
