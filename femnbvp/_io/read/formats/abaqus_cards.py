"""The cards of an Abaqus input file: a keyword, its options, and lines of data."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ..contents import Block, damaged
from .text import decode_name, file_bytes, parse_numbers, plain_lines, without_mark

MOST_INCLUDED_FILES = 1000

_KEYWORD_LINE = re.compile(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)")
# Element types, by the shape for each number of nodes. The pattern's group is that number.
_ELEMENTS = {
    r"(?:D?C?C|AC|EC|EMC|COH|Q)3D(\d+).*|SC(\d)R.*": {
        **dict.fromkeys([4, 10], "tetra"),
        **dict.fromkeys([8, 20, 27], "hexahedron"),
        **dict.fromkeys([6, 15], "wedge"),
        **dict.fromkeys([5, 13], "pyramid"),
    },
    r"(?:CP[SE]G?|(?:D?CC?|AC|CG)AX|(?:DCC?|AC|EMC|COH)2D|(?:SF)?M3D|R3D|D?S|STRI)(\d).*": {
        **dict.fromkeys([3, 6], "triangle"),
        **dict.fromkeys([4, 8, 9], "quad"),
    },
    r"(?:T[23]D|(?:DCC?|AC)1D|R2D|RB[23]D|RAX|DSAX)(\d).*": {2: "line", 3: "line"},
}
_WITHOUT_EXTENT = r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT).*"


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: bytes

    def lines(self) -> list[list[str]]:
        """The data, as the words of each line."""
        lines = [line for line in decode_name(self.body).splitlines() if line.strip()]
        return [[word.strip(' \t"') for word in line.rstrip(", \t").split(",")] for line in lines]

    def numbers(self, dtype: type) -> Array:
        text = self.body.translate(bytes.maketrans(b",Dd", b" ee"))
        return parse_numbers(text, dtype, f"*{self.keyword}")

    def table(self, width: int) -> Array:
        """The first `width` numbers of each line, where one left out is zero."""
        body = self.body.strip()
        rows, columns = body.count(b"\n") + 1, body.split(b"\n", 1)[0].count(b",") + 1
        values = self.numbers(float)
        if values.size == rows * columns == body.count(b",") + rows:
            # The totals fit uneven lines too, so see that each has the same number of commas.
            marks = np.frombuffer(body.translate(None, _NOT_SEPARATORS) + b"\n", np.uint8)
            if (marks[columns - 1 :: columns] == ord("\n")).all():
                table = values.reshape(rows, columns)[:, :width]
                return np.pad(table, [(0, 0), (0, width - table.shape[1])])
        padded = [(line + [""] * width)[:width] for line in self.lines()]
        words = [word.lower().replace("d", "e") or "0" for line in padded for word in line]
        return np.array(words, dtype=float).reshape(-1, width)

    def elements(self) -> tuple[Array, Block]:
        """The numbers and the cells of an *ELEMENT card, with the file's node numbers."""
        kind = self.options.get("TYPE", "").upper()
        if re.fullmatch(_WITHOUT_EXTENT, kind):  # kept, as sets may name them
            numbers = self.table(1)[:, 0].astype(np.int64)
            return numbers, Block("vertex", np.zeros((len(numbers), 0), np.int64))
        shape, width = _element_type(kind)
        values = self.numbers(np.int64)
        if values.size % (1 + width):
            raise damaged(f"an element of the type {kind} does not have {width} nodes")
        table = values.reshape(-1, 1 + width)
        return table[:, 0], Block(shape, table[:, 1:])


_NOT_SEPARATORS = bytes(set(range(256)) - set(b",\n"))


def cards(path: Path, data: bytes) -> Iterator[Card]:
    _, *parts = _KEYWORD_LINE.split(_expanded(path, data, []))
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        yield Card(*_keyword(line), body)


def _keyword(line: bytes) -> tuple[str, dict[str, str]]:
    keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', decode_name(line)) or [""]
    pairs = [option.partition("=") for option in options]
    return " ".join(keyword.upper().split()), {
        key.strip().upper(): value.strip().strip('"') for key, _, value in pairs
    }


def _expanded(path: Path, data: bytes, included: list[Path]) -> bytes:
    """The text without comments, and with the files that it includes."""

    def expand(line: re.Match[bytes]) -> bytes:
        keyword, options = _keyword(line[1])
        if keyword not in ("INCLUDE", "NODE", "ELEMENT") or "INPUT" not in options:
            return line[0]
        other = path.parent / options["INPUT"].replace("\\", "/")
        if other in included or len(included) >= MOST_INCLUDED_FILES:
            raise InputError(f"it includes '{other}' without end. Save it as one file.")
        included.append(other)
        text = _expanded(path, without_mark(file_bytes(other)), included)
        included[included.index(other)] = path.parent  # still counted, but may come again
        return text if keyword == "INCLUDE" else line[0] + text

    return _KEYWORD_LINE.sub(expand, re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + plain_lines(data)))


def _element_type(kind: str) -> tuple[str, int]:
    if beam := re.fullmatch(r"(?:B|PIPE)[23]([123]).*", kind):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, shapes in _ELEMENTS.items():
        match = re.fullmatch(pattern, kind)
        if match and (width := int(match[match.lastindex or 1])) in shapes:
            return shapes[width], width
    raise InputError(
        f"its element type {kind!r} is unknown. Use a continuum type, such as DC2D3 or DC3D4."
    )
