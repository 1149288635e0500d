"""Sets of vertices, sorted and matched faster than NumPy does it by axis."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np

from .._base.checks import Array


def row_keys(rows: Array) -> Array:
    """One integer for each row of non-negative integers, ordered as the rows are."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct_sets(rows: Array) -> tuple[Array, Array]:
    """Taking rows as sets: the first row of each distinct set, and each row's set."""
    _, first, inverse = np.unique(row_keys(_ascending(rows)), True, True)
    return first, inverse


def _ascending(rows: Array) -> Array:
    """Each row sorted. NumPy would sort short rows one by one."""
    if rows.shape[1] > 4:
        return np.sort(rows, axis=1)
    columns = rows.T.copy()
    for a, b in combinations(columns, 2):
        a[:], b[:] = np.minimum(a, b), np.maximum(a, b)
    return columns.T


def find_sets(table: Array, rows: Array) -> Array:
    """For each of `rows`, the row of `table` with the same entries in any order, or -1."""
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    first, inverse = distinct_sets(np.vstack([table[candidates], rows]))
    found: Array = np.append(candidates, -1)[
        first[inverse[len(candidates) :]].clip(0, len(candidates))
    ]
    return found


def build_entities(t: Array, indices: Any, sort: bool = True) -> tuple[Any, Any]:
    """The facets or edges with these corners, and each cell's, numbered as scikit-fem's."""
    if indices is None:
        return None, None
    rows = np.hstack([t[corners] for corners in indices]).T
    first, inverse = distinct_sets(rows)
    distinct = _ascending(rows[first]) if sort else rows[first]
    return np.ascontiguousarray(distinct.T), inverse.reshape(len(indices), -1)


@contextmanager
def quick_entities(mesh: Any) -> Iterator[None]:
    """Meanwhile the mesh lists its facets and edges by `build_entities`."""
    mesh.build_entities = build_entities
    try:
        yield
    finally:
        vars(mesh).pop("build_entities", None)
