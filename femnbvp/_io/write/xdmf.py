"""XDMF, which stores the mesh once: with the arrays in HDF5, or as text if h5py is missing.

meshio's series writer is not used, because it puts its .h5 file in the working directory.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ..._base.checks import Array
from ..._base.extras import MissingExtraError, require_h5py
from .grid import Fields, Grid, escaped
from .staging import Stage

# Without h5py. ParaView's XML parser stops at 10 MB of text in one array (derived: 25 bytes a
# number), and as text the mesh is repeated at every time (derived: about 1 GB in all).
MAX_TEXT_ARRAY = 390_000
MAX_TEXT_NUMBERS = 50_000_000

_TOPOLOGIES = {
    "line": "Polyline",
    "line3": "Edge_3",
    "triangle": "Triangle",
    "triangle6": "Triangle_6",
    "quad": "Quadrilateral",
    "quad9": "Quadrilateral_9",
    "tetra": "Tetrahedron",
    "tetra10": "Tetrahedron_10",
    "hexahedron": "Hexahedron",
}

# Stores an array under a key, and returns the DataItem element that stands for it.
Store = Callable[[str, Array], str]


def write_xdmf(
    stage: Stage, grid: Grid, times: list[float] | None, steps: Iterable[Fields]
) -> None:
    largest = max(grid.points.size, grid.cells.size)
    fits_text = largest <= MAX_TEXT_ARRAY and largest * len(times or [0]) <= MAX_TEXT_NUMBERS
    with stage.main.open("w", encoding="ascii") as file, _store(stage, fits_text) as store:
        file.write('<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n')
        if times is not None:
            file.write('<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n')
        mesh = _mesh(grid, store)
        for step, fields in enumerate(steps):
            file.write('<Grid Name="mesh" GridType="Uniform">\n')
            if times is not None:
                file.write(f'<Time Value="{times[step]!r}"/>\n')
            file.write(mesh)
            for i, (name, values) in enumerate(fields.items()):
                file.write(_attribute(name, "Node", values, store(f"field{i}/{step}", values)))
            file.write("</Grid>\n")
        if times is not None:
            file.write("</Grid>\n")
        file.write("</Domain>\n</Xdmf>\n")


def _mesh(grid: Grid, store: Store) -> str:
    count, nodes = grid.cells.shape
    return (
        f'<Topology TopologyType="{_TOPOLOGIES[grid.cell_type]}" NumberOfElements="{count}" '
        f'NodesPerElement="{nodes}">{store("cells", grid.cells)}</Topology>\n'
        f'<Geometry GeometryType="XYZ">{store("points", grid.points)}</Geometry>\n'
    ) + "".join(
        _attribute(name, "Cell", values, store(f"cell_data{i}", values))
        for i, (name, values) in enumerate(grid.cell_data.items())
    )


def _attribute(name: str, centre: str, values: Array, item: str) -> str:
    kind = "Scalar" if values.ndim == 1 else "Vector"
    return (
        f'<Attribute Name="{escaped(name)}" AttributeType="{kind}" Center="{centre}">'
        f"{item}</Attribute>\n"
    )


def _item(values: Array, form: str, content: str) -> str:
    return (
        f'<DataItem Dimensions="{" ".join(map(str, values.shape))}" '
        f'NumberType="{"Float" if values.dtype.kind == "f" else "Int"}" '
        f'Precision="{values.itemsize}" Format="{form}">{content}</DataItem>'
    )


@contextmanager
def _store(stage: Stage, fits_text: bool) -> Iterator[Store]:
    try:
        h5py = require_h5py("An .xdmf file of this size (unlike a .pvd series)")
    except MissingExtraError:
        if not fits_text:
            raise
        h5py = None
    if h5py is None:
        yield lambda key, values: _item(values, "XML", " ".join(map(repr, values.ravel().tolist())))
        return

    (path,) = stage.reserve([".h5"])
    with _PatientFile(path, "w+") as raw:
        with h5py.File(raw, "w") as file:

            def store(key: str, values: Array) -> str:
                file.create_dataset(key, data=values, track_times=False)
                raw.raise_if_failed()
                return _item(values, "HDF", f"{escaped(path.name)}:/{key}")

            yield store
        raw.raise_if_failed()


class _PatientFile(io.FileIO):
    """Holds back the error of a full disk, which would crash HDF5 in the middle of a write."""

    _failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def raise_if_failed(self) -> None:
        if self._failure:
            raise self._failure
