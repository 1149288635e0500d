"""The leaves and the measures of a form, as objects of UFL."""

from __future__ import annotations

import reprlib
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, NoReturn
from weakref import WeakValueDictionary

import numpy as np
import skfem
import ufl
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri, RefWedge

from ..._base.checks import whole_number
from ..._base.errors import InputError
from ..._base.parameters import ONLY_FACTORS, Parametric
from ..._fem.space import Space, SpaceHandle, space_of
from ..._mesh.mapping import Geometry

CELLS = {
    RefLine: "interval",
    RefTri: "triangle",
    RefQuad: "quadrilateral",
    RefTet: "tetrahedron",
    RefHex: "hexahedron",
    RefWedge: "prism",
}
# UFL drops the derivatives that a degree rules out. Leaves claim this one, so that it drops none.
ANY_DEGREE = 9


class ShapeOnly(ufl.AbstractFiniteElement):  # type: ignore[misc]
    """All that UFL must know of a leaf is the shape of its value."""

    sobolev_space = ufl.H1
    pullback = ufl.identity_pullback
    sub_elements = ()
    # These replace UFL's abstract properties.
    cell: Any = None
    reference_value_shape: tuple[int, ...] = ()
    embedded_superdegree = embedded_subdegree = ANY_DEGREE

    def __init__(self, cell: Any, shape: tuple[int, ...], degree: int = ANY_DEGREE) -> None:
        self.cell = cell
        self.reference_value_shape = shape
        self.embedded_superdegree = self.embedded_subdegree = degree

    def __repr__(self) -> str:
        return f"ShapeOnly({self.cell}, {self.reference_value_shape}, {self.embedded_subdegree})"

    __str__ = __repr__

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)


# A domain lasts as long as a form that holds it.
_domains: WeakValueDictionary[tuple[int, int], Any] = WeakValueDictionary()


def mesh_of(V: object, owner: str) -> Any:
    """The mesh of a user's space, or the mesh itself."""
    return V if isinstance(V, skfem.Mesh) else space_of(V, owner).mesh


def domain_of(mesh: Any) -> Any:
    """UFL's domain. Meshes share one if they differ only in the order of each cell's vertices."""
    key = zlib.crc32(mesh.p.tobytes()), zlib.crc32(mesh.t.sum(axis=0, dtype=np.int64).tobytes())
    degree = 2 if Geometry(mesh).curved else 1
    coordinates = ShapeOnly(ufl.Cell(CELLS[mesh.refdom]), (int(mesh.dim()),), degree)
    return _domains.setdefault(key, ufl.Mesh(coordinates))


@dataclass(frozen=True, eq=False)
class Meaning:
    """What a leaf stands for."""

    kind: str  # the public name that makes it
    domain: Any
    content: Any = None


class NoNumber:
    """A leaf that refuses to be made a number, which UFL's own would try for ever."""

    def evaluate(self, *_: object) -> NoReturn:
        raise InputError(
            "A part of a form is no number, so SymPy and math cannot take it. Use the functions "
            "of femnbvp.forms, and give a SymPy formula as Expression(formula, V)."
        )

    def __float__(self) -> float:
        self.evaluate()


class FormFunction(NoNumber, ufl.Coefficient):  # type: ignore[misc]
    """The unknown, a time derivative or a known value."""


class FormArgument(NoNumber, ufl.Argument):  # type: ignore[misc]
    """The test function."""


class Diameter(NoNumber, ufl.CellDiameter):  # type: ignore[misc]
    """The size of a cell."""


def leaf(meaning: Meaning, shape: tuple[int, ...]) -> Any:
    """A function that UFL treats as any other. The unknown is one too, and so may enter freely."""
    space = ufl.FunctionSpace(meaning.domain, ShapeOnly(meaning.domain.ufl_cell(), shape))
    function = FormArgument(space, 0) if meaning.kind == "TestFunction" else FormFunction(space)
    space.meaning = meaning
    return function


class ParameterLeaf(ufl.Constant):  # type: ignore[misc]
    """A `Constant`, an unknown number or a formula of them, which belongs to no mesh."""

    def __init__(self, stands_for: Parametric) -> None:
        if stands_for._varies:
            raise InputError(f"An unknown field or history {ONLY_FACTORS}")
        self.stands_for = stands_for
        self._ufl_shape = np.shape(stands_for._number())
        self._count = id(stands_for)
        self._counted_class = ufl.Constant
        self._repr = f"ParameterLeaf({self._count})"
        self._ufl_domain = self._hash = None

    def ufl_domains(self) -> tuple[()]:
        return ()

    def __str__(self) -> str:
        return repr(self.stands_for)


def in_form(value: Any) -> Any:
    """An operand as UFL takes it, with a leaf for each parameter."""
    if type(value) in (list, tuple):
        return type(value)(map(in_form, value))
    return ParameterLeaf(value) if isinstance(value, Parametric) else value


Parametric._in_form = in_form


def taking_parameters(function: Callable[..., Any]) -> Callable[..., Any]:
    """One of UFL's operators, which then takes a `Constant` as it does a number."""
    return wraps(function)(lambda *args, **kwargs: function(*in_form(args), **kwargs))


def meaning_of(node: Any) -> Meaning | None:
    """What a leaf stands for, or None if it was not made here."""
    is_function = isinstance(node, ufl.Argument | ufl.Coefficient)
    return getattr(node.ufl_function_space(), "meaning", None) if is_function else None


def function_on(V: SpaceHandle, kind: str) -> Any:
    """The unknown or the test function of a space. That of a product has all its components."""
    space = space_of(V, kind)
    return leaf(Meaning(kind, domain_of(space.mesh), space), space.itself.shape)


def rate_of(expression: Any) -> Any:
    """A leaf for a time derivative, so that UFL's own algorithms need no new operator."""
    is_expression = isinstance(expression, ufl.core.expr.Expr)
    if is_expression and isinstance(expression, ufl.classes.Zero):
        return expression
    domains = ufl.domain.extract_domains(expression) if is_expression else ()
    if not domains or expression.ufl_free_indices:
        raise InputError(
            "Dt takes an expression of the unknown or of other leaves of a form, without free "
            f"indices; got {reprlib.repr(expression)}. Write Dt(u), or Dt(w)[i] for a component."
        )
    return leaf(Meaning("Dt", domains[0], expression), expression.ufl_shape)


def parts_of(function: Any, space: Space) -> tuple[Any, ...]:
    """The fields of a function on a product, or the components of a vector."""
    if not space.parts:
        return (function,)
    entries = np.empty(space.components, object)
    for number, index in enumerate(np.ndindex(function.ufl_shape)):
        entries[number] = function[index]
    nested = (entries[part.components].reshape(part.shape).tolist() for part in space.parts)
    return tuple(ufl.as_tensor(part) if isinstance(part, list) else part for part in nested)


class PlacedMeasure(ufl.Measure):  # type: ignore[misc]
    """A measure that takes any `where`. That travels with the metadata, which UFL leaves alone."""

    def __call__(self, where: Any = None, *, degree: int | None = None, **options: Any) -> Any:
        metadata = {**self.metadata(), **(options.pop("metadata", None) or {})}
        if set(options) - {"domain"}:
            raise InputError(
                f"A measure takes a place and a degree; got {', '.join(options)}. The groups "
                'belong to the mesh: write dx("name"), ds(2) or dx(degree=4).'
            )
        if where is not None and not isinstance(where, skfem.Mesh):
            metadata["where"] = where
        if degree is not None:
            metadata["quadrature_degree"] = whole_number(degree, "degree", 0, 50)
        return PlacedMeasure(self.integral_type(), metadata=metadata)

    def __rmul__(self, integrand: Any) -> Any:
        if not isinstance(integrand, ufl.core.expr.Expr | int | float):
            return NotImplemented
        integrand = ufl.as_ufl(integrand)
        if integrand.ufl_shape or integrand.ufl_free_indices:
            raise InputError(
                f"Only a scalar can be integrated; got the shape {integrand.ufl_shape}. Sum over "
                "the components with dot or inner."
            )
        if isinstance(integrand, ufl.classes.Zero):
            return ufl.Form([])
        domains = ufl.domain.extract_domains(integrand)
        if len(domains) != 1:
            raise two_meshes() if domains else not_linear_in_test()
        return super().__rmul__(integrand)


def two_meshes() -> InputError:
    return InputError(
        "The form has parts on two meshes. Make its functions, Expressions and geometry from the "
        "one space of the equation. For a Function w of another mesh, write "
        "Expression(lambda x: w(*x), V)."
    )


def not_linear_in_test() -> InputError:
    return InputError(
        "The form must be linear in the test function, and is not. Each of its terms needs the "
        "test function, or a derivative of it, as a factor exactly once."
    )
