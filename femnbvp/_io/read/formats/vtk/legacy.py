"""VTK's legacy format, .vtk, in text or binary."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import Contents, damaged
from . import TO_UNSTRUCTURED, VtkGrid
from .stream import Stream

# A regular grid takes no room in its file, so only this limit bounds the memory that it needs.
MOST_GRID_POINTS = 10**7

_HEADER = re.compile(rb"\s*# vtk[^\r\n]*(?:\r\n?|\n)([^\r\n]*)\s+(ASCII|BINARY)\b", re.I)
# The attributes that are followed by a name and a type, with their numbers of components.
_ATTRIBUTES = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_ATTRIBUTES |= dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1)
# The keywords that place a regular grid, with their counts of numbers.
_GRID_NUMBERS = {"ORIGIN": 3, "SPACING": 3, "ASPECT_RATIO": 3, "DIRECTION": 9}


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    header = _HEADER.match(data)
    if not header:
        raise InputError("it does not start with '# vtk DataFile'. Export it again.")
    grid = _Parser(data[header.end() :], binary=header[2].upper() == b"BINARY").grid()
    # Gmsh writes −1 for no group, but also for the reversed members of group 1. Only with
    # Mesh.SaveAll are there cells in no group, and then the model's points are among them.
    labels = grid.cell_arrays.get("CellEntityIds")
    if b"Created by Gmsh" in header[1] and labels is not None and len(labels) == len(grid.types):
        unmarked = labels[:, 0] == -1
        if not (unmarked & (grid.types == 1)).any():
            labels[unmarked] = 1
    return grid.contents(with_fields)


class _Parser(Stream):
    """The sections of a file."""

    def grid(self) -> VtkGrid:
        parts: dict[str, Array] = {}
        arrays: dict[str, dict[str, Array]] = {"": {}, "POINT_DATA": {}, "CELL_DATA": {}}
        kind = ""
        place = ""  # what the arrays that follow are on: the file itself, points or cells
        count = 0
        while keyword := self.word().upper():
            if keyword == "DATASET":
                kind = self.word().upper()
                if kind == "POLYDATA":
                    raise InputError(f"it holds POLYDATA, not a grid. {TO_UNSTRUCTURED}")
            elif keyword in arrays:
                place = keyword
                count = int(self.word())
            elif keyword == "FIELD" or place:
                found = self._field() if keyword == "FIELD" else self._attribute(keyword, count)
                for name, values in found.items():
                    if values is not None:
                        arrays[place][unquote(name)] = values
            else:
                parts |= self._geometry(keyword)
        if kind != "UNSTRUCTURED_GRID":
            parts |= _regular_grid(parts)
        for name in "POINTS", "CELLS", "CELL_TYPES":
            if name not in parts:
                raise damaged(f"it has no {name}")
        return VtkGrid(
            parts["POINTS"],
            parts["CELL_TYPES"].ravel(),
            parts["CELLS"].ravel(),
            parts["starts"],
            parts["sizes"],
            arrays["POINT_DATA"],
            arrays["CELL_DATA"],
        )

    def _geometry(self, keyword: str) -> dict[str, Array]:
        if keyword in ("POINTS", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            count = int(self.word())
            return {keyword: self.numbers(self.word(), count, 3 if keyword == "POINTS" else 1)}
        if keyword == "CELL_TYPES":
            return {keyword: self.numbers("int", int(self.word()))}
        if keyword == "CELLS":
            return self._cells(int(self.word()), int(self.word()))
        if keyword in _GRID_NUMBERS:
            values = [float(self.word()) for _ in range(_GRID_NUMBERS[keyword])]
            return {"SPACING" if keyword == "ASPECT_RATIO" else keyword: np.array(values)}
        if keyword in ("DIMENSIONS", "EXTENT"):
            return {"EXTENT": self._extent(keyword)}
        raise damaged(f"it has the unknown section {keyword[:40]!r}")

    def _extent(self, keyword: str) -> Array:
        """The first and the last index of a regular grid along each axis."""
        if keyword == "EXTENT":
            ranges = [(int(self.word()), int(self.word())) for _ in range(3)]
        else:
            ranges = [(0, int(self.word()) - 1) for _ in range(3)]
        size = math.prod(max(last + 1 - first, 1) for first, last in ranges)
        if size > max(MOST_GRID_POINTS, len(self._data)):
            raise InputError(
                f"it declares a grid of more than {MOST_GRID_POINTS:,} points. Coarsen it."
            )
        return np.array(ranges)

    def _cells(self, count: int, size: int) -> dict[str, Array]:
        """CELLS: from version 5 on as offsets and nodes, and before that each after its size."""
        if self.follows("OFFSETS"):
            offsets = self.numbers(self.word(), count).ravel()
            if not self.follows("CONNECTIVITY"):
                raise damaged("its CELLS have no CONNECTIVITY")
            nodes = self.numbers(self.word(), size)
            return {"CELLS": nodes, "starts": offsets[:-1], "sizes": np.diff(offsets)}
        nodes = self.numbers("int", size).ravel()
        stream = nodes.data  # a memoryview gives single integers much faster than an array
        starts = []
        at = 0
        while at < size and stream[at] >= 0:
            starts.append(at + 1)
            at += stream[at] + 1
        if len(starts) != count:
            raise damaged(f"it declares {count:,} cells, but holds {len(starts):,}")
        first = np.array(starts, int)
        return {"CELLS": nodes, "starts": first, "sizes": nodes[first - 1]}

    def _attribute(self, keyword: str, count: int) -> dict[str, Array | None]:
        name = self.word()
        if keyword in _ATTRIBUTES:
            values = self.array(self.word(), count, _ATTRIBUTES[keyword])
            return {} if keyword.endswith(("_IDS", "_FLAGS")) else {name: values}
        if keyword == "SCALARS":
            kind = self.word()
            width = 1
            if not self.follows("LOOKUP_TABLE"):
                width = int(self.word())
                self.word()  # LOOKUP_TABLE
            self.word()  # the name of the table
            return {name: self.array(kind, count, width)}
        if keyword == "TEXTURE_COORDINATES":
            width = int(self.word())
            return {name: self.array(self.word(), count, width)}
        if keyword == "COLOR_SCALARS":  # VTK stores any scalars of unsigned bytes in this way
            return {name: self._colours(count, int(self.word()))}
        if keyword == "LOOKUP_TABLE":
            self._colours(int(self.word()), 4)
            return {}
        raise damaged(f"it has the unknown section {keyword[:40]!r}")

    def _colours(self, count: int, width: int) -> Array:
        if self.binary:
            return self.numbers("unsigned_char", count, width)
        return np.asarray(np.rint(255 * self.numbers("double", count, width)), np.int64)

    def _field(self) -> dict[str, Array | None]:
        arrays = {}
        self.word()  # its name
        for _ in range(int(self.word())):
            name = self.word()
            if name != "NULL_ARRAY":
                width = int(self.word())
                length = int(self.word())
                arrays[name] = self.array(self.word(), length, width)
        return arrays


def _regular_grid(parts: dict[str, Array]) -> dict[str, Array]:
    """The points and cells of a grid that is given by its extent. x runs fastest."""
    if "EXTENT" not in parts:
        raise damaged("it is no UNSTRUCTURED_GRID, and has no DIMENSIONS")
    indices = [np.arange(first, max(first, last) + 1) for first, last in parts["EXTENT"]]
    if "POINTS" in parts:
        points = parts["POINTS"]
    elif "SPACING" in parts:
        directions = parts.get("DIRECTION", np.eye(3)).reshape(3, 3)
        points = parts.get("ORIGIN", 0) + (_lattice(indices) * parts["SPACING"]) @ directions.T
    else:
        points = _lattice([parts[f"{axis}_COORDINATES"].ravel() for axis in "XYZ"])
    shape = [len(axis) for axis in indices[::-1] if len(axis) > 1]
    if len(points) != math.prod(shape):
        raise damaged(f"it declares {math.prod(shape):,} points, but holds {len(points):,}")
    numbers = np.arange(len(points)).reshape(shape)
    # Each cell has the nodes of the first, shifted by the number of its lowest corner.
    corners = numbers[(slice(2),) * len(shape)].ravel()
    nodes = numbers[(slice(-1),) * len(shape)].reshape(-1, 1) + corners
    return {
        "POINTS": points,
        "CELLS": nodes,
        "CELL_TYPES": np.full(len(nodes), [1, 3, 8, 11][len(shape)]),  # vertex, line, pixel, voxel
        "starts": len(corners) * np.arange(len(nodes)),
        "sizes": np.full(len(nodes), len(corners)),
    }


def _lattice(axes: list[Array]) -> Array:
    """All points `(n, 3)` with these coordinates along x, y and z. x runs fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
