"""The kinds of argument that users pass, for the public signatures."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray
    from petsc4py.PETSc import Mat, Vec
    from scipy.sparse import sparray, spmatrix


class SympyExpression(Protocol):
    """A SymPy expression, without importing SymPy."""

    @property
    def free_symbols(self) -> Collection[object]: ...


class DeclaredValue(Protocol):
    """One of this package's objects that stands for a value, such as a `Total` or an `Unknown`."""

    @property
    def _arguments(self) -> object: ...


#: A subdomain or a boundary, by its name or its number.
Group: TypeAlias = str | int
#: The end of an interval that starts at 0, or its two ends as numbers or as dates.
Span: TypeAlias = "float | tuple[Any, Any]"
#: A value of t alone. A `TimeSeries` and a `History` are callables.
TimeValue: TypeAlias = "complex | SympyExpression | Callable[..., object] | DeclaredValue"
#: A value of x, t or u. A `Function` is a callable.
Value: TypeAlias = """(
    TimeValue
    | NDArray[np.generic]
    | Sequence[Value]
    | Mapping[str, Value]
    | Mapping[Group | tuple[Group, ...], Value]
)"""
#: A part of the mesh. None is all of it.
Where: TypeAlias = "Group | SympyExpression | Callable[..., object] | Collection[Where] | None"
#: A matrix of a `MatrixEquation`, and a vector of its size.
Matrix: TypeAlias = "ArrayLike | sparray | spmatrix | Mat"
Vector: TypeAlias = "ArrayLike | Vec"
#: A back end's name, or a function that takes a sparse matrix and returns its solver.
LinearSolver: TypeAlias = "str | Callable[..., object] | None"
