"""Sets of vertices, sorted and matched faster than NumPy does it by axis."""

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
    _, first, inverse = np.unique(
        row_keys(np.sort(rows, axis=1)), return_index=True, return_inverse=True
    )
    return first, inverse


def find_sets(table: Array, rows: Array) -> Array:
    """For each of `rows`, the row of `table` with the same entries in any order, or -1."""
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    first, inverse = distinct_sets(np.vstack([table[candidates], rows]))
    found: Array = np.append(candidates, -1)[
        first[inverse[len(candidates) :]].clip(0, len(candidates))
    ]
    return found


def entities(cells: Array, local: list[list[int]], ascending: bool = True) -> tuple[Array, Array]:
    """The facets or edges with these `local` corners, and each cell's, numbered as scikit-fem's."""
    rows = np.hstack([cells[corners] for corners in local]).T
    first, inverse = distinct_sets(rows)
    distinct = np.sort(rows[first], axis=1) if ascending else rows[first]
    return np.ascontiguousarray(distinct.T), inverse.reshape(len(local), -1)
