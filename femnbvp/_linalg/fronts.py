"""The symbolic phase of the multifrontal method (Duff and Reid, ACM Trans. Math. Software 9, 1983).

A front is a dense matrix on some pivots and on their border, the later unknowns that they are
coupled to. The fronts of one level of the assembly tree are independent, so those of nearly one
size are padded to a batch, which NumPy treats in one call.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .dissection import depth_of

# The three sizes below are tuned on the bodies of benchmarks/speed/back_ends.py.
# A subtree with at most so many unknowns is one front.
MERGED_SIZE = 32
# The calls for one more batch cost as much as this many entries of padding.
CALL_ENTRIES = 20_000
# The fronts of a batch have about so many entries at most, to stay in the cache.
BATCH_ENTRIES = 2**20


class Children(NamedTuple):
    """The Schur complements that a batch takes from one batch of the level below."""

    batch: int  # the number of that batch in its level
    members: Array  # the fronts of that batch that are taken
    parents: Array  # the member of this batch that each goes to
    positions: Array  # (members, border): where each unknown lies in the parent's front


@dataclass(frozen=True, eq=False)
class Batch:
    """Fronts of one padded size. In lists of unknowns, the size of the matrix means padding."""

    parts: Array  # the number of each front in the dissection's tree
    unknowns: Array  # (fronts, size), the pivots first
    pivots: int  # how many of each front's unknowns are pivots
    entries: Array  # the stored entries of the sparse matrix that these fronts take
    places: Array  # where those entries go in the flattened fronts
    children: list[Children]

    @property
    def pivot_unknowns(self) -> Array:
        return self.unknowns[:, : self.pivots]

    @property
    def border(self) -> Array:
        return self.unknowns[:, self.pivots :]


def assembly_tree(pattern: Any, parts: Array) -> list[list[Batch]]:
    """The batches of each level, from the leaves up, for the `parts` of a nested dissection."""
    parts = _amalgamated(parts)
    depths = depth_of(parts)
    levels: list[list[Batch]] = []
    for depth in np.flatnonzero(np.bincount(depths))[::-1]:
        below = levels[-1] if levels else []
        levels.append(_level(pattern, parts, depths, int(depth), below))
    return levels


def _amalgamated(parts: Array) -> Array:
    """The front of each unknown: its part, or the largest small subtree that holds it."""
    distinct, of_unknowns, counts = np.unique(parts, return_inverse=True, return_counts=True)
    depths = depth_of(distinct)
    merged = distinct.copy()
    for depth in reversed(range(depths.max())):
        within = np.flatnonzero(depths >= depth)
        roots = distinct[within] >> (depths[within] - depth)
        _, subtrees = np.unique(roots, return_inverse=True)
        subtree_sizes = np.bincount(subtrees, counts[within])
        small = subtree_sizes[subtrees] <= MERGED_SIZE
        merged[within[small]] = roots[small]
    return merged[of_unknowns]


def _level(
    pattern: Any, parts: Array, depths: Array, depth: int, below: list[Batch]
) -> list[Batch]:
    """The fronts at one depth, each on the unknowns of its pivots' rows and children's borders."""
    # There is a front for each part at this depth that has a pivot or a child.
    pivots = np.flatnonzero(depths == depth)
    parent_parts = [batch.parts >> (depth_of(batch.parts) - depth) for batch in below]
    front_parts = np.unique(np.concatenate([parts[pivots], *parent_parts]))
    pivot_fronts = front_parts.searchsorted(parts[pivots])
    parent_fronts = [front_parts.searchsorted(some) for some in parent_parts]

    # The entries in the columns of deeper unknowns were taken by deeper fronts.
    entry_pivots, entries = _rows_and_entries(pattern, pivots)
    remaining = np.flatnonzero(depths[pattern.indices[entries]] <= depth)
    entry_pivots = entry_pivots[remaining]
    entries = entries[remaining]
    entry_fronts = pivot_fronts[entry_pivots]

    memberships = [(pivot_fronts, pivots), (entry_fronts, pattern.indices[entries])]
    for fronts, batch in zip(parent_fronts, below, strict=True):
        memberships.append((fronts[:, None], batch.border))
    layout = _Layout(len(front_parts), len(parts), pivots, memberships)
    pivot_positions, column_positions, *border_positions = layout.positions

    widths = layout.widths[pivot_fronts]
    row_starts = (layout.slots[pivot_fronts] * widths + pivot_positions) * widths
    places = row_starts[entry_pivots] + column_positions
    children = _children(layout, parent_fronts, border_positions)
    entries_by_batch = _grouped(layout.batch_of[entry_fronts], len(layout.members))
    batches = []
    for number, (unknowns, pivot_count) in enumerate(layout.padded_unknowns()):
        taken = entries_by_batch[number]
        own_parts = front_parts[layout.members[number]]
        batches.append(
            Batch(own_parts, unknowns, pivot_count, entries[taken], places[taken], children[number])
        )
    return batches


class _Layout:
    """Where the unknowns of a level lie in its fronts, and the fronts in its batches.

    Each of the `memberships` is two arrays that broadcast: fronts, and unknowns that they hold.
    `positions` has an array for each, which says where in the front the unknown lies.
    """

    def __init__(
        self, count: int, size: int, pivots: Array, memberships: list[tuple[Array, Array]]
    ) -> None:
        self._size = size
        # Sorted by rank, a front has its pivots first, then its border, and then padding.
        rank_of = np.arange(size, 2 * size + 1)
        rank_of[pivots] = pivots
        # One integer key holds a front and a rank, so that one sort orders all fronts.
        bits = (2 * size).bit_length()
        given_keys = [(fronts << bits) + rank_of[unknowns] for fronts, unknowns in memberships]
        keys = np.sort(np.concatenate([some.ravel() for some in given_keys]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        fronts = keys >> bits
        ranks = keys & ((1 << bits) - 1)
        is_pivot = ranks < size
        is_unknown = ranks < 2 * size

        pivot_counts = np.bincount(fronts[is_pivot], minlength=count)
        border_counts = np.bincount(fronts[is_unknown], minlength=count) - pivot_counts
        self._form_batches(pivot_counts, border_counts)

        first_keys = fronts.searchsorted(np.arange(count))
        positions = np.arange(len(keys)) - first_keys[fronts]
        # The border starts after the padding of the pivots.
        positions += ~is_pivot * (self._padded_pivots - pivot_counts)[fronts]
        # Padding adds only zeros to a front, for which any position will do.
        positions *= is_unknown
        self.positions = [positions[keys.searchsorted(some)] for some in given_keys]
        self._held_fronts = fronts[is_unknown]
        self._held_positions = positions[is_unknown]
        self._held_unknowns = ranks[is_unknown] % size

    def _form_batches(self, pivot_counts: Array, border_counts: Array) -> None:
        count = len(pivot_counts)
        self.members = list(_batched(pivot_counts, border_counts, np.arange(count)))
        self.batch_of = np.empty(count, np.intp)
        self.slots = np.empty(count, np.intp)  # the place of each front in its batch
        self.widths = np.empty(count, np.intp)  # the size of each front with its padding
        self._padded_pivots = np.empty(count, np.intp)
        for number, members in enumerate(self.members):
            self.batch_of[members] = number
            self.slots[members] = np.arange(len(members))
            self._padded_pivots[members] = pivot_counts[members].max()
            self.widths[members] = pivot_counts[members].max() + border_counts[members].max()

    def padded_unknowns(self) -> Iterator[tuple[Array, int]]:
        """The unknowns of each batch, and how many of its columns are pivots."""
        by_batch = _grouped(self.batch_of[self._held_fronts], len(self.members))
        for members, held in zip(self.members, by_batch, strict=True):
            padded = np.full((len(members), self.widths[members[0]]), self._size)
            slots = self.slots[self._held_fronts[held]]
            padded[slots, self._held_positions[held]] = self._held_unknowns[held]
            yield padded, int(self._padded_pivots[members[0]])


def _children(
    layout: _Layout, parent_fronts: list[Array], border_positions: list[Array]
) -> list[list[Children]]:
    """What each batch of a level takes from each batch of the level below."""
    children: list[list[Children]] = [[] for _ in layout.members]
    for number, parents in enumerate(parent_fronts):
        parent_batches = layout.batch_of[parents]
        for target in np.unique(parent_batches):
            members = np.flatnonzero(parent_batches == target)
            slots = layout.slots[parents[members]]
            positions = border_positions[number][members]
            children[target].append(Children(number, members, slots, positions))
    return children


def _batched(pivots: Array, borders: Array, fronts: Array) -> Iterator[Array]:
    """These fronts, split into batches for as long as that saves more than the calls cost.

    `pivots` and `borders` count the unknowns of each kind in every front of the level.
    """
    halves = _cheapest_split(pivots, borders, fronts)
    for half in halves:
        yield from _batched(pivots, borders, half)
    if not halves:
        width = pivots[fronts].max() + borders[fronts].max()
        pieces = 1 + len(fronts) * width**2 // BATCH_ENTRIES
        yield from np.array_split(np.sort(fronts), min(pieces, len(fronts)))


def _cheapest_split(pivots: Array, borders: Array, fronts: Array) -> list[Array]:
    """The smaller and the larger fronts, or nothing if one batch is cheaper than two."""
    entries_to_beat = len(fronts) * _padded_entries(pivots, borders, fronts)[-1] - CALL_ENTRIES
    halves: list[Array] = []
    if len(fronts) < 2 or entries_to_beat <= 0:
        return halves
    counts = np.arange(1, len(fronts))
    for sizes in (pivots, borders):
        order = fronts[np.argsort(sizes[fronts], kind="stable")]
        of_smallest = counts * _padded_entries(pivots, borders, order[:-1])
        of_largest = counts * _padded_entries(pivots, borders, order[:0:-1])
        totals = of_smallest + of_largest[::-1]
        if totals.min() < entries_to_beat:
            entries_to_beat = totals.min()
            halves = np.split(order, [1 + totals.argmin()])
    return halves


def _padded_entries(pivots: Array, borders: Array, fronts: Array) -> Array:
    """The entries that a batch stores per front, if it holds the first one, two, … of `fronts`."""
    most_pivots = np.maximum.accumulate(pivots[fronts])
    most_borders = np.maximum.accumulate(borders[fronts])
    return (most_pivots + 1) * (most_pivots + most_borders)


def _rows_and_entries(pattern: Any, rows: Array) -> tuple[Array, Array]:
    """For each entry in `rows` of a CSR matrix: its row's place among them, and its own index."""
    lengths = pattern.indptr[rows + 1] - pattern.indptr[rows]
    owners = np.repeat(np.arange(len(rows)), lengths)
    offsets = pattern.indptr[rows + 1] - lengths.cumsum()
    return owners, np.arange(len(owners)) + offsets[owners]


def _grouped(labels: Array, count: int) -> list[Array]:
    """The indices at which each of the labels 0 to `count` − 1 stands."""
    # NumPy sorts narrow integers by radix, in linear time.
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.bincount(labels, minlength=count).cumsum()[:-1])
