"""The cards of an Abaqus input file, sorted by the instance of a part that they belong to."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ....._base.checks import Array
from ....._base.errors import InputError
from ...contents import damaged, positions
from ..text import decode_name, file_bytes, parse_numbers, plain_lines, without_mark

# This limit ends a chain of includes that multiplies without a cycle.
MOST_INCLUDED_FILES = 1000

# A keyword line that ends in a comma goes on, if what follows is plainly a parameter.
_KEYWORD_LINE = re.compile(
    rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=|[ \t]*(?i:generate|internal)[ \t]*[,\n]))*.*)"
)
# The keywords that compute nodes or elements, which are not supported.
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
_NOT_SEPARATORS = bytes(set(range(256)) - set(b",\n"))
_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')


Item = TypeVar("Item")
_FLAT_FILE = "Write it from Abaqus/CAE with 'Do not use parts and assemblies in input files'."


class Card(NamedTuple):
    """A keyword in capitals, its options, and the lines of data that follow it."""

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
        # Fortran writes the exponent of a double with a D.
        text = self.body.translate(bytes.maketrans(b",Dd", b" ee"))
        return parse_numbers(text, dtype, f"*{self.keyword}")

    def table(self, width: int) -> Array:
        """The first `width` numbers of each line, where one left out is zero."""
        body = self.body.strip()
        rows = body.count(b"\n") + 1
        columns = body.split(b"\n", 1)[0].count(b",") + 1
        values = self.numbers(float)
        # Full lines of equal length need not be split into words, which is slow.
        if values.size == rows * columns == body.count(b",") + rows:
            # The totals fit uneven lines too, so see that each has the same number of commas.
            marks = np.frombuffer(body.translate(None, _NOT_SEPARATORS) + b"\n", np.uint8)
            if (marks[columns - 1 :: columns] == ord("\n")).all():
                table = values.reshape(rows, columns)[:, :width]
                return np.pad(table, [(0, 0), (0, width - table.shape[1])])
        padded = [(line + [""] * width)[:width] for line in self.lines()]
        words = [word.lower().replace("d", "e") or "0" for line in padded for word in line]
        return np.array(words, dtype=float).reshape(-1, width)


def _cards(path: Path, data: bytes) -> Iterator[Card]:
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
        # The file may be included again later, so a placeholder takes over its count.
        included[included.index(other)] = path.parent
        return text if keyword == "INCLUDE" else line[0] + text

    without_comments = re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + plain_lines(data))
    return _KEYWORD_LINE.sub(expand, without_comments)


@dataclass
class Scope:
    """An instance of a part, or the model outside them: a space of element numbers and names.

    Its sets hold cells of the file, and its surfaces hold sides of them. Keys are in capitals.
    """

    name: str
    cards: list[Card] = field(default_factory=list)
    placement: Array = field(default_factory=lambda: np.zeros((0, 7)))
    first_cell: int = 0
    numbers: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    sets: dict[str, Array] = field(default_factory=dict)
    surfaces: dict[str, Array] = field(default_factory=dict)
    inner: dict[str, "Scope"] = field(default_factory=dict)  # the instances that it can name

    def numbered(self, numbers: Array) -> Array:
        """The cells that have these element numbers in this scope."""
        return self.first_cell + positions(self.numbers, numbers, "element")

    def extend(self, name: str, cells: Array) -> None:
        known = self.sets.get(name.upper())
        self.sets[name.upper()] = cells if known is None else np.union1d(known, cells)

    def cells(self, words: list[str]) -> Array:
        """The cells that `words` name: numbers or sets, either perhaps after an instance's name."""
        numbers = [word for word in words if word.isdecimal()]
        found = [self.numbered(np.array(numbers, dtype=np.int64))]
        qualified: dict[str, list[str]] = {}
        for word in (word for word in words if not word.isdecimal()):
            instance, _, rest = word.partition(".")
            members = look_up(self.sets, word)
            if members is not None:
                found.append(members)
            elif rest and look_up(self.inner, instance) is not None:
                qualified.setdefault(instance, []).append(rest)
            else:
                raise damaged(
                    f"it refers to the element set {word[:80]!r}, which it does not define"
                )
        found += [self.instance(name).cells(inner) for name, inner in qualified.items()]
        return np.concatenate(found)

    def surface(self, word: str) -> Array:
        instance, _, rest = word.partition(".")
        sides = look_up(self.surfaces, word)
        if sides is not None:
            return sides
        if rest and look_up(self.inner, instance) is not None:
            return self.instance(instance).surface(rest)
        raise damaged(f"it refers to the surface {word[:80]!r}, which it does not define")

    def instance(self, name: str) -> "Scope":
        scope = look_up(self.inner, name)
        if scope is None:
            raise damaged(f"it refers to the instance {name[:80]!r}, which it does not define")
        return scope


def look_up(table: Mapping[str, Item], name: str) -> Item | None:
    """The entry with that name in any case, or else with that name but for blanks."""
    if name.upper() in table:
        return table[name.upper()]
    packed = name.upper().replace(" ", "")
    return next((item for key, item in table.items() if key.replace(" ", "") == packed), None)


def scopes_of(path: Path, data: bytes) -> list[Scope]:
    """The instances, and last the model itself."""
    model = current = Scope("")
    parts: dict[str, Scope] = {}
    instances: dict[str, Scope] = {}
    for card in _cards(path, data):
        name = card.options.get("NAME", "")
        if card.keyword in GENERATORS and card.body.strip():
            raise InputError(
                f"it computes nodes or elements, with *{card.keyword}. Import it into "
                "Abaqus/CAE and write it again, which lists them all."
            )
        if card.keyword == "PART":
            current = parts[name.upper()] = Scope(name)
        elif card.keyword == "ASSEMBLY":
            model.inner[name.upper()] = model
        elif card.keyword == "INSTANCE":
            part = look_up(parts, card.options.get("PART", ""))
            if part is None or not name:
                raise InputError(f"the part of its instance {name!r} is not in it. {_FLAT_FILE}")
            current = instances[name.upper()] = Scope(name, list(part.cards), card.table(7))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = model
        else:
            current.cards.append(card)
    if current is not model:
        raise damaged(f"its part or instance {current.name!r} has no end")
    model.inner |= instances or parts
    return [*(instances or parts).values(), model]
