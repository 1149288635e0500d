"""The nodes and the elements.

For MSH 4, meshio is called a section at a time: read whole, a file loses groups, and its counts
are trusted unseen.
"""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import CellBlock, block_of, by_label, damaged, positions
from ..text import count_words, parse_numbers
from .sections import Sections

# For MSH 4, meshio makes a table as long as the largest node number: 0.8 GB at this limit.
LARGEST_NODE_NUMBER = 10**8
# Of an element's tags in MSH 2.2, those used are its group, entity, count of partitions and owner.
TAGS_USED = 4


def nodes_of(file: Sections) -> tuple[Array, Array]:
    """The coordinates and the numbers of the nodes."""
    from meshio.gmsh import _gmsh40, _gmsh41

    _check_node_count(file)
    # For binary MSH 2.2, meshio needs the nodes to be numbered 1, 2, 3, ..., so it is not used.
    if file.version == "2.2":
        header, _, body = file["Nodes"].lstrip().partition(b"\n")
        if file.binary:
            nodes = np.frombuffer(body, [("number", "i4"), ("place", "f8", (3,))], int(header))
            return nodes["place"], nodes["number"].astype(np.int64)
        table = parse_numbers(body, float, "$Nodes").reshape(-1, 4)
        return table[:, 1:], table[:, 0].astype(np.int64)
    with _opened(file, "Nodes", file["Nodes"]) as stream:
        if file.version == "4.1":
            points, numbers, _ = _gmsh41._read_nodes(stream, not file.binary, file.size_bytes)
            return points, numbers + 1
        points, numbers = _gmsh40._read_nodes(stream, not file.binary)
    return points, numbers.astype(np.int64)


def _check_node_count(file: Sections) -> None:
    """Refuse $Nodes unless it has the length that follows from its header."""
    body = file["Nodes"]
    if file.version == "2.2":
        header, _, body = body.lstrip().partition(b"\n")
        count = int(header)
        header_words = header_bytes = 0
    else:
        fields = 4 if file.version == "4.1" else 2
        header = (
            body[: fields * file.size_bytes] if file.binary else body.lstrip().split(b"\n", 1)[0]
        )
        cursor = file.cursor(header, "Nodes")
        blocks = cursor.count()
        count = cursor.count()
        # Each block has a header of its own: three integers and a count.
        header_words = fields + 4 * blocks
        header_bytes = len(header) + blocks * (12 + file.size_bytes)
    # A node is a number and three coordinates.
    if file.binary:
        bytes_per_node = 24 + (file.size_bytes if file.version == "4.1" else 4)
        spare = (len(body) - 1 - header_bytes) / bytes_per_node - count
    else:
        spare = (count_words(body) - header_words) / 4 - count
    if spare > 0 and file.version != "2.2":
        raise InputError(
            f"$Nodes holds more than the {count:,} nodes that it declares. If they are "
            "parametric, save it with Mesh.SaveParametric = 0; if not, the file is damaged."
        )
    if spare:
        raise damaged(f"$Nodes declares {count:,} nodes, but holds {max(count + spare, 0):,.0f}")


def elements_2(file: Sections, numbers: Array) -> tuple[list[CellBlock], list[Array]]:
    """The blocks of MSH 2.2, and the first tags of each cell, with zeros for those it lacks.

    meshio is slow over these records, and fails where their numbers of tags differ.
    """
    from meshio._common import num_nodes_per_cell
    from meshio.gmsh.common import _gmsh_to_meshio_order, _gmsh_to_meshio_type

    header, _, body = file["Elements"].lstrip().partition(b"\n")
    count = int(header)
    _check_element_count(file, count)
    sizes = {code: num_nodes_per_cell[kind] for code, kind in _gmsh_to_meshio_type.items()}
    records = _binary_records if file.binary else _text_records
    stream, codes, starts, tag_counts = records(body, sizes)
    if len(codes) > count:
        raise damaged("$Elements holds more than it declares")
    if len(codes) < count:
        raise damaged(f"$Elements declares {count:,} elements, but holds {len(codes):,}")

    blocks = []
    tags = []
    columns = np.arange(TAGS_USED)
    # The blocks keep the order in which their types first occur.
    for code, chosen in sorted(by_label(codes), key=lambda entry: entry[1][0]):
        kind = _gmsh_to_meshio_type[code]
        first = starts[chosen, None]
        held = tag_counts[chosen, None]
        nodes = _gmsh_to_meshio_order(kind, stream[first + held + np.arange(sizes[code])])
        blocks.append(block_of(kind, positions(numbers, nodes, "node")))
        tags.append(np.where(columns < held, stream.take(first + columns, mode="clip"), 0))
    return blocks, tags


def _text_records(body: bytes, sizes: dict[int, int]) -> tuple[Array, Array, Array, Array]:
    """All the numbers, and for each element its type, where its tags start, and their count."""
    stream = parse_numbers(body, np.int64, "$Elements")
    # A record is a number, a type, a count of tags, the tags and the nodes.
    view = stream.data  # a memoryview gives single integers much faster than an array
    starts = []
    at = 0
    while at + 2 < len(view) and view[at + 1] in sizes and view[at + 2] >= 0:
        starts.append(at + 3)
        at += 3 + view[at + 2] + sizes[view[at + 1]]
    if at != len(view) or len(starts) != len(re.findall(rb"\S[^\n]*", body)):
        raise damaged("a line of $Elements has too few or too many numbers, or an unknown type")
    first = np.array(starts, int)
    return stream, stream[first - 2], first, stream[first - 1]


def _binary_records(body: bytes, sizes: dict[int, int]) -> tuple[Array, Array, Array, Array]:
    """What `_text_records` gives, from binary data.

    A header gives a type, a count of elements and their count of tags. Each record that follows it
    is a number, the tags and the nodes.
    """
    stream = np.frombuffer(body, np.int32, len(body) // 4)
    view = stream.data
    headers = []
    at = 0
    while at + 2 < len(view) and view[at] in sizes and view[at + 1] >= 0 and view[at + 2] >= 0:
        length = 1 + view[at + 2] + sizes[view[at]]
        headers += [at, length]
        at += 3 + view[at + 1] * length
    if at != len(view):
        raise damaged("$Elements has a header that does not fit what follows it")
    places, lengths = np.array(headers, int).reshape(-1, 2).T
    counts = stream[places + 1]
    # Each element gets the place of its header, and its rank among the elements under that.
    header = np.repeat(places, counts)
    rank = np.arange(len(header)) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = header + 4 + rank * np.repeat(lengths, counts)
    return stream, stream[header], starts, stream[header + 2]


def elements_4(file: Sections, numbers: Array) -> tuple[list[CellBlock], list[Array]]:
    """The blocks of MSH 4, and each cell's geometric entity."""
    from meshio._common import num_nodes_per_cell
    from meshio.gmsh import _gmsh40, _gmsh41

    body = file["Elements"]
    cursor = file.cursor(body[:16] if file.binary else body.lstrip().split(b"\n", 1)[0], "Elements")
    cursor.count()  # the number of blocks
    count = cursor.count()
    _check_element_count(file, count)
    positions(numbers, numbers[:0], "node")  # refuses a node that is defined twice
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
        # meshio iterates over a file only to skip to the end of a section.
        self.check_used_up()
        yield f"$End{self.section}".encode()


@contextmanager
def _opened(file: Sections, section: str, body: bytes) -> Iterator[_SectionStream]:
    body = body if file.binary else re.sub(rb"\n\s*\n", b"\n", body.lstrip())
    with tempfile.TemporaryFile() as copy:  # meshio parses real files only
        copy.write(body)
        copy.seek(0)
        with _SectionStream(io.FileIO(copy.fileno(), closefd=False)) as stream:
            stream.section = section
            yield stream
