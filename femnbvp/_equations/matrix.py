"""Systems of ordinary differential equations, given by their matrices."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import Array, finite_array
from .._base.errors import InputError
from .._coefficients.loads import Forcing, SeparableTerm
from .._coefficients.parse import time_signal, time_value
from .._fem.constraints import Constraints
from .._linalg.mass import definite_form
from .._linalg.matrices import as_dense
from .._linalg.petsc.matrices import DistributedCsr, distributed_matrices, is_petsc
from .._time.piecewise import Interval
from .._types import Matrix, TimeValue, Vector
from .base import Differentiated, Discretisation, Equation, Model
from .terms.parts import Parts
from .terms.values import Variation, is_number


class MatrixEquation(Equation):
    """M u' = A u + source.

    Parameters
    ----------
    A : array_like, sparse matrix or PETSc matrix, or list of (matrix, value of t)
        Square, and real or complex. The products of pairs add up; PETSc's cannot be in pairs.
    M : like `A`, optional
        Regular, and positive definite if it is PETSc's. By default the identity.
    source : vector, or list of (vector, value of t), optional
        The products of the pairs add up. With PETSc's matrices a vector is PETSc's, or an array of
        this process's entries, as the solution's are.

    Raises
    ------
    InputError
        If the shapes do not agree, an entry is not finite, or `M` is singular.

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
    _mass: Any
    _stiffness: Any

    def __init__(self, A: Any, M: Any, source: Any) -> None:
        self._products: list[tuple[Any, Any, str]] = []
        if _is_product(A) or (isinstance(A, list | tuple) and any(map(_is_product, A))):
            A, self._products = _operator_terms([A] if _is_product(A) else A, M)
            self.variation = Variation(of_time=[name for *_, name in self._products])
        if is_petsc(A) or is_petsc(M):
            self._mass, self._stiffness = distributed_matrices(A, M)
            self._size = self._stiffness.count
            self._sources = self._pairs(source)
            return
        A = _square_matrix(A, "A")
        self._size = int(A.shape[0])
        self._mass, self._stiffness = None, -A
        self._sources = self._pairs(source)
        if M is None:
            return
        M = _square_matrix(M, "M")
        if M.shape != A.shape:
            raise InputError(f"M must have the shape of A, which is {A.shape}; got {M.shape}.")
        if sparse.issparse(M) and not sparse.issparse(A):
            M = M.toarray()
        elif sparse.issparse(A):
            M = sparse.csr_matrix(M)
        self._mass, multiply = definite_form(M)
        self._stiffness = multiply(self._stiffness)
        self._products = [(multiply(term), time, name) for term, time, name in self._products]
        self._sources = [(multiply(vector), *rest) for vector, *rest in self._sources]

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
        if vector.shape not in ((), (self._size,), (self._size, 1)):
            raise InputError(
                f"{name} must be a vector of shape ({self._size},), one entry for each row of A; "
                f"got shape {vector.shape}."
            )
        return np.broadcast_to(vector.ravel(), self._size).copy()

    def time_dependent_names(self) -> list[str]:
        own = [name for _, time, name in self._sources if not is_number(time)]
        return super().time_dependent_names() + own

    def _add_varying(self, parts: Parts) -> None:
        for product in self._products:
            parts.add_product(*product)

    def _fixed_part(
        self, interval: Interval, data: Sequence[Differentiated], load: Array | None
    ) -> Discretisation:
        forcing = Forcing(interval.T)
        for vector, time, name in self._sources:
            # The last entry keeps a term that is zero only in this process's part.
            anywhere = isinstance(self._stiffness, DistributedCsr) and self._stiffness.anywhere(
                vector.any()
            )
            marked = np.append(vector, anywhere)[None]
            forcing.add("loads", SeparableTerm(marked, time_signal(time, interval, name)))
        if load is not None:
            forcing.add("loads", SeparableTerm(np.append(load, 1)[None]))
        loads = forcing.rows("loads", self._size + 1)[:, :-1]
        lifts = np.zeros(loads.shape)
        return Discretisation(
            self._mass, self._stiffness, Constraints(), forcing.signal(), loads, lifts
        )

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
    if len(shapes := {matrix.shape for matrix in matrices}) > 1:
        raise InputError(f"The matrices in A must have one shape; got {sorted(shapes)}.")
    if not all(map(sparse.issparse, matrices)):
        matrices = [*map(as_dense, matrices)]
    constant, products = 0 * matrices[0], []
    for k, (matrix, (_, value)) in enumerate(zip(matrices, pairs, strict=True)):
        if is_number(time := time_value(value, name := f"A[{k}][1]")):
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
