"""The words and arrays of a legacy file."""

import re
from functools import cached_property

import numpy as np

from ....._base.checks import Array
from ...contents import damaged
from ..text import decode_name, parse_numbers, plain_lines

_WORD = re.compile(rb"\s*(\S*)")
_TYPES = {"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"}
_TYPES |= {f"unsigned_{name}": "u" + code[1] for name, code in _TYPES.items()}
_TYPES |= {"vtkidtype": "i4", "float": "f4", "double": "f8"}
_TEXTS = ("string", "utf8_string", "variant")


class Stream:
    """Words, lines and arrays, taken in turn."""

    def __init__(self, data: bytes, binary: bool) -> None:
        self.binary = binary
        self._data = data if binary else plain_lines(data)
        self._at = 0

    def word(self) -> str:
        match = next(_WORD.finditer(self._data, self._at))
        self._at = match.end()
        return decode_name(match[1])

    def follows(self, keyword: str) -> bool:
        """Whether `keyword` comes next, in which case it is taken."""
        start = self._at
        found = self.word().upper() == keyword
        if not found:
            self._at = start
        return found

    def line(self) -> bytes:
        if self._at >= len(self._data):
            return b""
        start = self._at
        end = self._data.find(b"\n", start)
        self._at = end + 1 if end >= 0 else len(self._data)
        return self._data[start : self._at].strip()

    def array(self, kind: str, count: int, width: int = 1) -> Array | None:
        """The `(count, width)` values that follow a header, or None unless they are numbers."""
        kind = kind.lower()
        size = count * width
        if not 0 <= size <= 8 * len(self._data):
            raise damaged(f"it declares an array of {size:,} values, far more than it holds")
        if self.binary or kind in _TEXTS:
            self.line()
        values = None
        if kind in _TEXTS:
            self._skip_texts(kind, size)
        elif kind == "bit" and self.binary:
            self._take((size + 7) // 8)
        elif kind == "bit":
            self._text_numbers(size, np.int64)
        else:
            values = self._values(kind, size).reshape(count, width)
        self._skip_metadata(width)
        return values

    def _values(self, kind: str, size: int) -> Array:
        """Numbers of a VTK type. Floats keep their precision, and integers get 64 bits."""
        dtype = np.dtype(_TYPES.get(kind, kind.removeprefix("vtktype")))
        if self.binary:
            values = np.frombuffer(self._take(size * dtype.itemsize), dtype.newbyteorder(">"))
        else:
            values = self._text_numbers(size, float if dtype.kind == "f" else np.int64)
        return values.astype(dtype if dtype.kind == "f" else np.int64)

    def _skip_texts(self, kind: str, count: int) -> None:
        for _ in range(count):
            if self.binary and kind != "variant":
                self._take(self._string_length())
            else:
                self.line()

    def numbers(self, kind: str, count: int, width: int = 1) -> Array:
        values = self.array(kind, count, width)
        if values is None:
            raise damaged(f"it has an array of the type {kind} where numbers belong")
        return values

    def _take(self, size: int) -> bytes:
        start = self._at
        self._at += size
        if self._at > len(self._data):
            raise damaged("an array declares more than it holds")
        return self._data[start : self._at]

    def _string_length(self) -> int:
        """The length of a binary string. Its first two bits tell how many bytes it takes."""
        first = self._take(1)[0]
        rest = self._take((8 >> (first >> 6)) - 1)
        return int.from_bytes(bytes([first & 0x3F]) + rest, "big")

    @cached_property
    def _word_ends(self) -> Array:
        blank = np.frombuffer(self._data + b" ", np.uint8) <= ord(" ")
        return np.flatnonzero(~blank[:-1] & blank[1:]) + 1

    def _text_numbers(self, size: int, dtype: type) -> Array:
        last = np.searchsorted(self._word_ends, self._at, "right") + size - 1
        end = self._word_ends[last] if last < len(self._word_ends) else len(self._data) + 1
        return parse_numbers(self._take(int(end) - self._at if size else 0), dtype, "an array")

    def _skip_metadata(self, width: int) -> None:
        if self.follows("METADATA"):
            self.line()
            while line := self.line():
                for _ in range(width if line.upper() == b"COMPONENT_NAMES" else 0):
                    self.line()  # blank for a component without a name
