"""The workarounds for scikit-fem that rest on its internals or change an object's class.

They act on the package's own copies: scikit-fem and the user's elements are left as they are.
Each has a test in tests/mesh/test_skfem_workarounds.py that fails once scikit-fem needs it no more.
"""

from copy import copy
from functools import cache
from types import SimpleNamespace
from typing import Any

import skfem
from skfem.assembly import Dofs

from .._base.checks import Array
from .sides import build_entities

# The attributes in which a scikit-fem mesh keeps its facets and edges once it has listed them.
_ENTITY_CACHES = ("_facets", "_t2f", "_edges", "_t2e")


class EqualToPlainClass(type):
    """The metaclass of a mesh class that, as a key, equals its scikit-fem base class `_plain`.

    scikit-fem's writers look up `type(mesh)` in a table, and so refuse every subclass.
    """

    _plain: type

    def __eq__(cls, other: object) -> bool:
        return cls is other or cls._plain is other

    def __hash__(cls) -> int:
        return hash(cls._plain)


def number_dofs(mesh: Any, element: Any) -> Any:
    """scikit-fem's `Dofs`, with the facets and edges listed by the faster `build_entities`."""
    twin = copy(mesh)
    twin.build_entities = build_entities
    # scikit-fem takes the length of a vector for the dimension of its cells, and then loses dofs.
    counts = ("nodal_dofs", "edge_dofs", "facet_dofs", "interior_dofs")
    layout = SimpleNamespace(dim=mesh.dim(), **{key: getattr(element, key) for key in counts})
    dofs = Dofs(twin, layout)
    dofs.element = element
    dofs.topo = mesh
    # The lists equal scikit-fem's own, so the mesh need not make them again.
    vars(mesh).update({name: vars(twin)[name] for name in _ENTITY_CACHES if name in vars(twin)})
    return dofs


def mend_element(element: Any) -> None:
    """Mend a plain element in place, if it is one that gives wrong values without an error."""
    if isinstance(element, skfem.ElementGlobal):
        element.V = None  # a cache that belongs to the mesh on which the element was first used
        if not isinstance(element, _Centred):
            element.__class__ = _centred_class(element.__class__)
    elif type(element) is skfem.ElementLinePp:
        element.__class__ = ElementLinePp


class ElementLinePp(skfem.ElementLinePp):  # type: ignore[misc]
    """Hierarchical polynomials on intervals, without scikit-fem's cache.

    That cache returns the last values for any other points, if they are as many.
    """

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        values, slopes = self._reval_legendre(X[0], self.p)
        return values[i], slopes[i]


class _Centred(skfem.ElementGlobal):  # type: ignore[misc]
    """A global element whose basis is built from powers of x less the cell's first vertex.

    scikit-fem takes powers of x itself, and so loses a factor (|x| / h)^degree in accuracy.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        # The class is made at run time, so pickle cannot find it by name. The caches hold lambdas.
        state = {key: value for key, value in vars(self).items() if key not in ("V", "_pbasis")}
        plain = type(self).__bases__[1]
        return _blank_centred, (plain,), state

    def gdof(self, F: Any, w: dict[str, Array], i: int) -> Any:
        # `w` holds the vertices under "v", and the middles of the edges under "e".
        moved = {key: w[key] - w["v"][0] for key in ("v", "e") if key in w}
        return super().gdof(F, w | moved, i)

    def gbasis(self, mapping: Any, X: Array, i: int, tind: Array | None = None) -> Any:
        mesh = mapping.mesh

        def from_vertex(X: Array, tind: Array) -> Any:
            return mapping.F(X, tind=tind) - mesh.p[:, mesh.t[0, tind], None]

        return super().gbasis(SimpleNamespace(mesh=mesh, F=from_vertex), X, i, tind)


@cache
def _centred_class(plain: type) -> type:
    return type(plain.__name__, (_Centred, plain), {"__module__": __name__})


def _blank_centred(plain: type) -> Any:
    return object.__new__(_centred_class(plain))
