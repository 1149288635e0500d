"""Replace a file and the data files that it refers to, all or nothing.

Everything is first written to a hidden folder. The data files then move out under names that no
file has, and one rename of the main file switches from the old set to the new. The last line of
the main file lists its data files with their sizes, and only files that match are ever deleted.
"""

import itertools
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_STEM_LENGTH = 48  # at four bytes a character, a file name still fits in 255
_LONGEST_LIST = 1 << 25  # bytes enough for the entries of a million time steps
# An entry of that list: what follows the stem in the name of a data file, and its size.
_ENTRY = re.compile(r" ((?:_r\d+)?(?:_\d+\.vtu|\.h5))=(\d+)")


class Stage:
    """Where to write `main` and its data files, before they take the place of `target`."""

    def __init__(self, target: Path, folder: Path) -> None:
        self.main = folder / "main"
        self._target = target
        self._folder = folder
        # Readers take a colon, and some other signs, in the name of a data file for syntax.
        self._stem = re.sub(r"[^\w.-]", "_", target.stem[:_STEM_LENGTH])
        if target.suffix.lower() in (".xdmf", ".xmf") and not self._stem[:1].isascii():
            self._stem = "_" + self._stem  # VTK's reader drops leading letters outside ASCII.
        # A copy of the main file under another name does not own the data files.
        self._mark = f"<!-- femnbvp {zlib.crc32(os.fsencode(target.name)):08x} owns"
        self._endings: list[str] = []

    def reserve(self, endings: list[str]) -> list[Path]:
        """Paths for the data files, whose names are those by which `main` must refer to them."""
        taken = {name.casefold() for name in os.listdir(self._target.parent)}
        for revision in itertools.count():
            self._endings = [f"_r{revision}{end}" if revision else end for end in endings]
            names = [self._stem + end for end in self._endings]
            if taken.isdisjoint(name.casefold() for name in names):
                break
        return [self._folder / name for name in names]

    def commit(self) -> None:
        """Put the new files in place, and remove those of the series that they replace."""
        stale = self._owned_by(self._target)
        if self._endings:
            entries = "".join(
                f" {end}={(self._folder / (self._stem + end)).stat().st_size}"
                for end in self._endings
            )
            with self.main.open("a", encoding="ascii") as file:
                file.write(f"{self._mark}{entries} -->\n")
        moved = []
        try:
            for end in self._endings:
                moved.append(self._target.with_name(self._stem + end))
                os.replace(self._folder / moved[-1].name, moved[-1])
            os.replace(self.main, self._target)
        except PermissionError as error:
            advice = "Close it in any program that has it open, or choose another name"
            message = f"The file cannot be replaced. {advice}"
            raise PermissionError(error.errno, message, str(self._target)) from error
        finally:
            failed = self.main.exists()
            for path in moved if failed else stale:
                with suppress(OSError):  # a viewer may hold it open
                    path.unlink()

    def _owned_by(self, main: Path) -> list[Path]:
        """The data files that an earlier main file lists, if they still have the listed sizes."""
        try:
            with main.open("rb") as file:
                file.seek(max(0, main.stat().st_size - _LONGEST_LIST))
                _, mark, entries = file.read().rpartition(self._mark.encode())
        except OSError:
            return []
        listed = _ENTRY.findall(entries.decode("latin-1")) if mark else []
        sizes = {main.with_name(self._stem + end): int(size) for end, size in listed}
        return [
            path for path, size in sizes.items() if path.is_file() and path.stat().st_size == size
        ]


@contextmanager
def staged(target: Path) -> Iterator[Stage]:
    """A stage that is committed if the block succeeds, and leaves no trace if it fails."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # On Windows, files that come out of a folder from `mkdtemp` stay closed to other users.
    folder = target.parent / f".femnbvp-{secrets.token_hex(8)}"
    folder.mkdir()
    try:
        stage = Stage(target, folder)
        yield stage
        stage.commit()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
