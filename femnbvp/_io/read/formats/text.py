"""The bytes of files, and the text, XML and HDF5 arrays in them, as other systems save those."""

import codecs
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError
from ...._base.extras import require_h5py
from ..contents import damaged


def existing_file(path: Path) -> Path:
    if not path.is_file():
        what = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"'{path.absolute()}' {what}. Check the path.")
    return path


def file_bytes(path: Path) -> bytes:
    try:
        return existing_file(path).read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be opened ({error}).") from error


def without_mark(data: bytes) -> bytes:
    """`data` with no byte-order mark, and in UTF-8 if it was in UTF-16 or UTF-32."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def plain_lines(text: bytes) -> bytes:
    """`text` with Unix line ends, and no end-of-file mark from DOS."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def decode_name(name: bytes) -> str:
    """A name in UTF-8 or, failing that, in the Western code page of Windows."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def count_words(text: bytes) -> int:
    blank = np.frombuffer(b" " + text, np.uint8) <= ord(" ")
    return int(np.count_nonzero(blank[:-1] & ~blank[1:]))


def parse_numbers(text: bytes, dtype: type, where: str) -> Array:
    """All the numbers in `text`, which holds nothing else."""
    count = count_words(text)
    try:
        numbers: Array = np.fromstring(text, dtype, sep=" ") if count else np.empty(0, dtype)
    except (ValueError, DeprecationWarning):
        numbers = np.empty(0, dtype)
    if numbers.size != count:
        raise damaged(f"{where} holds text where numbers belong")
    return numbers


def parse_xml(data: bytes) -> ElementTree.Element:
    """The root of a document. Without a declared encoding, it is decoded as names are."""
    data = data.strip(b" \t\r\n\x1a")
    if re.search(rb"<!ENTITY[^>]*&", data):
        raise InputError("it defines XML entities by other entities. Write them out.")
    declared = re.match(rb"<\?xml[^>]*encoding=.(?!utf)", data, re.I)
    try:
        return ElementTree.fromstring(data if declared else decode_name(data))
    except ElementTree.ParseError as error:
        raise damaged(f"it is not valid XML ({error})") from error


def check_size(item: Any, file_size: int) -> None:
    """Refuse an HDF5 array that declares more bytes than its file can hold."""
    # Deflate, which HDF5 compresses with, shrinks data by a factor of 1032 at most.
    if getattr(item, "nbytes", 0) > 1100 * file_size:
        raise damaged(
            f"its array {item.name} declares {item.size:,} values, far more than it holds"
        )


def read_dataset(path: Path, name: str) -> Array:
    """An array of an HDF5 file."""
    h5py = require_h5py("Reading XDMF with HDF5 data")
    with h5py.File(existing_file(path), "r") as file:
        check_size(file[name], path.stat().st_size)
        return np.asarray(file[name][()])
