"""The writers of a grid and its fields: .vtu, a .pvd series of those, and XDMF."""

import base64
import io
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.extras import MissingExtraError, require_h5py
from .staging import Stage

# float64 values at the points, by name: (points,) or (points, 3).
Fields = dict[str, Array]


# The limits on XDMF without h5py, where a number takes up to 25 bytes. ParaView's XML parser stops
# at 10 MB of text in one array. The mesh is repeated at every time, and is held to about 1 GB.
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


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells of one type, with their nodes in the order of meshio."""

    points: Array  # (points, 3)
    cell_type: str
    cells: Array  # (cells, nodes)
    cell_data: dict[str, Array]

    def without_prisms(self) -> "Grid":
        """Prisms as hexahedra with two edges collapsed, which interpolate in the same way.

        VTK 9.7 reversed the order of a prism's nodes, so either order has a negative volume in
        some versions of ParaView.
        """
        if self.cell_type != "wedge":
            return self
        return replace(self, cell_type="hexahedron", cells=self.cells[:, [0, 1, 2, 2, 3, 4, 5, 5]])


def escaped(text: str) -> str:
    """`text` as ASCII that any XML parser reads back as `text`, whatever the locale."""
    return "".join(c if " " <= c <= "~" and c not in "&<>\"'" else f"&#{ord(c)};" for c in text)


def write_pvd(stage: Stage, grid: Grid, times: list[float], steps: Iterable[Fields]) -> None:
    paths = stage.reserve([f"_{step:06d}.vtu" for step in range(len(times))])
    write_vtus(paths, grid, steps)
    with stage.main.open("w", encoding="ascii") as file:
        file.write('<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n')
        file.write("<Collection>\n")
        for time, path in zip(times, paths, strict=True):
            file.write(f'<DataSet timestep="{time!r}" part="0" file="{escaped(path.name)}"/>\n')
        file.write("</Collection>\n</VTKFile>\n")


def write_vtus(paths: list[Path], grid: Grid, steps: Iterable[Fields]) -> None:
    """One file for each step.

    The mesh is most of every file, so meshio encodes it once, and each step's fields are put in.
    """
    import meshio

    cell_data = {escaped(name): [values] for name, values in grid.cell_data.items()}
    mesh = meshio.Mesh(grid.points, [(grid.cell_type, grid.cells)], cell_data=cell_data)
    meshio.vtu.write(paths[0], mesh, compression="zlib", header_type="UInt64")
    before, closing, after = paths[0].read_bytes().rpartition(b"</Piece>")
    for path, fields in zip(paths, steps, strict=True):
        # Viewers colour by the active field when they open the file.
        first, values = next(iter(fields.items()))
        active = f'{"Scalars" if values.ndim == 1 else "Vectors"}="{escaped(first)}"'
        with path.open("wb") as file:
            file.writelines([before, f"<PointData {active}>\n".encode()])
            for name, values in fields.items():
                file.writelines(_data_array(name, values))
            file.writelines([b"</PointData>\n", closing, after])


def _data_array(name: str, values: Array) -> list[bytes]:
    # Computed values hardly compress, so zlib only frames them, as a single block.
    block = zlib.compress(values.tobytes(), level=0)
    header = np.array([1, values.nbytes, values.nbytes, len(block)], dtype=np.uint64)
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return [
        f'<DataArray type="Float64" Name="{escaped(name)}"{components} format="binary">\n'.encode(),
        base64.b64encode(header.tobytes()),
        base64.b64encode(block),
        b"\n</DataArray>\n",
    ]


def write_xdmf(
    stage: Stage, grid: Grid, times: list[float] | None, steps: Iterable[Fields]
) -> None:
    """XDMF, which stores the mesh once in HDF5, or at every time as text if h5py is missing.

    meshio's series writer is not used, because it puts its .h5 file in the working directory.
    """
    largest = max(grid.points.size, grid.cells.size)
    fits_text = largest <= MAX_TEXT_ARRAY and largest * len(times or [0]) <= MAX_TEXT_NUMBERS
    with stage.main.open("w", encoding="ascii") as file, _store(stage, fits_text) as store:
        file.write('<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n')
        if times is not None:
            file.write('<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n')
        mesh = _mesh_elements(grid, store)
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


def _mesh_elements(grid: Grid, store: Store) -> str:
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
