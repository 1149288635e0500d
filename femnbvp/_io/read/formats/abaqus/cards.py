"""The cards of an Abaqus input file: a keyword, its options, and lines of data."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ..text import decode_name, file_bytes, parse_numbers, plain_lines, without_mark

MOST_INCLUDED_FILES = 1000  # a choice: ends a chain of includes that multiplies without a cycle

# A keyword line that ends in a comma goes on, if what follows is plainly a parameter.
_KEYWORD_LINE = re.compile(
    rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=|[ \t]*(?i:generate|internal)[ \t]*[,\n]))*.*)"
)
GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
# The keywords that shape a mesh, with the parameters that matter. Blanks in them do not count,
# and any unambiguous beginning stands for the whole.
_KEYWORDS = {
    "NODE": ["INPUT", "SYSTEM"],
    "ELEMENT": ["ELSET", "INPUT", "TYPE"],
    "ELSET": ["ELSET", "GENERATE", "INSTANCE", "INTERNAL"],
    "SURFACE": ["COMBINE", "CROP", "INTERNAL", "NAME", "TYPE"],
    "INCLUDE": ["INPUT"],
    "PART": ["NAME"],
    "ASSEMBLY": ["NAME"],
    "INSTANCE": ["NAME", "PART"],
    **{keyword: [] for keyword in ("ENDPART", "ENDINSTANCE", "SYSTEM", *GENERATORS)},
}
_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: bytes

    def lines(self) -> list[list[str]]:
        """The data, as the words of each line."""
        lines = [line for line in decode_name(self.body).splitlines() if line.strip()]
        return [
            [word.strip().replace('"', "") for word in _FIELD.findall(line.rstrip(", \t"))]
            for line in lines
        ]

    def numbers(self, dtype: type) -> Array:
        if re.search(rb"<\w+>", self.body):
            raise InputError(
                f"its *{self.keyword} uses values of *PARAMETER. Read the .pes file that Abaqus "
                "writes with them filled in, under the suffix .inp."
            )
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


_NOT_SEPARATORS = bytes(set(range(256)) - set(b",\n"))


def cards(path: Path, data: bytes) -> Iterator[Card]:
    _, *parts = _KEYWORD_LINE.split(_expanded(path, data, []))
    for line, body in zip(parts[::2], parts[1::2], strict=True):
        yield Card(*_keyword(line), body)


def spelled_out(word: str, words: Iterable[str]) -> str:
    """The one of `words` that `word` begins, or else `word` in capitals and without blanks."""
    word = "".join(word.upper().split())
    matches = [whole for whole in words if word and whole.startswith(word)]
    return matches[0] if len(matches) == 1 else word


def _keyword(line: bytes) -> tuple[str, dict[str, str]]:
    first, *options = _FIELD.findall(decode_name(line))
    keyword = spelled_out(first, _KEYWORDS)
    pairs = [option.partition("=") for option in options]
    return keyword, {
        spelled_out(key, _KEYWORDS.get(keyword, [])): value.strip().replace('"', "")
        for key, _, value in pairs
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
