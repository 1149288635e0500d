"""An M-orthonormal basis that grows, and the system projected on it."""

import numpy as np
from scipy import linalg

from ..._base.checks import EPS, Array
from ..reduced.ode import ReducedSystem, with_knots_of
from ..system import System

# Tuned, and held by benchmarks/survey.py.
DEPENDENT = 1e-13  # what is left of a vector that the basis already holds
CHOLESKY_SHIFT = 1e-13  # above the rounding of a Gram matrix of unit vectors
MOST_PASSES = 8
WORTH_COMPRESSING = 0.7  # the share of the vectors that would be left
FIRST_CAPACITY = 128  # unused rows take no memory, whereas growing copies the whole basis
COLUMNS_AT_ONCE = 1 << 14


class Subspace:
    """The basis V, one vector a row, with H = Vᴴ K V. It starts with the condition's target.

    `observers` are further rows whose products with V are kept.
    """

    def __init__(self, system: System, observers: Array | None = None) -> None:
        self.system, self.pencil = system, system.pencil
        self.signal = with_knots_of(system.functional, system.signal)
        self.size = 0
        # V, and K V where symmetry does not give the rows of H.
        shape = FIRST_CAPACITY, self.pencil.local_size
        self._stores = [np.empty(shape, system.dtype) for _ in range(2 - self.pencil.hermitian)]
        observers = system.loads[:0] if observers is None else observers
        self._rows = np.vstack([system.loads, system.rate_loads, observers])
        self._matrix = np.zeros((0, 0), system.dtype)
        self._products = np.zeros((0, len(self._rows)), system.dtype)
        self._reduced: ReducedSystem | None = None
        # Kept as coefficients: projecting it anew would leave rounding for fast modes to amplify.
        self._target = self.add(system.target[None])[1]

    @property
    def vectors(self) -> Array:
        return self._stores[0][: self.size]

    @property
    def complete(self) -> bool:
        return self.size >= self.pencil.size

    @property
    def matrix(self) -> Array:
        return self.reduced_system().matrix

    @property
    def observed(self) -> Array:
        """Vᴴ times each observer, one a column."""
        self.reduced_system()
        return self._products[:, 2 * len(self.system.loads) :]

    def followed_by(self, vector: Array) -> Array:
        """The rows of V and then this one, without a copy of V."""
        self._reserve(self.size + 1)
        self._stores[0][self.size] = vector
        return self._stores[0][: self.size + 1]

    def add(self, block: Array, weighted: Array | None = None) -> tuple[Array, Array]:
        """Add what is new in a block. `weighted` is M times the block, if that is at hand.

        Returns the rows that gave a vector, and the norms of their new parts. This is block
        Gram–Schmidt with a Pythagorean inner product (Carson, Lund, Rozložník and Thomas, Linear
        Algebra Appl. 638, 2022), shifted and repeated as in Fukaya, Kannan, Nakatsukasa, Yamamoto
        and Yanagisawa (SIAM J. Sci. Comput. 42, 2020). A pass reads V twice, for the whole block.
        """
        pencil, first, rows = self.pencil, self.size, np.arange(len(block))
        peaks = pencil.max_norms(block)
        if not (usable := (peaks > 0) & (peaks < np.inf)).all():
            block, rows, peaks, weighted = block[usable], rows[usable], peaks[usable], None
        self._reserve(first + len(rows))
        store, sizes, floors = self._stores[0], peaks, None
        np.divide(block, peaks[:, None], out=store[first : first + len(rows)])
        weighted = None if weighted is None else weighted / peaks[:, None]
        for _ in range(MOST_PASSES if len(rows) else 0):
            both = store[: first + len(rows)]
            products = pencil.inner(
                both, pencil.mass(both[first:]) if weighted is None else weighted
            )
            norms, weighted = np.sqrt(np.abs(products[first:].diagonal())), None
            floors = DEPENDENT * sizes * norms if floors is None else floors
            new = sizes * norms > floors
            if not new.any():
                break
            mixtures, kept, settled = _cholesky_step(products, first, norms, new)
            rows, sizes, floors = rows[new], sizes[new] * kept, floors[new]
            both[first : first + len(rows)] = pencil.combine(mixtures, both)
            if settled:
                self.size, self._reduced = first + len(rows), None
                return rows, sizes
        return rows[:0], sizes[:0]

    def _reserve(self, count: int) -> None:
        for number, old in enumerate(self._stores):
            if count > len(old):
                self._stores[number] = np.empty((count + count // 2, old.shape[1]), old.dtype)
                self._stores[number][: self.size] = old[: self.size]

    def reduced_system(self) -> ReducedSystem:
        if self._reduced is None:
            self._project()
            count, functional = len(self.system.loads), self.system.functional
            loads, rate_loads = self._products.T[:count], self._products.T[count : 2 * count]
            target = np.zeros(self.size, self.system.dtype)
            target[: len(self._target)] = self._target
            self._reduced = ReducedSystem(
                self._matrix,
                self.pencil.hermitian,
                self.signal,
                loads,
                rate_loads,
                functional,
                target,
            )
        return self._reduced

    def _project(self) -> None:
        """Border H and the products with the vectors that were added since the last time."""
        pencil, first = self.pencil, len(self._matrix)
        if first == self.size:
            return
        new, matrix = self.vectors[first:], np.empty((self.size, self.size), self.system.dtype)
        images = pencil.stiffness(new)
        columns = pencil.inner(self.vectors, images)
        matrix[:first, :first], matrix[:, first:] = self._matrix, columns
        if pencil.hermitian:
            matrix[first:, :first] = columns[:first].conj().T
        else:
            self._stores[1][first : self.size] = images
            matrix[first:, :first] = pencil.inner(new, self._stores[1][:first])
        self._matrix = matrix
        self._products = np.concatenate([self._products, pencil.inner(new, self._rows)])

    def uncertainties(self, load_rounding: Array | None) -> tuple[Array, Array]:
        """How far rounding in K may move each entry of H, and that in a load each of Vᴴ load."""
        pencil, T = self.pencil, self.system.T
        weights = pencil.row_scales()[1] * (EPS / 2 * T)
        load = 0 * weights if load_rounding is None else load_rounding
        unit = pencil.largest(float(load.max(initial=0.0))) or 1.0
        of_matrix, of_load = np.zeros((self.size, self.size)), np.zeros(self.size)
        for part in self._parts():
            shares = np.abs(self.vectors[:, part]) ** 2
            of_load += shares @ (load[part] / unit) ** 2
            shares *= weights[part]
            of_matrix += shares @ shares.T
        return np.sqrt(pencil.total(of_matrix)) / T, np.sqrt(pencil.total(of_load)) * unit

    def _parts(self) -> list[slice]:
        starts = range(0, self.pencil.local_size, COLUMNS_AT_ONCE)
        return [slice(start, start + COLUMNS_AT_ONCE) for start in starts]

    def rayleigh_ritz(self, tol: float) -> Array | None:
        """Turn the basis into Ritz vectors if mixing fast and slow modes in it would cost `tol`.

        A slow rate is then no longer a difference of large entries of H. Returns the matrix that
        takes rows of coefficients to the new basis, or None if the basis stays.
        """
        functional, matrix = self.system.functional, self.matrix
        # Slower rates than this need no relative accuracy, unless the condition divides by them.
        slowest = abs(functional.of_constant) / functional.size / functional.T
        cancellation, magnitudes = max(tol / 30 / EPS, 100), np.abs(matrix)
        if magnitudes.sum(axis=1).max(initial=0.0) <= cancellation * slowest:
            return None
        rotation = self.reduced_system().eigenpairs[1]
        entries = (np.abs(rotation) * (magnitudes @ np.abs(rotation))).sum(axis=0)
        rates = np.abs((rotation.conj() * (matrix @ rotation)).sum(axis=0))
        if (entries <= cancellation * np.maximum(rates, slowest)).all():
            return None
        return self._turn(rotation)

    def compress(self, rows: Array, threshold: float) -> Array | None:
        """Keep only what these rows of coefficients and the target need, if that saves much."""
        target = self.reduced_system().target[None]
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        needed = np.vstack([target[target.any(axis=1)], directions[sizes > threshold]])
        # Rows that are nearly all independent are too few to show the rank.
        if len(needed) > WORTH_COMPRESSING * min(self.size, len(rows)):
            return None
        return self._turn(np.linalg.qr(needed.T)[0])

    def _turn(self, rotation: Array) -> Array:
        """Take these orthonormal mixtures as the basis, and return the map of coefficients."""
        old, self.size = self.vectors, rotation.shape[1]
        for part in self._parts():
            self.vectors[:, part] = rotation.T @ old[:, part]
        self._matrix, self._products, self._reduced = self._matrix[:0, :0], self._products[:0], None
        self._target = self._target @ rotation[: len(self._target)].conj()
        return np.asarray(rotation.conj())

    def residuals(self, values: Array, rates: Array, signal: Array, signal_rates: Array) -> Array:
        """What is left of the full equation for rows of y, y', s and s'."""
        pencil, count = self.pencil, len(values)
        both = pencil.combine(np.concatenate([values, rates]), self.vectors)
        inputs = np.concatenate([signal, signal_rates], axis=1)
        forcing = inputs @ self._rows[: inputs.shape[1]]
        return np.asarray(forcing - pencil.mass(both[count:]) - pencil.stiffness(both[:count]))


def _cholesky_step(
    products: Array, first: int, norms: Array, new: Array
) -> tuple[Array, Array, bool]:
    """The mixtures of the rows of V and W that make the `new` rows of W orthonormal to all.

    `products` is [V W]ᴴ M W. Also returns the norm that each new row keeps, and whether W was so
    nearly orthonormal that the result is so to rounding.
    """
    scaling = np.diag(1 / np.where(new, norms, 1))[:, new]
    overlaps = products[:first] @ scaling
    gram = scaling.T @ products[first:] @ scaling - overlaps.conj().T @ overlaps
    identity = np.eye(len(gram))
    settled = bool(np.abs(gram - identity).sum(axis=0).max() < 0.5)
    cholesky, invert = linalg.get_lapack_funcs(("potrf", "trtri"), (gram,))
    shift = 0.0 if settled else CHOLESKY_SHIFT
    while (result := cholesky(gram + shift * identity))[1] and shift < 1:
        shift *= 10
    mixtures = np.concatenate([-overlaps, scaling]) @ invert(result[0])[0]
    return mixtures.T, norms[new] * result[0].diagonal().real, settled
