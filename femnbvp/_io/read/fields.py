"""A field on the nodes of a file."""

import difflib
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from .build import checked_blocks, in_space, spanned_axes
from .contents import CellBlock, Contents, damaged
from .dispatch import read_contents


class PointField(NamedTuple):
    """The nodes that the cells of a file use, with the values there."""

    points: Array  # (nodes, dim)
    blocks: list[CellBlock]
    values: Array  # (nodes, components)


def read_point_field(path: Path, name: str, components: int) -> PointField:
    """The field `name`. A vector in space keeps its components along the mesh, if need be."""
    contents = read_contents(path, with_fields=True)
    parts = _parts(contents, name)
    blocks = checked_blocks(contents)
    dim = max(block.dim for block in blocks)
    blocks = [block for block in blocks if block.dim == dim]
    used = np.zeros(len(contents.points), bool)
    for block in blocks:
        used[block.nodes] = True
    points = in_space(contents.points)[used]
    axes = spanned_axes(points, dim)

    values = np.hstack(parts)
    if values.shape[1] != components and dim == 2:
        values = np.hstack([part[:, axes] if part.shape[1] == 3 else part for part in parts])
    if values.shape[1] != components:
        raise InputError(
            f"its field {name!r} has {sum(part.shape[1] for part in parts)} components, and V has "
            f"{components}. Save the components apart, or use a space of ElementVector."
        )
    index = np.cumsum(used) - 1
    blocks = [CellBlock(block.shape, index[block.nodes]) for block in blocks]
    return PointField(points[:, axes], blocks, values[used])


def _parts(contents: Contents, name: str) -> list[Array]:
    """The array `name` or, as several fields are written, `name_0`, `name_1` and so on."""
    whole = _array(contents, name)
    if whole is not None:
        return [whole]
    parts = []
    for i in itertools.count():
        part = _array(contents, f"{name}_{i}")
        if part is None:
            break
        parts.append(part)
    if parts:
        return parts

    known = [str(field) for field in contents.point_fields]
    close = difflib.get_close_matches(name, known, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if name in contents.cell_fields:
        hint = " That field is on the cells: in ParaView, apply Cell Data to Point Data."
    listed = f"Its point fields are {', '.join(map(repr, known))}." if known else "It has none."
    raise InputError(f"it has no point field {name!r}.{hint} {listed}")


def _array(contents: Contents, name: str) -> Array | None:
    """The array `name`, or its two halves if it is complex: `(points, components)`."""
    fields = contents.point_fields
    count = len(contents.points)
    if name in fields:
        values = fields[name].astype(float)
    elif f"{name}_real" in fields and f"{name}_imag" in fields:
        values = fields[f"{name}_real"].astype(float) + 1j * fields[f"{name}_imag"].astype(float)
    else:
        return None
    # A flat array may hold several components for each point.
    fits = len(values) == count or (values.ndim == 1 and count and values.size % count == 0)
    if not values.size or not fits:
        raise damaged(f"its field {name!r} has {len(values):,} values for {count:,} points")
    return values.reshape(count, -1)
