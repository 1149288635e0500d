"""The one private record that the package keeps on a user's mesh.

The record is immutable and is replaced whole, so threads and copies that share a mesh never see it
half written. If two threads write at once, one of them loses only a result that can be found again.
"""

from dataclasses import dataclass, replace
from typing import Any
from zlib import crc32

import numpy as np

from .._base.checks import Array

_ATTRIBUTE = "_femnbvp_notes"


@dataclass(frozen=True, eq=False)
class MeshNotes:
    """What is known of a mesh beyond scikit-fem's own attributes."""

    sound_checksum: int | None = None  # the checksum of its arrays when it passed all checks
    exterior_sides: Array | None = None
    touching_sides: tuple[int, Array] | None = None  # with the checksum for which they were found
    unnamed_links: tuple[tuple[Array, Array], ...] = ()  # its file's periodic pairs of facet sets


def notes_on(mesh: Any) -> MeshNotes:
    return vars(mesh).get(_ATTRIBUTE) or MeshNotes()


def add_notes(mesh: Any, **changes: Any) -> None:
    """Set some fields of the mesh's `MeshNotes`."""
    setattr(mesh, _ATTRIBUTE, replace(notes_on(mesh), **changes))


def mark_checked(mesh: Any) -> None:
    """Note that the mesh is sound, so that it is not checked again unless its arrays change."""
    add_notes(mesh, sound_checksum=checksum(mesh))


def is_checked(mesh: Any) -> bool:
    """Whether the mesh is marked as sound and has not changed since. Any object may be passed."""
    notes = getattr(mesh, _ATTRIBUTE, None)
    if notes is None or notes.sound_checksum is None:
        return False
    return notes.sound_checksum == checksum(mesh)


def checksum(mesh: Any) -> int:
    of_points = crc32(np.ascontiguousarray(mesh.doflocs).data)
    return crc32(np.ascontiguousarray(mesh.t).data, of_points)
