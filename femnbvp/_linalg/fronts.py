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

# All tuned on the two bodies of benchmarks/back_ends.py.
# A subtree with at most so many unknowns is one front.
MERGED_SIZE = 32
# The calls for one more batch cost as much as this many entries of padding.
CALL_ENTRIES = 20_000
# The fronts of a batch have about so many entries at most, to stay in the cache.
BATCH_ENTRIES = 2**20


class Children(NamedTuple):
    """The Schur complements that a batch takes from one batch of the level below."""

    batch: int
    members: Array  # of that batch
    parents: Array  # the member of this batch that each goes to
    positions: Array  # (members, border), in the parent's front


@dataclass(frozen=True, eq=False)
class Batch:
    """Fronts of one padded size. In lists of unknowns, the size of the matrix means padding."""

    names: Array  # in the dissection's tree
    unknowns: Array  # (fronts, size), the pivots first
    pivots: int
    entries: Array  # of the sparse matrix, in the pivots' rows
    places: Array  # of those entries in the flattened fronts
    children: list[Children]

    @property
    def border(self) -> Array:
        return self.unknowns[:, self.pivots :]


def assembly_tree(pattern: Any, parts: Array) -> list[list[Batch]]:
    """The batches of each level, from the leaves up, for the `parts` of a nested dissection."""
    names = _amalgamated(parts)
    depths, levels = depth_of(names), [list[Batch]()]
    for depth in np.flatnonzero(np.bincount(depths))[::-1]:
        levels.append(_level(pattern, names, depths, int(depth), levels[-1]))
    return levels[1:]


def _amalgamated(parts: Array) -> Array:
    """The front of each unknown: its part, or the largest small subtree that holds it."""
    names, of_unknowns, counts = np.unique(parts, return_inverse=True, return_counts=True)
    depths, merged = depth_of(names), names.copy()
    for depth in range(depths.max() - 1, -1, -1):
        within = np.flatnonzero(depths >= depth)
        roots = names[within] >> (depths[within] - depth)
        subtrees = np.unique(roots, return_inverse=True)[1]
        small = (np.bincount(subtrees, counts[within]) <= MERGED_SIZE)[subtrees]
        merged[within[small]] = roots[small]
    return np.asarray(merged[of_unknowns])


def _level(
    pattern: Any, names: Array, depths: Array, depth: int, below: list[Batch]
) -> list[Batch]:
    """The fronts at one depth, each on the unknowns of its pivots' rows and children's borders."""
    size, pivots = len(names), np.flatnonzero(depths == depth)
    parents = [batch.names >> (depth_of(batch.names) - depth) for batch in below]
    fronts = np.unique(np.concatenate([names[pivots], *parents]))
    owners, *parents = (fronts.searchsorted(some) for some in (names[pivots], *parents))
    rows, entries = _rows_and_entries(pattern, pivots)
    remaining = np.flatnonzero(depths[pattern.indices[entries]] <= depth)
    rows, entries = rows[remaining], entries[remaining]

    layout = _Layout(len(fronts), size, pivots)
    own, columns, *borders = layout.place(
        [
            (owners, pivots),
            (owners[rows], pattern.indices[entries]),
            *((above[:, None], b.border) for above, b in zip(parents, below, strict=True)),
        ]
    )
    batch_of, slots, widths = layout.batch_of, layout.slots, layout.widths[owners]
    places = ((slots[owners] * widths + own) * widths)[rows] + columns
    children: list[list[Children]] = [[] for _ in layout.members]
    for number, (above, border) in enumerate(zip(parents, borders, strict=True)):
        for target in np.unique(batch_of[above]):
            some = np.flatnonzero(batch_of[above] == target)
            children[target].append(Children(number, some, slots[above[some]], border[some]))
    shares = _grouped(batch_of[owners][rows], len(children))
    return [
        Batch(fronts[some], unknowns, count, entries[share], places[share], theirs)
        for some, (unknowns, count), share, theirs in zip(
            layout.members, layout.unknowns(), shares, children, strict=True
        )
    ]


class _Layout:
    """Where the unknowns of a level lie in its fronts, and the fronts in its batches."""

    def __init__(self, fronts: int, size: int, pivots: Array) -> None:
        self._size, self._bits = size, (2 * size).bit_length()
        # Sorted by this, a front has its pivots first, then its border, and then padding.
        self._ranks = np.arange(size, 2 * size + 1)
        self._ranks[pivots] = pivots
        self.batch_of, self.slots, self.widths, self._pivots = np.empty((4, fronts), np.intp)

    def place(self, pairs: list[tuple[Array, Array]]) -> list[Array]:
        """Lay out fronts that hold these pairs of a front and an unknown. Returns the positions."""
        size, count = self._size, len(self.slots)
        groups = [(fronts << self._bits) + self._ranks[unknowns] for fronts, unknowns in pairs]
        keys = np.sort(np.concatenate([group.ravel() for group in groups]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        homes, ranks = keys >> self._bits, keys & ((1 << self._bits) - 1)
        real = ranks < 2 * size
        pivots = np.bincount(homes[ranks < size], minlength=count)
        borders = np.bincount(homes[real], minlength=count) - pivots
        self.members = list(_batched(pivots, borders, np.arange(count)))
        for number, some in enumerate(self.members):
            self.batch_of[some], self.slots[some] = number, np.arange(len(some))
            self._pivots[some] = pivots[some].max()
            self.widths[some] = pivots[some].max() + borders[some].max()
        positions = np.arange(len(keys)) - homes.searchsorted(np.arange(count))[homes]
        positions += (ranks >= size) * (self._pivots - pivots)[homes]
        positions *= real  # padding adds zeros, for which any position will do
        self._held = homes[real], positions[real], ranks[real] % size
        return [positions[keys.searchsorted(group)] for group in groups]

    def unknowns(self) -> Iterator[tuple[Array, int]]:
        """The unknowns of each batch, and how many of its columns are pivots."""
        homes, positions, unknowns = self._held
        shares = _grouped(self.batch_of[homes], len(self.members))
        for some, share in zip(self.members, shares, strict=True):
            padded = np.full((len(some), self.widths[some[0]]), self._size)
            padded[self.slots[homes[share]], positions[share]] = unknowns[share]
            yield padded, int(self._pivots[some[0]])


def _batched(pivots: Array, borders: Array, fronts: Array) -> Iterator[Array]:
    """These fronts, split into batches for as long as that saves more than the calls cost."""
    least = len(fronts) * _stored(pivots[fronts], borders[fronts])[-1] - CALL_ENTRIES
    halves, counts = list[Array](), np.arange(1, len(fronts))
    for sizes in (pivots, borders) if len(counts) and least > 0 else ():
        order = fronts[np.argsort(sizes[fronts], kind="stable")]
        first, last = (_stored(pivots[some], borders[some]) for some in (order[:-1], order[:0:-1]))
        totals = counts * first + (counts * last)[::-1]
        if totals.min() < least:
            least, halves = totals.min(), np.split(order, [1 + totals.argmin()])
    for half in halves:
        yield from _batched(pivots, borders, half)
    if not halves:
        entries = len(fronts) * (pivots[fronts].max() + borders[fronts].max()) ** 2
        yield from np.array_split(np.sort(fronts), min(1 + entries // BATCH_ENTRIES, len(fronts)))


def _stored(pivots: Array, borders: Array) -> Array:
    """The entries that a batch stores for each front, if it holds the first one, two, and so on."""
    pivots, borders = np.maximum.accumulate(pivots), np.maximum.accumulate(borders)
    return np.asarray((pivots + 1) * (pivots + borders))


def _rows_and_entries(pattern: Any, rows: Array) -> tuple[Array, Array]:
    """For each entry in these rows of a CSR matrix, the place of its row among them and its own."""
    lengths = pattern.indptr[rows + 1] - pattern.indptr[rows]
    owners = np.repeat(np.arange(len(rows)), lengths)
    offsets = pattern.indptr[rows + 1] - lengths.cumsum()
    return owners, np.arange(len(owners)) + offsets[owners]


def _grouped(labels: Array, count: int) -> list[Array]:
    """Where each of so many labels is."""
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.bincount(labels, minlength=count).cumsum()[:-1])
