"""An orthonormal basis that grows, and the system projected on it."""

import numpy as np
from scipy import linalg

from ..._base.batches import batches
from ..._base.checks import EPS, Array
from ..._numerics.low_rank import INDEPENDENT, leading_directions
from ..reduced.ode import ReducedSystem, with_knots_of
from ..system import System

# Work on the whole basis goes by slices of this many dofs, so that no temporary is as large as it.
DOFS_AT_ONCE = 2**14


class KrylovBasis:
    """The basis V, one vector a row, with H = Vᴴ K V. It starts with the condition's target.

    V is orthonormal in the pencil's inner product. The projected system takes Vᴴ M V to be the
    identity, so that inner product must be M's. The products of V with the rows of `observers`
    are kept too.
    """

    def __init__(self, system: System, observers: Array | None = None) -> None:
        self.system = system
        self.pencil = system.pencil
        self.signal = with_knots_of(system.functional, system.signal)
        self.size = 0
        # Unused rows take no memory, whereas growing copies the whole basis, so start with many.
        shape = (128, self.pencil.local_size)
        self._vectors = np.empty(shape, system.dtype)
        # K V is needed for the rows of H, unless symmetry gives those from its columns.
        self._images = None if self.pencil.hermitian else np.empty(shape, system.dtype)
        if observers is None:
            observers = system.loads[:0]
        self._loads_and_observers = np.vstack([system.loads, system.rate_loads, observers])
        self._matrix = np.zeros((0, 0), system.dtype)
        self._products = np.zeros((0, len(self._loads_and_observers)), system.dtype)
        self._reduced: ReducedSystem | None = None
        # The target is kept as coefficients. Projecting it anew would leave rounding in every
        # coefficient, which the fast modes would amplify.
        _, self._target = self.add(system.target[None])

    @property
    def vectors(self) -> Array:
        """The rows of V."""
        return self._vectors[: self.size]

    @property
    def complete(self) -> bool:
        """Whether the subspace is the whole space."""
        return self.size >= self.pencil.size

    @property
    def matrix(self) -> Array:
        """The projected matrix H."""
        return self.reduced_system().matrix

    @property
    def observed(self) -> Array:
        """Vᴴ times each observer, one a column."""
        self._project_new_vectors()
        return self._products[:, 2 * len(self.system.loads) :]

    def followed_by(self, vector: Array) -> Array:
        """The rows of V and then this one, without a copy of V."""
        self._reserve(self.size + 1)
        self._vectors[self.size] = vector
        return self._vectors[: self.size + 1]

    def add(self, block: Array, weighted: Array | None = None) -> tuple[Array, Array]:
        """Add what is new in a block. `weighted` is its `inner_product`, if that is at hand.

        Returns the numbers of the rows that gave a vector, and the norms of their new parts.

        The method is block Gram–Schmidt with a Pythagorean inner product (Carson, Lund, Rozložník
        and Thomas, Linear Algebra Appl. 638, 2022), shifted and repeated as in Fukaya, Kannan,
        Nakatsukasa, Yamamoto and Yanagisawa (SIAM J. Sci. Comput. 42, 2020). A pass reads V twice,
        for the whole block.
        """
        pencil = self.pencil
        peaks = pencil.max_norms(block)
        rows = np.flatnonzero((peaks > 0) & (peaks < np.inf))
        if not len(rows):
            return rows, peaks[:0]
        if len(rows) < len(block):
            block = block[rows]
            peaks = peaks[rows]
            weighted = None

        # The candidates are worked on in the free rows behind V. `sizes` undoes their scaling.
        first = self.size
        self._reserve(first + len(rows))
        np.divide(block, peaks[:, None], out=self._vectors[first : first + len(rows)])
        if weighted is not None:
            weighted = weighted / peaks[:, None]
        sizes = peaks
        floors = None
        # A pass gains about six digits of independence, so three or four passes are the rule.
        for _ in range(8):
            both = self._vectors[: first + len(rows)]
            if weighted is None:
                weighted = pencil.inner_product(both[first:])
            products = pencil.inner(both, weighted)
            weighted = None
            norms = np.sqrt(np.abs(products[first:].diagonal()))
            if floors is None:
                floors = INDEPENDENT * sizes * norms
            new = sizes * norms > floors
            if not new.any():
                break
            mixtures, kept_norms, settled = _cholesky_step(products, first, norms, new)
            rows = rows[new]
            sizes = sizes[new] * kept_norms
            floors = floors[new]
            both[first : first + len(rows)] = pencil.combine(mixtures, both)
            if settled:
                self.size = first + len(rows)
                self._reduced = None
                return rows, sizes
        return rows[:0], sizes[:0]

    def _reserve(self, count: int) -> None:
        """Make room for this many vectors."""

        def enlarged(store: Array) -> Array:
            larger = np.empty((count + count // 2, store.shape[1]), store.dtype)
            larger[: self.size] = store[: self.size]
            return larger

        if count > len(self._vectors):
            self._vectors = enlarged(self._vectors)
            if self._images is not None:
                self._images = enlarged(self._images)

    def reduced_system(self) -> ReducedSystem:
        """The Galerkin projection of the system."""
        if self._reduced is None:
            self._project_new_vectors()
            count = len(self.system.loads)
            target = np.zeros(self.size, self.system.dtype)
            target[: len(self._target)] = self._target
            self._reduced = ReducedSystem(
                matrix=self._matrix,
                hermitian=self.pencil.hermitian,
                signal=self.signal,
                loads=self._products.T[:count],
                rate_loads=self._products.T[count : 2 * count],
                functional=self.system.functional,
                target=target,
            )
        return self._reduced

    def _project_new_vectors(self) -> None:
        """Extend H and the products with the loads by the vectors that they do not cover yet."""
        pencil = self.pencil
        first = len(self._matrix)
        if first == self.size:
            return
        new = self.vectors[first:]
        images = pencil.stiffness(new)
        columns = pencil.inner(self.vectors, images)
        matrix = np.empty((self.size, self.size), self.system.dtype)
        matrix[:first, :first] = self._matrix
        matrix[:, first:] = columns
        if self._images is None:
            matrix[first:, :first] = columns[:first].conj().T
        else:
            self._images[first : self.size] = images
            matrix[first:, :first] = pencil.inner(new, self._images[:first])
        self._matrix = matrix
        new_products = pencil.inner(new, self._loads_and_observers)
        self._products = np.concatenate([self._products, new_products])

    def uncertainties(self, load_rounding: Array | None) -> tuple[Array, Array]:
        """How far rounding moves each entry of H, and each entry of Vᴴ times the steady load.

        The rows of K and of the load err independently, so their shares add in squares. The
        factors T and `unit` only keep those squares from overflowing.
        """
        pencil = self.pencil
        T = self.system.T
        _, row_sizes = pencil.row_scales()
        row_rounding = row_sizes * (EPS / 2 * T)
        if load_rounding is None:
            load_rounding = 0 * row_rounding
        unit = pencil.largest(float(load_rounding.max(initial=0.0))) or 1.0
        matrix_squares = np.zeros((self.size, self.size))
        load_squares = np.zeros(self.size)
        for dofs in batches(pencil.local_size, DOFS_AT_ONCE):
            shares = np.abs(self.vectors[:, dofs]) ** 2
            load_squares += shares @ (load_rounding[dofs] / unit) ** 2
            shares *= row_rounding[dofs]
            matrix_squares += shares @ shares.T
        return np.sqrt(pencil.total(matrix_squares)) / T, np.sqrt(pencil.total(load_squares)) * unit

    def rayleigh_ritz(self, tol: float) -> Array | None:
        """Turn the basis into Ritz vectors if mixing fast and slow modes in it would cost `tol`.

        A slow rate is then not a difference of large entries of H. Returns the matrix that takes
        rows of coefficients to the new basis, or None if the basis stays.
        """
        functional = self.system.functional
        matrix = self.matrix
        magnitudes = np.abs(matrix)
        # Slower rates than this need no relative accuracy, unless the condition divides by them.
        slowest = abs(functional.of_constant) / functional.size / functional.T
        # Terms that exceed their sum by this factor leave it a rounding error of tol / 30.
        harmless = max(tol / 30 / EPS, 100)
        if magnitudes.sum(axis=1).max(initial=0.0) <= harmless * slowest:
            return None
        _, modes = self.reduced_system().eigenpairs
        terms = (np.abs(modes) * (magnitudes @ np.abs(modes))).sum(axis=0)
        rates = np.abs((modes.conj() * (matrix @ modes)).sum(axis=0))
        if (terms <= harmless * np.maximum(rates, slowest)).all():
            return None
        return self._rotate(modes)

    def compress(self, rows: Array, threshold: float) -> Array | None:
        """Keep only what these rows of coefficients and the target need, if that saves much.

        Returns the matrix that takes coefficients to the new basis, or None if the basis stays.
        """
        target = self.reduced_system().target[None]
        directions = leading_directions(rows, absolute=threshold)
        needed = np.vstack([target[target.any(axis=1)], directions])
        # If nearly all the rows are independent, they are too few to show the rank.
        if len(needed) > 0.7 * min(self.size, len(rows)):
            return None
        return self._rotate(np.linalg.qr(needed.T)[0])

    def _rotate(self, mixtures: Array) -> Array:
        """Take these orthonormal mixtures as the basis, and return the map of coefficients."""
        old = self.vectors
        self.size = mixtures.shape[1]
        for dofs in batches(self.pencil.local_size, DOFS_AT_ONCE):
            self.vectors[:, dofs] = mixtures.T @ old[:, dofs]
        self._matrix = self._matrix[:0, :0]
        self._products = self._products[:0]
        self._reduced = None
        self._target = self._target @ mixtures[: len(self._target)].conj()
        return mixtures.conj()

    def residuals(self, values: Array, rates: Array, signal: Array, signal_rates: Array) -> Array:
        """The residual of the full equation, for rows of y, y', s and s'."""
        pencil = self.pencil
        both = pencil.combine(np.concatenate([values, rates]), self.vectors)
        states = both[: len(values)]
        state_rates = both[len(values) :]
        inputs = np.concatenate([signal, signal_rates], axis=1)
        forcing = inputs @ self._loads_and_observers[: inputs.shape[1]]
        return forcing - pencil.mass(state_rates) - pencil.stiffness(states)


def _cholesky_step(
    products: Array, first: int, norms: Array, new: Array
) -> tuple[Array, Array, bool]:
    """The mixtures of the rows of V and W that make the `new` rows of W orthonormal to all.

    `products` holds the inner products of [V W] with W, and V has `first` rows. Also returns the
    norm that each new row keeps, and whether W was so nearly orthonormal that the result is
    orthonormal to rounding.
    """
    scaling = np.diag(1 / np.where(new, norms, 1))[:, new]
    overlaps = products[:first] @ scaling
    gram = scaling.T @ products[first:] @ scaling - overlaps.conj().T @ overlaps
    identity = np.eye(len(gram))
    settled = bool(np.abs(gram - identity).sum(axis=0).max() < 0.5)
    cholesky, invert = linalg.get_lapack_funcs(("potrf", "trtri"), (gram,))
    # A shift above the rounding of the Gram matrix keeps it definite where the rows are dependent.
    shift = 0.0 if settled else INDEPENDENT
    triangle, failed = cholesky(gram + shift * identity)
    while failed and shift < 1:
        shift *= 10
        triangle, failed = cholesky(gram + shift * identity)
    inverse, _ = invert(triangle)
    mixtures = np.concatenate([-overlaps, scaling]) @ inverse
    return mixtures.T, norms[new] * triangle.diagonal().real, settled
