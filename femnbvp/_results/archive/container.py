"""An .npz file of named arrays: written all or nothing, and read without trusting it."""

from __future__ import annotations

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._io.write.staging import staged

FORMAT = "femnbvp solution"
VERSION = 2
KINDS = {"i": "whole numbers", "f": "real numbers", "fc": "numbers", "b": "a flag", "U": "text"}
# What zipfile and NumPy raise for bytes that are not what they should be.
_BROKEN = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)

Shape = tuple[int | None, ...]


class Damage(Exception):
    """What is wrong inside a file, as the end of a sentence."""


def write_arrays(path: Path, arrays: Mapping[str, Any], version: int) -> None:
    """Whatever was at `path` stays whole until the new file is complete."""
    with staged(path) as stage, stage.main.open("wb") as file:
        members: dict[str, Any] = {"format": FORMAT, "version": version, **arrays}
        np.savez(file, **members)
        file.flush()
        os.fsync(file.fileno())


class Archive:
    """The arrays of an open file. Each is checked against its header before it is read."""

    def __init__(self, file: zipfile.ZipFile, size: int) -> None:
        self._file = file
        # All arrays together may take this many bytes. Files are written uncompressed, and a real
        # solution that is packed afterwards shrinks by a factor of less than ten.
        self._room = 100 * size + 2**24
        self._members = {member.filename: member for member in file.infolist()}

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members

    def check_index(self) -> None:
        """No checksum covers the names, and a misspelt array would pass for one left out."""
        try:
            for member in self._file.infolist():
                self._file.open(
                    member
                ).close()  # Opening compares the index with the member's header.
        except _BROKEN as error:
            raise Damage(f"its index does not fit its arrays ({error})") from None

    def array(self, name: str, kind: str, shape: Shape = ()) -> Array:
        """The array `name`, of one of the `KINDS`. A length of None in `shape` may be any."""
        if name not in self:
            raise Damage(f"the array {name!r} is missing")
        try:
            array = self._read(name, kind, shape)
        except _BROKEN as error:
            raise Damage(f"the array {name!r} cannot be read ({error})") from None
        if kind in ("f", "fc"):
            if not np.isfinite(array).all():
                raise Damage(f"the array {name!r} holds values that are not finite")
            return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
        return array.astype(np.int64, copy=False) if kind == "i" else array

    def indices(self, name: str, shape: Shape, end: int) -> Array:
        """An array of whole numbers from 0 to below `end`."""
        array = self.array(name, "i", shape)
        if array.size and not 0 <= array.min() <= array.max() < end:
            raise Damage(f"the array {name!r} holds numbers outside 0 to {end - 1:,}")
        return array

    def text(self, name: str) -> str:
        return str(self.array(name, "U"))

    def _read(self, name: str, kind: str, shape: Shape) -> Array:
        member = self._members[f"{name}.npy"]
        with self._file.open(member) as stream:
            if np.lib.format.read_magic(stream) == (1, 0):
                found, _, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                found, _, dtype = np.lib.format.read_array_header_2_0(stream)
            self._reserve(name, found, dtype.itemsize, held=member.file_size - stream.tell())
            if dtype.kind.replace("u", "i") not in kind:
                raise Damage(f"the array {name!r} must hold {KINDS[kind]}, and holds {dtype}")
            lengths = zip(shape, found, strict=False)
            if len(found) != len(shape) or any(a not in (None, b) for a, b in lengths):
                expected = str(shape).replace("None", "any")
                raise Damage(f"the array {name!r} has the shape {found}, where {expected} fits")
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)

    def _reserve(self, name: str, shape: tuple[int, ...], itemsize: int, held: int) -> None:
        """Set room aside for an array, if its header agrees with the `held` bytes that follow."""
        claimed = math.prod(shape) * itemsize
        if claimed < held:
            raise Damage(f"the array {name!r} has spare bytes")
        # Each length counts even where another is zero, since lengths size other arrays.
        if claimed > held or max([claimed, *shape]) > self._room:
            raise Damage(
                f"the array {name!r} claims the shape {shape}, a size that the file is far "
                "too small to hold"
            )
        self._room -= claimed


@contextmanager
def opened(path: Path) -> Iterator[Archive]:
    """The archive of a solution in a known version. `Damage` becomes an `InputError`."""
    shown = repr(str(path))
    foreign = InputError(
        f"{shown} is not a femnbvp solution. read_solution opens the .npz files that u.save "
        "writes; for a field in a mesh file, use read_function."
    )
    with path.open("rb") as stream:
        start = stream.read(64)
        size = os.fstat(stream.fileno()).st_size
        try:
            file = zipfile.ZipFile(stream)
        except _BROKEN:
            # A zip file begins with the name of its first member, and ends with its index.
            if not (b"PK\x03\x04".startswith(start[:4]) and b"format.npy".startswith(start[30:40])):
                raise foreign from None
            raise InputError(
                f"{shown} is cut short: it ends after {size:,} bytes, without its index. Copy it "
                "again in full, or save the solution anew."
            ) from None
        try:
            archive = Archive(file, size)
            if not _is_ours(archive, start):
                raise foreign
            version = int(archive.array("version", "i"))
            if version > VERSION:
                raise InputError(
                    f"{shown} is in version {version} of the format, which is newer than the "
                    f"version {VERSION} that this femnbvp reads. Upgrade femnbvp."
                )
            if version < 1:
                raise Damage(f"its version is {version}")
            archive.check_index()
            yield archive
        except Damage as damage:
            raise InputError(
                f"{shown} is damaged: {damage}. Copy it again, or save the solution anew."
            ) from None


def _is_ours(archive: Archive, start: bytes) -> bool:
    """Whether the file is a solution. One whose label alone is unreadable raises `Damage`."""
    try:
        return archive.text("format") == FORMAT
    except Damage:
        if start[30:40] == b"format.npy" and "vectors" in archive:
            raise
        return False
