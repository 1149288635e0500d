"""Systems of ordinary differential equations, given by their matrices."""

import reprlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._coefficients.parse import depends_on_time, time_value
from .._fem.constraints import Constraints
from .._linalg.mass import definite_form
from .._linalg.matrices import as_dense
from .._linalg.petsc.matrices import DistributedCsr, distributed_matrices, is_petsc
from .._time.piecewise import Interval
from .._types import Matrix, TimeValue, Vector
from .assembly import FixedMatrices
from .base import Equation, Model
from .terms.given import MatrixProduct, VectorLoad


class MatrixEquation(Equation):
    """M u' = A u + source.

    Parameters
    ----------
    A : array_like, sparse matrix or PETSc matrix, or list of (matrix, value of t)
        Square, and real or complex. The products of pairs add up; PETSc's cannot be in pairs.
    M : like `A`, optional
        By default the identity. It may be singular, so that some unknowns follow the others at
        once, but PETSc's must be positive definite.
    source : vector, or list of (vector, value of t), optional
        The products of the pairs add up. With PETSc's matrices a vector is PETSc's, or an array of
        this process's entries, as the solution's are.

    Raises
    ------
    InputError
        If the shapes do not agree, or an entry is not finite.

    Examples
    --------
    >>> system = MatrixEquation([[-1.0]], source=[([1.0], lambda t: np.cos(t))])
    >>> solve(system, TimePeriodic(), T=2 * np.pi)(0).round(6)  # (cos t + sin t) / 2
    array([0.5])
    """

    def __init__(
        self,
        A: "Matrix | Sequence[tuple[Matrix, TimeValue]]",
        M: "Matrix | None" = None,
        *,
        source: "Vector | Sequence[tuple[Vector, TimeValue]] | None" = None,
    ) -> None:
        self._model = MatrixModel(A, M, source)


class MatrixModel(Model):
    space = None
    constraints = Constraints()
    _regular = True
    _mass: Any
    _stiffness: Any

    def __init__(self, A: Any, M: Any, source: Any) -> None:
        products: list[tuple[Any, Any, str]] = []
        if _is_product(A) or (isinstance(A, list | tuple) and any(map(_is_product, A))):
            A, products = _operator_terms([A] if _is_product(A) else A, M)
        distributed = is_petsc(A) or is_petsc(M)
        if distributed:
            self._mass, self._stiffness = distributed_matrices(A, M)
            self.size = self._stiffness.count
        else:
            self._mass = None
            self._stiffness = -_square_matrix(A, "A")
            self.size = int(self._stiffness.shape[0])
        sources = self._pairs(source)
        definite = None
        if M is not None and not distributed:
            self._mass = self._like_stiffness(M)
            definite = definite_form(self._mass)
            self._regular = definite is not None
        if definite:
            # All terms are multiplied by what makes M positive definite.
            self._mass, multiply = definite
            self._stiffness = multiply(self._stiffness)
            products = [(multiply(matrix), time, name) for matrix, time, name in products]
            sources = [(multiply(vector), time, name) for vector, time, name in sources]
        self.terms = [MatrixProduct(*product) for product in products]
        for vector, time, name in sources:
            elsewhere = distributed and self._stiffness.anywhere(vector.any())
            self.terms.append(VectorLoad(vector, time, name, elsewhere))

    def _like_stiffness(self, M: Any) -> Any:
        """M with the shape and the format of A."""
        M = _square_matrix(M, "M")
        shape = self._stiffness.shape
        if M.shape != shape:
            raise InputError(f"M must have the shape of A, which is {shape}; got {M.shape}.")
        return sparse.csr_matrix(M) if sparse.issparse(self._stiffness) else as_dense(M)

    def _assemble_fixed(self) -> FixedMatrices:
        mass = self._mass
        if not self._regular:
            identity = sparse.identity(self.size, format="csr")
            return FixedMatrices(mass, self._stiffness, inner_product=identity, regular=False)
        if mass is None and self.variation:
            mass = sparse.identity(self.size, format="csr")
        return FixedMatrices(mass, self._stiffness, inner_product=mass)

    def frozen(self, interval: Interval, state: Array) -> "MatrixModel":
        other = super().frozen(interval, state)
        products = (term for term in self.terms if isinstance(term, MatrixProduct))
        means = sum(term.mean_factor(interval) * term.matrix for term in products)
        other.fixed = replace(other.fixed, stiffness=self._stiffness + means)
        return other

    def _pairs(self, source: Any) -> list[Any]:
        """Each term of the source as its vector, its value of t and that value's name."""
        if source is None or (np.isscalar(source) and source == 0):
            return []
        pairs = [source] if _is_pair(source) else source
        if not (isinstance(pairs, list | tuple) and all(map(_is_pair, pairs))):
            entries = source if isinstance(source, list | tuple) else [source]
            if np.isscalar(source) or any(map(_varies, entries)):
                raise InputError(
                    "source must be a vector, or a list of (vector, value of t) pairs such as "
                    f"[(b, lambda t: np.sin(t))]; got {reprlib.repr(source)}."
                )
            return [(self.nodal(source, "source"), 1.0, "source")]
        names = [f"source[{k}]" for k in range(len(pairs))]
        return [
            (self.nodal(vector, f"{name}[0]"), time_value(time, f"{name}[1]"), f"{name}[1]")
            for name, (vector, time) in zip(names, pairs, strict=True)
        ]

    def nodal(self, value: Any, name: str) -> Array:
        if isinstance(self._stiffness, DistributedCsr):
            return self._stiffness.local_part(value, name)
        vector = finite_array(value.toarray() if sparse.issparse(value) else value, name)
        if vector.shape not in ((), (self.size,), (self.size, 1)):
            raise InputError(
                f"{name} must be a vector of shape ({self.size},), one entry for each row of A; "
                f"got shape {vector.shape}."
            )
        return np.broadcast_to(vector.ravel(), self.size).copy()

    def __repr__(self) -> str:
        kind = "sparse" if sparse.issparse(self._stiffness) else "dense"
        kind = "PETSc" if isinstance(self._stiffness, DistributedCsr) else kind
        return f"<MatrixEquation: {kind}, of size {self._stiffness.shape[0]:,}>"


def _is_product(item: Any) -> bool:
    """Whether it is a matrix with a value of t, and not a row of a matrix."""
    if not isinstance(item, list | tuple) or len(item) != 2 or _is_vector(item[1]):
        return False
    return _is_vector(item[0]) or _varies(item[1])


def _operator_terms(terms: Sequence[Any], M: Any) -> tuple[Any, list[tuple[Any, Any, str]]]:
    """The constant part of A, and each other term of −A with its value of t and its name."""
    pairs = [term if _is_product(term) else (term, 1.0) for term in terms]
    if is_petsc(M) or any(is_petsc(matrix) for matrix, _ in pairs):
        raise InputError(
            "A list of (matrix, value of t) takes NumPy or SciPy matrices, and these are PETSc's. "
            "Gather them on one process, or give one constant A."
        )
    matrices = [_square_matrix(matrix, f"A[{k}][0]") for k, (matrix, _) in enumerate(pairs)]
    shapes = {matrix.shape for matrix in matrices}
    if len(shapes) > 1:
        raise InputError(f"The matrices in A must have one shape; got {sorted(shapes)}.")
    if not all(map(sparse.issparse, matrices)):
        matrices = [*map(as_dense, matrices)]
    constant = 0 * matrices[0]
    products = []
    for k, (matrix, (_, value)) in enumerate(zip(matrices, pairs, strict=True)):
        name = f"A[{k}][1]"
        time = time_value(value, name)
        if not depends_on_time(time):
            constant = constant + time * matrix
        else:
            products.append((-matrix, time, name))
    return constant, products


def _is_pair(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    return _is_vector(item[0]) and not _is_vector(item[1])


def _is_vector(item: Any) -> bool:
    return isinstance(item, list | tuple) or is_petsc(item) or bool(getattr(item, "shape", ()))


def _varies(item: Any) -> bool:
    if isinstance(item, tuple):
        return any(map(_varies, item))
    return callable(item) or bool(getattr(item, "free_symbols", None))


def _square_matrix(value: Any, name: str) -> Any:
    """A float64 or complex128 copy, in CSR format if `value` is sparse."""
    if hasattr(value, "matvec"):
        raise InputError(
            f"{name} must be a dense or sparse matrix, since it is factorized; got "
            f"{reprlib.repr(value)}. Assemble the operator."
        )
    matrix = value if sparse.issparse(value) else finite_array(value, name)
    matrix = matrix if matrix.ndim else matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(
            f"{name} must be a square matrix, and not empty; got shape {matrix.shape}."
        )
    if not sparse.issparse(matrix):
        return matrix
    # Converted first, so that duplicate entries are not summed in a narrow type.
    matrix = sparse.csr_matrix(matrix.astype(complex if matrix.dtype.kind == "c" else float))
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        k = np.isfinite(entries.data).argmin()
        finite_array(entries.data[k], f"{name}[{entries.row[k]}, {entries.col[k]}]")
    return matrix
