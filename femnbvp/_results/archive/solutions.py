"""A solution as the arrays of a file, and back."""

from __future__ import annotations

import itertools
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.errors import InputError
from ..._fem.elements import real_dofs
from ..._fem.space import Space
from ..._io.write import output_path
from ..._methods.system import Info
from ..._time.chebyshev.series import ChebyshevSeries, SeriesBlock
from ..._time.clock import FROM_ZERO, Clock
from ..._time.stamps import as_date
from ..default_times import default_times
from ..flux_density import FluxDensity
from ..separated import FluxTable, SeparatedSolution
from ..temporal import TabulatedCoefficients
from .container import Archive, Damage, opened, write_arrays
from .spaces import facet_count, read_space, space_arrays
from .tables import Deviation, FieldTable, tabulated_conduction, tabulated_deviation

SUFFIX = ".npz"
FOR_VIEWERS = (".pvd", ".vtu", ".xdmf")
MOST_ORDERS = 65  # The format allows a series to have this many coefficients on a piece.


class Saved(NamedTuple):
    """What a file holds. A steady state is a solution that stands still on [0, 1]."""

    separated: SeparatedSolution
    info: Info
    steady: bool = False
    edited: Array | None = None  # the dofs of a steady state, if the user has changed them


def save(path: object, saved: Saved) -> Path:
    separated, info, steady, edited = saved
    target = _with_suffix(path)
    if target.stem.lower().endswith(FOR_VIEWERS):
        raise InputError(
            f"u.save writes an {SUFFIX} file for read_solution; got {path!r}. For ParaView, use "
            "u.write."
        )
    target = output_path(target, (SUFFIX,))
    arrays = space_arrays(separated.space) if separated.space else {}
    if edited is not None:
        arrays["edited"] = edited
    arrays = _solution_arrays(separated, info) | {"steady": steady} | arrays
    write_arrays(target, arrays, _version(separated))
    return target


def _version(separated: SeparatedSolution) -> int:
    """The oldest version that holds the solution, so that earlier releases open what they can."""
    if separated.clock.start:
        return 2
    space = separated.space
    return 2 if space and (space.parts or space.components > 1 or real_dofs(space.element)) else 1


def read(path: object) -> Saved:
    target = _with_suffix(path)
    given = Path(os.path.expanduser(os.fsdecode(path)))  # type: ignore[arg-type]
    target = given if given.is_file() else target
    if not target.is_file():
        raise InputError(f"There is no file {str(given)!r}. Pass the path that u.save returned.")
    with opened(target) as archive:
        space, order = read_space(archive) if "mesh.kind" in archive else (None, None)
        separated = _read_separated(archive, space, order)
        separated = replace(separated, clock=_read_clock(archive, separated.T))
        steady = bool(archive.array("steady", "b"))
        if steady and separated.space is None:
            raise Damage("its mesh is missing")
        edited = None
        if steady and "edited" in archive:
            edited = archive.array("edited", "fc", separated.vectors.shape[1:])[order]
        return Saved(separated, _read_info(archive), steady, edited)


def without_code(separated: SeparatedSolution) -> SeparatedSolution:
    """The same solution, with tables in place of every callable that a user may have given."""
    conduction = separated.conduction
    std = separated.std
    with separated.clock.running():
        conduction = conduction and tabulated_conduction(separated, conduction)
    return replace(
        separated,
        make_fluxes=separated.fluxes,
        conduction=conduction,
        std=tabulated_deviation(separated, std) if std else None,
    )


def _with_suffix(path: object) -> Path:
    name = os.fsdecode(path) if isinstance(path, str | os.PathLike) else ""
    if not name or "\0" in name:
        raise InputError(f"path must be a file name, such as 'out/u{SUFFIX}'; got {path!r}.")
    name = os.path.expanduser(name)
    if os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise InputError(f"path must name a file, but {name!r} is a folder.")
    return Path(name if name.lower().endswith(SUFFIX) else name + SUFFIX)


def _solution_arrays(separated: SeparatedSolution, info: Info) -> dict[str, Any]:
    arrays = {
        "T": separated.T,
        "periodic": separated.periodic,
        "info": json.dumps(asdict(info), default=np.generic.item),
        "times": default_times(separated),
        "vectors": separated.vectors,
    }
    clock = separated.clock
    if clock.start:
        arrays |= {"start": clock.start, "end": clock.end}
    if clock.date:
        arrays["date"] = clock.date.isoformat()
    table = separated.fluxes
    if table is not None:
        # This call comes first, since it adds the derivatives to a series that the fluxes share.
        series = separated.flux_basis.series(separated.flux_lag)
        arrays |= {"flux.facets": table.facets, "flux.of_values": table.of_values}
        # A field without rates keeps the derivatives of the series that it was read with.
        if series.count > table.of_values.shape[1]:
            arrays["flux.of_rates"] = table.of_rates
        if table.coefficients is not None:
            arrays |= _series_arrays("flux.series", series)
    arrays |= _series_arrays("series", separated.basis.series())
    tables = without_code(separated)
    if tables.conduction is not None:
        arrays["diffusion.points"], arrays["diffusion.weights"] = tables.conduction.quadrature
        for number, field in enumerate(tables.conduction.diffusion):
            assert isinstance(field, FieldTable)
            name = f"diffusion.{number}"
            arrays |= {f"{name}.vectors": field.vectors, f"{name}.lowest": field.lowest}
            arrays |= _series_arrays(f"{name}.of_time", field.of_time)
            arrays |= _series_arrays(f"{name}.of_state", field.of_state)
    if isinstance(tables.std, Deviation):
        arrays["variance.vectors"] = tables.std.variance.vectors
        arrays |= _series_arrays("variance.series", tables.std.variance.basis.series())
    return arrays


def _series_arrays(name: str, series: ChebyshevSeries) -> dict[str, Any]:
    arrays = {f"{name}.knots": series.knots}
    for number, block in enumerate(series.blocks):
        arrays[f"{name}.{number}.pieces"] = block.pieces
        arrays[f"{name}.{number}.shapes"] = block.shapes
        if block.mixture is not None:
            arrays[f"{name}.{number}.mixture"] = block.mixture
    return arrays


def _read_separated(
    archive: Archive, space: Space | None, order: Array | None
) -> SeparatedSolution:
    T = float(archive.array("T", "f"))
    periodic = bool(archive.array("periodic", "b"))
    series = _read_series(archive, "series", T)

    def vectors_of(name: str, count: int, size: int | None) -> Any:
        """At most `count` vectors, with their dofs in the order of the space as it is rebuilt."""
        vectors = archive.array(name, "fc", (None, size))
        if len(vectors) > count or not vectors.shape[1]:
            raise Damage(f"the array {name!r} does not fit its functions of time")
        in_order = order is None or (order == np.arange(len(order))).all()
        return vectors if in_order else vectors[:, order]

    vectors = vectors_of("vectors", series.count, space.size if space else None)
    times = archive.array("times", "f", (None,))
    if not len(times) or times.min() < 0 or times.max() > T:
        raise Damage("its default times are not in [0, T]")
    table = _read_fluxes(archive, space, series) if space and "flux.facets" in archive else None
    count = series.count
    if table is not None and table.coefficients is None:
        # The fluxes share the series, which may then hold derivatives after the coefficients.
        count = table.of_values.shape[1]
    coefficients = TabulatedCoefficients(series, count)
    if coefficients.count < len(vectors):
        raise Damage("its fluxes do not fit its vectors")
    std = None
    if "variance.vectors" in archive:
        factors = _read_series(archive, "variance.series", T)
        fields = vectors_of("variance.vectors", factors.count, vectors.shape[1])
        of_variance = TabulatedCoefficients(factors, factors.count)
        std = Deviation(SeparatedSolution(None, T, periodic, fields, of_variance))
    conduction = _read_conduction(archive, space, T) if space else None
    return SeparatedSolution(
        space, T, periodic, vectors, coefficients, table, std, conduction, given_times=times
    )


def _read_clock(archive: Archive, T: float) -> Clock:
    if "start" in archive:
        clock = Clock(float(archive.array("start", "f")), float(archive.array("end", "f")))
        if clock.end - clock.start != T:
            raise Damage("its start and its end are not T apart")
        return clock
    try:
        return Clock(0.0, T, as_date(archive.text("date"))) if "date" in archive else FROM_ZERO
    except InputError:
        raise Damage("its date cannot be read") from None


def _read_fluxes(archive: Archive, space: Space, shared: ChebyshevSeries) -> FluxTable:
    facets = archive.indices("flux.facets", (None,), facet_count(space.mesh))
    own = "flux.series.knots" in archive
    series = _read_series(archive, "flux.series", shared.T) if own else shared
    with_rates = "flux.of_rates" in archive
    if with_rates and series.count % 2:
        raise Damage("its fluxes need derivatives that it lacks")
    count = series.count // 2 if with_rates else series.count
    shape = (space.components * len(facets), count)
    of_values = archive.array("flux.of_values", "fc", shape)
    of_rates = archive.array("flux.of_rates", "fc", shape) if with_rates else np.zeros(shape)
    coefficients = TabulatedCoefficients(series, count) if own else None
    return FluxTable(facets, of_values, of_rates, coefficients)


def _numbered(archive: Archive, prefix: str, member: str) -> Iterator[str]:
    """The names prefix.0, prefix.1, …, for as long as each has the array `member`."""
    names = (f"{prefix}.{number}" for number in itertools.count())
    return itertools.takewhile(lambda name: f"{name}.{member}" in archive, names)


def _read_conduction(archive: Archive, space: Space, T: float) -> FluxDensity | None:
    if "diffusion.points" not in archive:
        return None
    mesh = space.mesh
    X = archive.array("diffusion.points", "f", (mesh.dim(), None))
    weights = archive.array("diffusion.weights", "f", X.shape[1:])
    tables: list[FieldTable] = []
    for name in _numbered(archive, "diffusion", "vectors"):
        vectors = archive.array(f"{name}.vectors", "fc", (None, None, None))
        of_time = _read_series(archive, f"{name}.of_time", T)
        of_state = _read_series(archive, f"{name}.of_state", None)
        count, cells, points = vectors.shape
        fitting = cells in (1, mesh.nelements) and points in (1, len(weights))
        if not fitting or of_state.count != count * of_time.count:
            raise Damage(f"the arrays of {name!r} do not fit together")
        lowest = float(archive.array(f"{name}.lowest", "f"))
        tables.append(FieldTable(vectors, of_time, of_state, lowest))
    if len(tables) not in (0, 1, mesh.dim() ** 2) or space.components > 1:
        raise Damage("its diffusion does not fit its space")
    conduction = FluxDensity(space, tables, (X, weights))
    with suppress(np.linalg.LinAlgError):
        if np.isfinite(conduction.projection).all():
            return conduction
    raise Damage("the points of its diffusion are too few")


def _read_series(archive: Archive, name: str, T: float | None) -> ChebyshevSeries:
    """The series `name`, which must end at T unless that is None."""
    knots = archive.array(f"{name}.knots", "f", (None,))
    if len(knots) < 2 or knots[0] or (np.diff(knots) <= 0).any() or T not in (None, knots[-1]):
        raise Damage(f"the knots of {name!r} do not increase from 0 to its end")
    blocks: list[SeriesBlock] = []
    for block in _numbered(archive, name, "pieces"):
        pieces = archive.indices(f"{block}.pieces", (None,), len(knots) - 1)
        mixed = f"{block}.mixture" in archive
        mixture = archive.array(f"{block}.mixture", "fc", (len(pieces), None)) if mixed else None
        rank = len(pieces) if mixture is None else mixture.shape[1]
        count = blocks[0].shapes.shape[2] if blocks else None
        shapes = archive.array(f"{block}.shapes", "fc", (rank, None, count))
        if not rank or not 1 <= shapes.shape[1] <= MOST_ORDERS:
            raise Damage(f"the array '{block}.shapes' has the shape {shapes.shape}")
        blocks.append(SeriesBlock(pieces, shapes, mixture))
    held = np.sort(np.concatenate([np.zeros(0, int), *(block.pieces for block in blocks)]))
    if not np.array_equal(held, np.arange(len(knots) - 1)):
        raise Damage(f"pieces of {name!r} are missing")
    return ChebyshevSeries(knots, tuple(blocks))


def _read_info(archive: Archive) -> Info:
    """Entries that this release does not know are left out."""
    try:
        record = json.loads(archive.text("info"))
        known = {field.name: record[field.name] for field in fields(Info) if field.name in record}
        values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in known.items()}
        info = Info(**values)
        repr(info)  # Entries of a wrong type fail here, and not later in the hands of the user.
    except (RecursionError, TypeError, ValueError):
        raise Damage("its info cannot be read") from None
    return info
