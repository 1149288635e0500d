"""The interfaces that the places of a contact stand for."""

from __future__ import annotations

import reprlib
from contextlib import suppress
from typing import Any

import numpy as np

from ...._base.checks import Array
from ...._base.errors import InputError, format_point, warn
from ...._coefficients.regions import (
    extent,
    is_predicate,
    is_subdomain,
    select_facets,
    sides_around,
)
from ...._fem.facets import exterior_facets, first_sides, other_sides
from ...._fem.interfaces import Interface, Overlap
from ...._fem.space import Space
from ...._mesh.overlap import Pieces, common_pieces
from ...._mesh.sides import side_corners, side_vertices
from ...._numerics.graphs import connected_labels


def interfaces_between(
    space: Space, where: Any, other: Any, name: str, *, jumps: bool, directed: bool
) -> list[Interface]:
    """The part of the cut and the overlap of faces between two places, or within one.

    Unless u `jumps`, inner facets need no cut. If the law is `directed`, the first side of each
    interface must be that of `where`. `name` is for messages.
    """
    outer = exterior_facets(space)
    if other is None:
        sides = np.union1d(space.cut, outer) if where is None else _within(space, where)
        inner = np.setdiff1d(sides, outer)
        pieces = _pieces(space, *[np.intersect1d(sides, outer)] * 2)
        oriented = False
    else:
        sides, beyond = (_face(space, place) for place in (where, other))
        inner, oriented = _shared(space, *(np.setdiff1d(face, outer) for face in (sides, beyond)))
        pieces = _pieces(space, *(np.intersect1d(face, outer) for face in (sides, beyond)))
    if directed and not oriented:
        raise InputError(
            f"{name} has a partition, and so must know which side is which. Give `where` and "
            "`other` as two faces, or on a cut as the two subdomains."
        )
    is_cut = np.isin(first_sides(space.mesh, inner), space.cut)
    if jumps and not is_cut.all():
        places = [where] if other is None or not is_subdomain(space, where) else (where, other)
        place = reprlib.repr(places[0] if len(places) == 1 else places)
        raise InputError(
            f"{name} needs a cut there, across which u can jump. Both sides share their nodes on "
            f"{(~is_cut).sum()} of its facets, and V has none there. Make one: "
            f'FunctionSpace(mesh, "P", degree, cut={"..." if callable(where) else place}).'
        )
    if not (len(inner) or pieces):
        raise InputError(_nothing_joined(space, where, other, name))
    interfaces = [Interface(space, inner[is_cut])] if is_cut.any() else []
    if pieces:
        interfaces.append(Overlap(space, pieces))
        if jumps:
            _warn_of_welds(space, pieces, name)
    return interfaces


def _within(space: Space, where: Any) -> Array:
    """The facets of one place. A predicate is tried on the cut first."""
    if not is_predicate(where):
        return _face(space, where)
    with suppress(InputError):
        return select_facets(space, where, interior="only")
    return _face(space, where)


def _face(space: Space, where: Any) -> Array:
    """The sides of a face, or all around a subdomain. The other face says where it is covered."""
    if is_subdomain(space, where):
        return sides_around(space, where)
    return select_facets(space, where, interior="fallback")


def _shared(space: Space, sides: Array, beyond: Array) -> tuple[Array, bool]:
    """The inner `sides` that are facets of `beyond` too, and whether that is on their far side."""
    facets = space.mesh.t2f.ravel()
    shared = sides[np.isin(facets[sides], facets[beyond])]
    return shared, bool(np.isin(other_sides(space.mesh, shared), beyond).all())


def _pieces(space: Space, first: Array, second: Array) -> Pieces | None:
    if not (len(first) and len(second)):
        return None
    pieces = common_pieces(space.mesh, first, second)
    # Where both places hold both faces, each piece is found from either side.
    twice = np.isin(pieces.first, second) & np.isin(pieces.second, first)
    body = _solid_bodies(space.mesh) if twice.any() else np.zeros(space.mesh.nelements, int)
    own, beyond = (body[sides % len(body)] for sides in (pieces.first, pieces.second))
    pieces = pieces.subset(~twice | (own < beyond))
    return pieces if len(pieces.first) else None


def _solid_bodies(mesh: Any) -> Array:
    """For each cell, a label that it shares with those that facets lead to."""
    links = mesh.f2t[:, mesh.f2t[1] >= 0]
    return connected_labels(links, mesh.nelements)


def _warn_of_welds(space: Space, pieces: Pieces, name: str) -> None:
    mesh = space.mesh
    welds = np.intersect1d(side_vertices(mesh, pieces.first), side_vertices(mesh, pieces.second))
    if not len(welds):
        return
    body = _solid_bodies(mesh)
    if (body[pieces.first % len(body)] != body[pieces.second % len(body)]).all():
        warn(
            f"The faces of {name} share the node at {format_point(mesh.p[:, welds[0]], 5)}, where "
            "heat passes without resistance. scikit-fem's + merges all nodes that coincide: take "
            "the parts from read_mesh, refine or a constructor such as RectangleMesh."
        )


def _nothing_joined(space: Space, where: Any, other: Any, name: str) -> str:
    if other is None:
        return (
            f"{name} needs a cut there, or two faces that lie against each other, and finds "
            'neither. Make a cut with FunctionSpace(mesh, "P", degree, cut=...), or name both '
            "faces: ContactBC(V, conductance, where, other)."
        )
    faces = [_face(space, place) for place in (where, other)]
    spans = [extent(side_corners(space.mesh, face)) for face in faces]
    return (
        f"The faces of {name} lie apart, or do not face each other: one lies {spans[0]}, and the "
        f"other {spans[1]}. Move the parts until they touch, with mesh.translated, and check the "
        "names. A name that both parts of a sum have keeps only its outer facets, so give each "
        "face a name of its own."
    )
