"""The sections of a Gmsh file, and those of them that meshio reads only in part."""

import re

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import damaged, positions
from ..text import decode_name, parse_numbers, plain_lines

_HEADER = re.compile(rb"\$MeshFormat\s+(\d)(\.\d+)?\s+([01])\s+([48])\s")
_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*(\n|\Z)", re.MULTILINE)


class Cursor:
    """The numbers of a section, in text or binary, taken in turn."""

    def __init__(self, body: bytes, section: str, binary: bool, size_bytes: int) -> None:
        self._data = body if binary else parse_numbers(body, float, f"${section}")
        self._section = section
        self._size_type = f"u{size_bytes}"
        self._at = 0

    def take(self, dtype: str, count: int) -> Array:
        """The next `count` numbers, which in a binary file are of the type `dtype`."""
        start = self._at
        self._at += count * (np.dtype(dtype).itemsize if isinstance(self._data, bytes) else 1)
        if not start <= self._at <= len(self._data):
            raise damaged(f"${self._section} declares more than it holds")
        if isinstance(self._data, bytes):
            return np.frombuffer(self._data, dtype, count, start)
        return self._data[start : self._at]

    def integer(self) -> int:
        return int(self.take("i4", 1)[0])

    def count(self) -> int:
        return int(self.take(self._size_type, 1)[0])

    def integers(self) -> list[int]:
        """A count, and then that many integers."""
        return [int(number) for number in self.take("i4", self.count())]


class Sections:
    """A file's format, and the bodies of its sections by name."""

    def __init__(self, data: bytes) -> None:
        header = _HEADER.search(data)
        if not header or header[1] not in b"24":
            raise InputError(
                "its $MeshFormat is not that of MSH 2.2, 4.0 or 4.1. Save it with `-format msh41`."
            )
        major, minor, binary, size_bytes = header.groups()
        if major == b"2":
            self.version = "2.2"
        else:
            self.version = "4.1" if float(minor or 0) else "4.0"
        self.binary = binary == b"1"
        self.size_bytes = int(size_bytes)
        self._bodies = _section_bodies(data if self.binary else plain_lines(data))
        if self.binary and np.int32(1).tobytes() + b"\n" not in self["MeshFormat"]:
            raise InputError(
                "it is binary, with another byte order or altered line ends. "
                "Save it as text, with Mesh.Binary = 0."
            )
        if self.version == "4.0" and not minor and self._laid_out_as_41():
            self.version = "4.1"

    def _laid_out_as_41(self) -> bool:
        """Gmsh writes "4" for 4.0, but other programs write it for 4.1."""
        nodes = self["Nodes"] if "Nodes" in self and not self.binary else b""
        return len(nodes.split(b"\n", 1)[0].split()) == 4

    def __contains__(self, name: str) -> bool:
        return name in self._bodies

    def __getitem__(self, name: str) -> bytes:
        first, *others = self._bodies[name]
        if any(other != first for other in others):
            raise InputError(f"it has several ${name} sections. Open it in Gmsh and save it again.")
        return first

    def every(self, name: str) -> list[bytes]:
        return self._bodies.get(name, [])

    def cursor(self, body: bytes, section: str) -> Cursor:
        return Cursor(body, section, self.binary, self.size_bytes)


def _section_bodies(data: bytes) -> dict[str, list[bytes]]:
    """What stands between each $Name and $EndName. A name may occur several times."""
    bodies: dict[str, list[bytes]] = {}
    at = 0
    while opening := _OPENING.search(data, at):
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise damaged(f"${name} has no $End{name}")
        bodies.setdefault(name, []).append(data[opening.end() : end])
        at = end + 1
    return bodies


def periodic_links(file: Sections, numbers: Array, dim: int) -> list[tuple[Array, Array]]:
    """The nodes of each pair of entities of dimension `dim` that $Periodic links."""
    if file.binary and file.version == "4.0":
        return []
    links = []
    for body in file.every("Periodic"):
        # Before MSH 4.1 the affine map is optional, and MSH 2.2 has this section as text.
        binary = file.binary and file.version != "2.2"
        text = body if binary else re.sub(rb"Affine.*", b"", body)
        cursor = Cursor(text, "Periodic", binary, file.size_bytes)
        for _ in range(cursor.count()):
            link_dim = cursor.take("i4", 3)[0]
            if file.version == "4.1":
                cursor.take("f8", cursor.count())  # the affine map
            pairs = cursor.take(f"u{file.size_bytes}", 2 * cursor.count()).astype(np.int64)
            if link_dim == dim:
                here, there = (np.flatnonzero(np.isin(numbers, pairs[i::2])) for i in (0, 1))
                links.append((here, there))
    return links


def node_fields(file: Sections, numbers: Array) -> dict[str, Array]:
    """The $NodeData, which goes by node number. Nodes without a value get NaN."""
    fields: dict[str, Array] = {}
    steps: dict[str, int] = {}
    for body in file.every("NodeData"):
        # The header has three lists of tags, each after a line with its length.
        tags = []
        for _ in ("strings", "reals", "integers"):
            count, body = body.split(b"\n", 1)
            *lines, body = body.split(b"\n", int(count))
            tags.append(lines)
        strings, _, integers = tags
        name = decode_name(strings[0].strip().strip(b'"'))
        step, width, size = map(int, integers[:3])
        if steps.setdefault(name, step) != step:
            raise InputError(f"its field {name!r} has several time steps. Save one of them alone.")
        if file.binary:
            records = np.frombuffer(body, [("node", "i4"), ("values", "f8", (width,))], size)
            nodes = records["node"]
            values = records["values"]
        else:
            table = parse_numbers(body, float, "$NodeData").reshape(size, 1 + width)
            nodes = table[:, 0].astype(np.int64)
            values = table[:, 1:]
        if len(values):
            field = fields.setdefault(name, np.full((len(numbers), width), np.nan))
            field[positions(numbers, nodes, "node")] = values
    return fields
