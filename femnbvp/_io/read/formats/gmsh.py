"""Gmsh's MSH 2.2, 4.0 and 4.1.

meshio parses the nodes and the elements. It is called a section at a time: read whole, a file
loses groups, and its counts are trusted unseen.
"""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ..contents import Block, Contents, Group, block_of, by_label, damaged, positions
from ..rows import runs
from .adapter import as_file
from .gmsh_sections import Sections, entity_groups, node_fields, physical_names
from .text import count_words

# For MSH 4, meshio makes a table as long as the largest node number.
LARGEST_NODE_NUMBER = 10**8
_GROUP_WORDS = ["Point", "Curve", "Surface", "Volume"]


def read(path: Path, data: bytes, with_fields: bool) -> Contents:
    file = Sections(data)
    if "ParametricNodes" in file:
        raise InputError("its nodes are parametric. Save it with Mesh.SaveParametric = 0.")
    if "Nodes" not in file or "Elements" not in file:
        raise InputError(
            "it has no $Nodes or no $Elements. It is cut off, or was saved before it was meshed: "
            "run `gmsh -2` or `gmsh -3` on the model."
        )
    names = physical_names(file)
    points, numbers = _nodes(file)
    if file.version == "2.2":
        blocks, labels = _elements_2(file, numbers)
        groups_of = {(b.dim, n): [n] for b, a in zip(blocks, labels, strict=True) for n in _set(a)}
        model_dim = max((dim for dim, _ in names), default=0)
    else:
        blocks, labels = _elements_4(file, numbers)
        groups_of = entity_groups(file)
        model_dim = max((dim for dim, _ in groups_of), default=0)
    if with_fields:
        return Contents(points, blocks, point_fields=node_fields(file, numbers))

    dim = max((block.dim for block in blocks), default=model_dim)
    if dim < model_dim <= 3:
        word = _GROUP_WORDS[model_dim]
        raise InputError(
            f"the model is {model_dim}D, but the file has no cells of that dimension. Gmsh saves "
            f"only what is in a physical group: add a Physical {word}, and mesh with "
            f"`gmsh -{model_dim}`. If a {dim}D mesh is meant, delete the {word.lower()}s."
        )
    groups = _groups(blocks, labels, groups_of, names)
    if names and blocks and not groups and file.version == "2.2":
        raise InputError(
            "it names groups, but no element is in one, as happens in MSH 2.2 with Mesh.SaveAll. "
            "Save it with Mesh.SaveAll = 0, or as MSH 4.1."
        )
    return Contents(points, blocks, groups)


def _set(labels: Array) -> list[int]:
    return [int(label) for label in np.unique(labels) if label]


def _groups(
    blocks: list[Block],
    labels: list[Array],
    groups_of: dict[tuple[int, int], list[int]],
    names: dict[tuple[int, int], str],
) -> list[Group]:
    members: dict[tuple[int, int], list[Array]] = {}
    start = 0
    for block, block_labels in zip(blocks, labels, strict=True):
        for label, cells in by_label(block_labels):
            for number in groups_of.get((block.dim, label), []):
                # A minus sign only reverses the orientation.
                key = (block.dim, number if (block.dim, number) in names else abs(number))
                members.setdefault(key, []).append(start + cells)
        start += len(block.nodes)
    return [Group(names.get(key), key[1], np.concatenate(members[key])) for key in sorted(members)]


def _nodes(file: Sections) -> tuple[Array, Array]:
    """The coordinates and the numbers of the nodes."""
    from meshio.gmsh import _gmsh22, _gmsh40, _gmsh41

    _check_node_count(file)
    with _opened(file, "Nodes", file["Nodes"]) as stream:
        if file.version == "4.1":
            points, numbers, _ = _gmsh41._read_nodes(stream, not file.binary, file.size_bytes)
            return points, numbers + 1
        reader = _gmsh22 if file.version == "2.2" else _gmsh40
        points, numbers = reader._read_nodes(stream, not file.binary)
    return points, numbers.astype(np.int64)


def _check_node_count(file: Sections) -> None:
    """The header of $Nodes fixes the length of the section."""
    body = file["Nodes"]
    if file.version == "2.2":
        header, _, body = body.lstrip().partition(b"\n")
        count, words, size = int(header), 0, 0
    else:
        fields = 4 if file.version == "4.1" else 2
        header = (
            body[: fields * file.size_bytes] if file.binary else body.lstrip().split(b"\n", 1)[0]
        )
        cursor = file.cursor(header, "Nodes")
        blocks, count = cursor.count(), cursor.count()
        words, size = fields + 4 * blocks, len(header) + blocks * (12 + file.size_bytes)
    if file.binary:
        per_node = 24 + (file.size_bytes if file.version == "4.1" else 4)
        spare = (len(body) - 1 - size) / per_node - count
    else:
        spare = (count_words(body) - words) / 4 - count
    if spare > 0 and file.version != "2.2":
        raise InputError(
            f"$Nodes holds more than the {count:,} nodes that it declares. If they are "
            "parametric, save it with Mesh.SaveParametric = 0; if not, the file is damaged."
        )
    if spare:
        raise damaged(f"$Nodes declares {count:,} nodes, but holds {max(count + spare, 0):,.0f}")


def _elements_2(file: Sections, numbers: Array) -> tuple[list[Block], list[Array]]:
    """The blocks of MSH 2.2, and each cell's physical group."""
    from meshio.gmsh import _gmsh22, common

    cells: list[tuple[str, Array]] = []
    tags: dict[str, Any] = {}
    header, _, body = file["Elements"].lstrip().partition(b"\n")
    count = int(header)
    _check_element_count(file, count)
    with _opened(file, "Elements", _under_few_headers(body) if file.binary else body) as stream:
        parse = _gmsh22._read_cells_binary if file.binary else _gmsh22._read_cells_ascii
        parse(stream, cells, tags, count)
        stream.check_used_up()

    blocks, labels, words = [], [], 1
    for kind, rows in tags.items():
        nodes = np.concatenate([nodes for other, nodes in cells if other == kind]) + 1
        nodes = positions(numbers, common._gmsh_to_meshio_order(kind, nodes), "node")
        blocks.append(block_of(kind, nodes))
        if file.binary:
            labels.append(rows[:, :1].sum(axis=1))
        else:
            labels.append(np.array([row[0] if row else 0 for row in rows], dtype=np.int64))
            words += 3 * len(nodes) + nodes.size + sum(map(len, rows))
    if not file.binary and words != count_words(file["Elements"]):
        raise damaged("a line of $Elements has too few or too many numbers")
    return blocks, labels


def _under_few_headers(body: bytes) -> bytes:
    """Binary MSH 2.2 gives each element its own header, and meshio is slow over every header."""
    from meshio._common import num_nodes_per_cell
    from meshio.gmsh.common import _gmsh_to_meshio_type

    def layout(record: Array) -> tuple[int, int]:
        kind, count, tags = map(int, record[:3])
        return 3, 3 + count * (1 + tags + num_nodes_per_cell[_gmsh_to_meshio_type[kind]])

    return b"".join(
        (rows[0, :3] * [1, len(rows), 1]).astype(np.int32).tobytes() + rows[:, 3:].tobytes()
        for rows in runs(np.frombuffer(body, np.int32, len(body) // 4), layout)
    )


def _elements_4(file: Sections, numbers: Array) -> tuple[list[Block], list[Array]]:
    """The blocks of MSH 4, and each cell's geometric entity."""
    from meshio._common import num_nodes_per_cell
    from meshio.gmsh import _gmsh40, _gmsh41

    body = file["Elements"]
    cursor = file.cursor(body[:16] if file.binary else body.lstrip().split(b"\n", 1)[0], "Elements")
    _, count = cursor.count(), cursor.count()
    _check_element_count(file, count)
    positions(numbers, numbers[:0], "node")
    largest = int(numbers.max(initial=0))
    if largest > max(LARGEST_NODE_NUMBER, 10 * len(numbers)) or numbers.min(initial=0) < 0:
        raise InputError(
            f"its node numbers must lie between 0 and {LARGEST_NODE_NUMBER:,}; they run from "
            f"{numbers.min():,} to {largest:,}. Save it with Mesh.Renumber = 1."
        )
    # meshio takes node 0 for the last node. One more node, listed first, catches that.
    guarded = np.append(largest + 1, numbers)
    with _opened(file, "Elements", body) as stream:
        if file.version == "4.0":
            cells, data = _gmsh40._read_elements(stream, guarded, None, not file.binary)
        else:
            cells, data, _ = _gmsh41._read_elements(
                stream, guarded - 1, None, None, not file.binary, file.size_bytes, {}
            )
    held = sum(cell.data.size // num_nodes_per_cell[cell.type] for cell in cells)
    if held != count:
        raise damaged(f"$Elements declares {count:,} elements, but holds {held:,}")
    blocks = [block_of(cell.type, cell.data - 1) for cell in cells]
    return blocks, data.get("gmsh:geometrical", [])


def _check_element_count(file: Sections, count: int) -> None:
    if not 0 <= count <= len(file["Elements"]) // 4:
        raise damaged(f"$Elements declares {count:,} elements, far more than it holds")


class _SectionStream(io.BufferedReader):
    """A file of one section, which objects where meshio would skip what it has not read."""

    section: str

    def check_used_up(self) -> None:
        if self.read().strip():
            raise damaged(f"${self.section} holds more than it declares")

    def __iter__(self) -> Iterator[bytes]:
        self.check_used_up()
        yield f"$End{self.section}".encode()


@contextmanager
def _opened(file: Sections, section: str, body: bytes) -> Iterator[_SectionStream]:
    body = body if file.binary else re.sub(rb"\n\s*\n", b"\n", body.lstrip())
    with as_file(body, section) as copy, _SectionStream(io.FileIO(copy)) as stream:
        stream.section = section
        yield stream
