"""From the tree of a UFL integrand to one SymPy formula, whose leaves are `Symbols`."""

from __future__ import annotations

import operator
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import sympy
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ..._base.errors import InputError
from ..._coefficients.expressions import SPACE, TIME
from ..._coefficients.fields import ByCell
from ..._coefficients.parse import same_mesh
from ..._fem.components import Slot
from ..._fem.elements import is_continuous
from ..._fem.space import Space
from ..._mesh.mapping import Geometry
from .composed import Normal
from .notation import ParameterLeaf, domain_of, meaning_of, two_meshes
from .symbols import Symbols

# SymPy's counterpart of each of UFL's classes whose operands are scalars.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Product": operator.mul,
    "Power": operator.pow,
    "Sqrt": sympy.sqrt,
    "Ln": sympy.log,
    "MinValue": sympy.Min,
    "MaxValue": sympy.Max,
    "EQ": sympy.Eq,
    "NE": sympy.Ne,
    "LT": sympy.Lt,
    "LE": sympy.Le,
    "GT": sympy.Gt,
    "GE": sympy.Ge,
    "AndCondition": sympy.And,
    "OrCondition": sympy.Or,
    "NotCondition": sympy.Not,
}
OPERATORS |= {
    name: getattr(sympy, name.lower())
    for name in "Exp Erf Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2".split()  # noqa: SIM905
}
OPERATORS |= {f"Bessel{kind}": getattr(sympy, f"bessel{kind.lower()}") for kind in "IJKY"}
# These act on each component of a tensor.
BY_COMPONENT = {"Sum": operator.add, "Abs": sympy.Abs, "Real": sympy.re, "Imag": sympy.im}


class View(NamedTuple):
    """How the nodes above a node look at it."""

    component: tuple[int, ...] = ()
    indices: tuple[tuple[int, int], ...] = ()  # the value of each free index, by its number
    axes: tuple[int, ...] = ()
    side: int | None = None
    conjugated: bool = False


class Translation:
    """The formulas of the integrands of one kind of integral, such as "cell"."""

    def __init__(self, symbols: Symbols, kind: str) -> None:
        self._symbols = symbols
        self._space = symbols.space
        self._kind = kind
        self._known: dict[tuple[int, View], tuple[Any, Any]] = {}

    def formula(self, expression: Any, view: View = View()) -> Any:  # noqa: B008
        """One component of any expression of UFL."""
        return self._of(apply_derivatives(apply_algebra_lowering(expression)), view)

    def _of(self, node: Any, view: View) -> Any:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        view = view._replace(indices=tuple(pair for pair in view.indices if pair[0] in free))
        # The node is kept with its formula, so that no other can take its identity.
        if (id(node), view) not in self._known:
            translate = self._operator if node.ufl_operands else self._terminal
            self._known[id(node), view] = node, translate(node, view)
        return self._known[id(node), view][1]

    def _operator(self, node: Any, view: View) -> Any:
        name = type(node).__name__
        first, *others = operands = node.ufl_operands
        scalar = view._replace(component=())
        if name in OPERATORS:
            return OPERATORS[name](*(self._of(operand, scalar) for operand in operands))
        if name in BY_COMPONENT:
            return BY_COMPONENT[name](*(self._of(operand, view) for operand in operands))
        match name:
            case "Division":
                return self._of(first, view) / self._of(others[0], scalar)
            case "Conditional":
                chosen, otherwise = (self._of(operand, view) for operand in others)
                return sympy.Piecewise((chosen, self._of(first, scalar)), (otherwise, True))
            case "Variable":
                return self._of(first, view)
            case "Conj":
                return self._of(first, view._replace(conjugated=not view.conjugated))
            case "PositiveRestricted" | "NegativeRestricted":
                return self._of(first, self._restricted(view, node.side()))
            case "Grad":
                *component, axis = view.component
                axes = tuple(sorted([axis, *view.axes]))
                return self._of(first, view._replace(component=tuple(component), axes=axes))
            case "ListTensor":
                row, *component = view.component
                return self._of(operands[row], view._replace(component=tuple(component)))
            case "Indexed":
                values = dict(view.indices)
                fixed = (
                    int(i) if isinstance(i, classes.FixedIndex) else values[i.count()]
                    for i in others[0]
                )
                return self._of(first, view._replace(component=tuple(fixed)))
            case "ComponentTensor":
                return self._of(first, _bound(scalar, others[0], view.component))
            case "IndexSum":
                views = (_bound(view, others[0], (value,)) for value in range(node.dimension()))
                return sympy.Add(*(self._of(first, one) for one in views))
        raise _unsupported(node)

    def _restricted(self, view: View, side: str) -> View:
        if self._kind != "interior_facet":
            raise InputError(
                "A restriction such as u('+'), avg or jump needs two cells, and so belongs in an "
                "integral over inner facets. Multiply that term by dS."
            )
        return view if view.side is not None else view._replace(side="+-".index(side))

    def _terminal(self, node: Any, view: View) -> Any:
        symbols = self._symbols
        if isinstance(node, classes.Zero):
            return sympy.S.Zero
        if isinstance(node, classes.ScalarValue):
            return symbols.number(node.value().conjugate() if view.conjugated else node.value())
        if isinstance(node, ParameterLeaf):
            number = np.asarray(node.stands_for._number())[view.component].item()
            return symbols.number(number.conjugate() if view.conjugated else number)
        if isinstance(node, classes.Identity | classes.PermutationSymbol):
            return self._of(node[view.component] + classes.Zero(), View())
        if any(domain is not domain_of(self._space.mesh) for domain in node.ufl_domains()):
            raise two_meshes()
        if isinstance(node, classes.SpatialCoordinate):
            return SPACE[view.component[0]]
        if isinstance(node, classes.FacetNormal) and not view.axes:
            if self._kind == "cell":
                raise InputError("FacetNormal exists on facets only. Multiply by ds or dS.")
            normal = symbols.of_field(Normal(view.component[0]), key=view.component, plain=True)
            return symbols.on_side(normal, self._side(view, "FacetNormal"))
        if isinstance(node, classes.CellDiameter):
            field = ByCell(_diameters(self._space.mesh), "CellDiameter")
            return symbols.on_side(symbols.of_field(field, key="h"), self._side(view, field.name))
        return self._function(node, view)

    def _function(self, node: Any, view: View) -> Any:
        symbols = self._symbols
        meaning = meaning_of(node)
        if meaning is None:
            raise _unsupported(node)
        component = int(np.ravel_multi_index(view.component, node.ufl_shape or ()) or 0)
        if meaning.kind == "Time":
            return sympy.S.Zero if view.axes else TIME
        if meaning.kind == "Dt":
            operand = meaning.content
            for _ in view.axes:
                operand = classes.Grad(operand)
            whole = view._replace(component=view.component + view.axes, axes=())
            return symbols.rate(self.formula(operand, whole))
        if meaning.kind == "Expression":
            value = symbols.of_value(meaning.content, component, view.axes)
            if not symbols.is_continuous(value):
                value = symbols.on_side(value, self._side(view, meaning.content.name))
            return symbols.conjugate(value) if view.conjugated else value
        _require_same_space(meaning.content, self._space, meaning.kind)
        if len(view.axes) > 3:
            raise InputError(
                f"The form takes {len(view.axes)} derivatives of its {meaning.kind}, and at most "
                "three can be taken. Integrate by parts, or add a field for a derivative."
            )
        is_test = meaning.kind == "TestFunction"
        field = next(f.space for f in self._space.fields if component in f.components)
        continuous = is_continuous(field.element) and not (is_test or view.axes or len(field.cut))
        side = 0 if continuous else self._side(view, f"The {meaning.kind}")
        return symbols.of_slot("v" if is_test else "u", Slot(component, view.axes, side))

    def _side(self, view: View, name: str) -> int:
        """The side from which something is seen that may have two values on an inner facet."""
        if self._kind == "interior_facet" and view.side is None:
            raise InputError(
                f"{name} has two values on an inner facet, and so needs a restriction in an "
                "integral with dS. Write it as f('+'), f('-'), avg(f) or jump(f)."
            )
        return view.side or 0


def _bound(view: View, indices: Any, values: tuple[int, ...]) -> View:
    """The view once these indices have these values."""
    new = {index.count(): value for index, value in zip(indices, values, strict=True)}
    return view._replace(indices=tuple(sorted((dict(view.indices) | new).items())))


def _diameters(mesh: Any) -> Any:
    """The largest distance between two vertices of each cell."""
    vertices = Geometry(mesh).nodes()[:, : mesh.refdom.nnodes].swapaxes(0, 1)
    return np.max([np.linalg.norm(a - b, axis=0) for a, b in combinations(vertices, 2)], axis=0)


def _require_same_space(own: Space, space: Space, kind: str) -> None:
    if own is not space and not (
        same_mesh(own.mesh, space.mesh)
        and own.components == space.components
        and np.array_equal(own.dofs.element_dofs, space.dofs.element_dofs)
    ):
        raise InputError(
            f"The {kind} belongs to another space than the equation: {own!r}, against {space!r}. "
            f"Give both the same V. The fields of W = V * Q come from {kind}s(W)."
        )


def _unsupported(node: Any) -> InputError:
    return InputError(
        f"The form holds UFL's {type(node).__name__}, which femnbvp does not take. Build the form "
        "from the names of femnbvp.forms, and give any other value as Expression(value, V)."
    )
