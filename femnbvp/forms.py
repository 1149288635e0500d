"""Weak forms in FEniCS's own language, UFL, for a `WeakEquation`.

This module needs the extra ``ufl``. The operators, such as ``grad``, ``inner``, ``conditional`` and
``jump``, are UFL's own. The functions, the geometry and the measures take femnbvp's spaces and
groups. ``dx``, ``ds`` and ``dS`` integrate over the cells, the outer facets and the inner facets.
``dx(where)`` takes a group, a predicate or a list of them, and ``dx(degree=4)`` sets the rule.
"""

from __future__ import annotations

import inspect
import reprlib
from typing import TYPE_CHECKING

from ._base.declaration import resolved
from ._base.errors import InputError
from ._base.extras import require

require("ufl", "ufl", "femnbvp.forms", "fenics-ufl")

import ufl  # noqa: E402
from ufl import (  # noqa: E402
    And,
    Dx,
    Identity,
    Not,
    Or,
    acos,
    as_matrix,
    as_tensor,
    as_vector,
    asin,
    atan,
    atan2,
    avg,
    bessel_I,
    bessel_J,
    bessel_K,
    bessel_Y,
    cofac,
    conditional,
    conj,
    cos,
    cosh,
    cross,
    curl,
    derivative,
    det,
    dev,
    diag,
    diff,
    div,
    dot,
    elem_div,
    elem_mult,
    eq,
    erf,
    exp,
    ge,
    grad,
    gt,
    imag,
    indices,
    inner,
    inv,
    jump,
    le,
    ln,
    lt,
    max_value,
    min_value,
    nabla_div,
    nabla_grad,
    ne,
    outer,
    perp,
    pi,
    real,
    rot,
    sign,
    sin,
    sinh,
    skew,
    sqrt,
    sym,
    tan,
    tanh,
    tr,
    transpose,
    variable,
)  # fmt: skip

from ._coefficients.components import value_shape_of  # noqa: E402
from ._equations.variational import notation  # noqa: E402
from ._equations.variational.notation import Meaning  # noqa: E402
from ._equations.variational.symbols import GivenValue  # noqa: E402

if TYPE_CHECKING:
    import skfem
    from ufl.core.expr import Expr

    from ._spaces import FunctionSpace
    from ._types import Value

__all__ = [
    "And", "CellDiameter", "Dt", "Dx", "Expression", "FacetNormal", "Identity", "Not", "Or",
    "SpatialCoordinate", "TestFunction", "TestFunctions", "Time", "TrialFunction",
    "TrialFunctions", "acos", "as_matrix", "as_tensor", "as_vector", "asin", "atan", "atan2",
    "avg", "bessel_I", "bessel_J", "bessel_K", "bessel_Y", "cofac", "conditional", "conj", "cos",
    "cosh", "cross", "curl", "dS", "derivative", "det", "dev", "diag", "diff", "div", "dot", "ds",
    "dx", "elem_div", "elem_mult", "eq", "erf", "exp", "ge", "grad", "gt", "imag", "indices",
    "inner", "inv", "jump", "le", "ln", "lt", "max_value", "min_value", "nabla_div", "nabla_grad",
    "ne", "outer", "perp", "pi", "real", "rot", "sign", "sin", "sinh", "skew", "split", "sqrt",
    "sym", "tan", "tanh", "tr", "transpose", "variable",
]  # fmt: skip

# UFL's functions refuse objects that they do not know, so each gets a leaf for a Constant.
for _name in __all__:
    if inspect.isfunction(globals().get(_name)):
        globals()[_name] = notation.taking_parameters(globals()[_name])

dx = notation.PlacedMeasure("dx")
ds = notation.PlacedMeasure("ds")
dS = notation.PlacedMeasure("dS")


def TrialFunction(V: FunctionSpace) -> Expr:
    """The unknown. Unlike FEniCS's, it may enter a form in any way, also nonlinearly.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation. On a product of spaces, the unknown is one vector of all
        components.

    Returns
    -------
    ufl.Coefficient

    Raises
    ------
    InputError
        If `V` is no space.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    >>> u, v = TrialFunction(V), TestFunction(V)
    >>> print(solve(WeakEquation(V, (u**3 - 8) * v * dx), guess=1)(0.5).round(4))
    2.0
    """
    return notation.function_on(V, "TrialFunction")


def TestFunction(V: FunctionSpace) -> Expr:
    """The test function, in which a form must be linear.

    Parameters
    ----------
    V : FunctionSpace
        The space of the equation.

    Returns
    -------
    ufl.Argument

    Raises
    ------
    InputError
        If `V` is no space.

    Examples
    --------
    >>> TestFunction(VectorFunctionSpace(UnitSquareMesh(2, 2), "P", 1)).ufl_shape
    (2,)
    """
    return notation.function_on(V, "TestFunction")


def TrialFunctions(W: FunctionSpace) -> tuple[Expr, ...]:
    """The unknown of each field of a product, or each component of a vector.

    Parameters
    ----------
    W : FunctionSpace
        The space of the equation, such as ``V * Q``.

    Returns
    -------
    tuple of UFL expressions

    Raises
    ------
    InputError
        If `W` is no space.

    Examples
    --------
    >>> mesh = UnitSquareMesh(2, 2)
    >>> w, p = TrialFunctions(VectorFunctionSpace(mesh, "P", 2) * FunctionSpace(mesh, "P", 1))
    >>> w.ufl_shape, p.ufl_shape
    ((2,), ())
    """
    return split(TrialFunction(W))


def TestFunctions(W: FunctionSpace) -> tuple[Expr, ...]:
    """The test function of each field of a product, or of each component of a vector.

    Parameters
    ----------
    W : FunctionSpace
        The space of the equation, such as ``V * Q``.

    Returns
    -------
    tuple of UFL expressions

    Raises
    ------
    InputError
        If `W` is no space.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> len(TestFunctions(V * V * V))
    3
    """
    return split(TestFunction(W))


# pytest would take these for tests, in any script that imports them.
TestFunction.__test__ = TestFunctions.__test__ = False  # type: ignore[attr-defined]


def split(function: Expr) -> tuple[Expr, ...]:
    """The fields of the unknown, or of the test function, on a product of spaces.

    Parameters
    ----------
    function : UFL expression
        From `TrialFunction` or `TestFunction`.

    Returns
    -------
    tuple of UFL expressions

    Raises
    ------
    InputError
        If `function` is anything else.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> c, mu = split(TrialFunction(V * V))
    """
    meaning = notation.meaning_of(function)
    if meaning is None or meaning.kind not in ("TrialFunction", "TestFunction"):
        raise InputError(
            f"split takes a TrialFunction or a TestFunction; got {reprlib.repr(function)}. For a "
            "field of a Function w, write Expression(w.sub(i), V)."
        )
    return notation.parts_of(function, meaning.content)


def Dt(expression: Expr) -> Expr:
    """The time derivative of an expression. What stands under it is conserved.

    ``Dt(H(u)) * v * dx`` balances the changes of ∫ H(u) dx however steep H is, where
    ``c(u) * Dt(u) * v * dx`` does so only to the tolerance.

    Parameters
    ----------
    expression : UFL expression
        Of the unknown and its derivatives in space, and of known values that do not jump in time.

    Returns
    -------
    UFL expression
        In the same shape.

    Raises
    ------
    InputError
        If `expression` has free indices, or nothing in it comes from a space.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> u, v = TrialFunction(V), TestFunction(V)
    >>> warming = WeakEquation(V, Dt(u**2) * v * dx == 3 * v * dx)
    >>> print(solve(warming, InitialValue(1), T=1)(1)(0.5).round(4))
    2.0
    """
    return notation.rate_of(expression)


def Expression(value: Value, V: FunctionSpace | skfem.Mesh) -> Expr:
    """Any value of x and t, as a coefficient in a form.

    Parameters
    ----------
    value : value, or a nesting of values for a vector or a tensor
        A number, a callable, a SymPy formula, a dict of subdomains, an array with a number for
        each cell, a `TimeSeries`, a `Function` or a `Solution`. It is read when the equation is
        declared.
    V : FunctionSpace or skfem.Mesh
        Only its mesh counts. The value is not interpolated, and has its own shape.

    Returns
    -------
    ufl.Coefficient

    Raises
    ------
    InputError
        If the value is not usable, or depends on u. Write a law of u in the form itself.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> u, v = TrialFunction(V), TestFunction(V)
    >>> feed = Expression(TimeSeries([0, 1, 2], [0, 4, 0]), V)
    >>> tank = WeakEquation(V, Dt(u) * v * dx == feed * v * dx)
    >>> print(solve(tank, InitialValue(0), T=2)(2)(0.5).round(4))
    4.0
    """
    if isinstance(value, ufl.core.expr.Expr):
        return value
    mesh = notation.mesh_of(V, "Expression")
    shown = getattr(value, "__name__", None) or reprlib.repr(value)
    name = f"Expression({shown})"
    given = GivenValue(value, value_shape_of(resolved(value), mesh, name), name)
    return notation.leaf(Meaning("Expression", notation.domain_of(mesh), given), given.shape)


def SpatialCoordinate(V: FunctionSpace | skfem.Mesh) -> Expr:
    """The position x, as a vector.

    Parameters
    ----------
    V : FunctionSpace or skfem.Mesh
        The space of the equation, or its mesh.

    Returns
    -------
    ufl.SpatialCoordinate

    Raises
    ------
    InputError
        If `V` is neither.

    Examples
    --------
    >>> x, y = SpatialCoordinate(UnitSquareMesh(2, 2))
    """
    return ufl.SpatialCoordinate(notation.domain_of(notation.mesh_of(V, "SpatialCoordinate")))


def FacetNormal(V: FunctionSpace | skfem.Mesh) -> Expr:
    """The unit normal that points out of a cell, in integrals over facets.

    Parameters
    ----------
    V : FunctionSpace or skfem.Mesh
        The space of the equation, or its mesh.

    Returns
    -------
    ufl.FacetNormal

    Raises
    ------
    InputError
        If `V` is neither.

    Examples
    --------
    >>> FacetNormal(UnitSquareMesh(2, 2)).ufl_shape
    (2,)
    """
    return ufl.FacetNormal(notation.domain_of(notation.mesh_of(V, "FacetNormal")))


def CellDiameter(V: FunctionSpace | skfem.Mesh) -> Expr:
    """The largest distance between two vertices of a cell.

    Parameters
    ----------
    V : FunctionSpace or skfem.Mesh
        The space of the equation, or its mesh.

    Returns
    -------
    ufl.CellDiameter

    Raises
    ------
    InputError
        If `V` is neither.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(4), "DG", 0)
    >>> u, v = TrialFunction(V), TestFunction(V)
    >>> print(solve(WeakEquation(V, (u - CellDiameter(V)) * v * dx))(0.4).round(4))
    0.25
    """
    return notation.Diameter(notation.domain_of(notation.mesh_of(V, "CellDiameter")))


def Time(V: FunctionSpace | skfem.Mesh) -> Expr:
    """The time t.

    Parameters
    ----------
    V : FunctionSpace or skfem.Mesh
        The space of the equation, or its mesh.

    Returns
    -------
    ufl.Coefficient

    Raises
    ------
    InputError
        If `V` is neither.

    Examples
    --------
    >>> V = FunctionSpace(UnitIntervalMesh(2), "P", 1)
    >>> u, v, t = TrialFunction(V), TestFunction(V), Time(V)
    >>> wave = WeakEquation(V, (Dt(u) + u - cos(t)) * v * dx)
    >>> print(solve(wave, TimePeriodic(), T=2 * pi)(0)(0.5).round(4))
    0.5
    """
    return notation.leaf(Meaning("Time", notation.domain_of(notation.mesh_of(V, "Time"))), ())
