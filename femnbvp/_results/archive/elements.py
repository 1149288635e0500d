"""Finite elements as plain data: scikit-fem's by name, and a user's own by their polynomials."""

from __future__ import annotations

import itertools
import json
from typing import Any

import numpy as np
import skfem

from ..._base.checks import EPS, Array
from ..._base.errors import InputError
from ..._mesh.mapping import reference_table
from ..._mesh.quadrature import gauss_rule
from ..._mesh.reference import ElementLineP3, ElementLineP4
from .container import Damage

OURS: dict[str, Any] = {kind.__name__: kind for kind in (ElementLineP3, ElementLineP4)}
WITH_DEGREE = ("ElementLinePp", "ElementQuadP")
DOF_COUNTS = ("nodal_dofs", "edge_dofs", "facet_dofs", "interior_dofs")
MISFIT = 1e4 * EPS  # tuned: of a tabulated function: the rounding of its powers


def described(element: Any) -> dict[str, Any]:
    """What JSON can hold of an element."""
    kind = type(element)
    name = kind.__name__
    # A repaired element is a subclass under the same name.
    known = OURS.get(name) or getattr(skfem, name, None)
    if known is None or not (kind is known or kind.__module__.startswith("femnbvp.")):
        return _tabulated(element)
    if kind is skfem.ElementComposite:
        return {"name": name, "parts": [described(part) for part in element.elems]}
    if kind is skfem.ElementVector:
        return {"name": name, "part": described(element.elem), "count": int(element.dim)}
    if kind is skfem.ElementDG:
        return {"name": name, "part": described(element.elem)}
    return {"name": name, "degree": int(element.p)} if name in WITH_DEGREE else {"name": name}


def element_from(text: str, refdom: Any, local_dofs: int) -> Any:
    """The element that `described` gave. It has `local_dofs`, which bounds all its numbers."""

    def built(record: Any, room: int) -> Any:
        def bounded(key: str, most: int = room) -> int:
            if not (type(record[key]) is int and 1 <= record[key] <= most):
                raise Damage(f"the element claims a {key} of {record[key]!r}")
            return int(record[key])

        name = record["name"]
        if name == "ElementComposite":
            share = room - len(record["parts"]) + 1
            return skfem.ElementComposite(*(built(part, share) for part in record["parts"]))
        if name == "ElementVector":
            count = bounded("count")
            return skfem.ElementVector(built(record["part"], room // count), count)
        if name == "ElementDG":
            return skfem.ElementDG(built(record["part"], room))
        if name == "polynomials":
            return PolynomialElement(refdom, record, room)
        kind = OURS.get(name) or getattr(skfem, name)
        if not issubclass(kind, skfem.Element):
            raise Damage(f"{name!r} is no element")
        if name in WITH_DEGREE:
            return kind(bounded("degree", round(room ** (1 / refdom.dim()))))
        return kind()

    try:
        element = built(json.loads(text), local_dofs)
        if element.refdom is refdom and _local_dofs(element) == local_dofs:
            return element
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
        pass
    raise Damage(f"the element {text[:80]} is unknown, or does not fit the mesh and the dofs")


class PolynomialElement(skfem.ElementH1):  # type: ignore[misc]
    """An element whose functions are given in powers of the reference coordinates, less ½."""

    def __init__(self, refdom: Any, record: dict[str, Any], most_dofs: int) -> None:
        self.refdom, self.record = refdom, record
        for key, count in zip(DOF_COUNTS, record["dofs"], strict=True):
            setattr(self, key, int(count))
        self._powers = np.array(record["powers"], int).reshape(-1, refdom.dim())
        self._coefficients = np.array(record["coefficients"], float).reshape(-1, len(self._powers))
        self.maxdeg, self.dofnames = int(record["degree"]), list(record["dofnames"])
        self.doflocs = np.array(record["places"], float).reshape(-1, refdom.dim())
        counts = [*record["dofs"], *self._powers.ravel(), self.maxdeg // refdom.dim()]
        if not 0 <= min(counts) <= max(counts) <= most_dofs + 3 or len(
            self._coefficients
        ) != _local_dofs(self):
            raise ValueError

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        lowered = np.maximum(self._powers - np.eye(len(X), dtype=int)[:, None], 0)
        slopes = zip(lowered, self._powers.T * self._coefficients[i], strict=True)
        value = _monomials(X, self._powers) @ self._coefficients[i]
        return value, np.array([_monomials(X, powers) @ factors for powers, factors in slopes])


def _tabulated(element: Any) -> dict[str, Any]:
    if isinstance(element, PolynomialElement):
        return element.record
    if type(element).gbasis is skfem.ElementH1.gbasis:
        refdom, degree, count = element.refdom, int(element.maxdeg), _local_dofs(element)
        X = gauss_rule(refdom, degree + 2)[0]
        values = reference_table(element, X, count)[0].T
        products = np.array(list(itertools.product(range(degree + 1), repeat=len(X))))
        # The fewest powers that hold the functions: by total degree, or by that in each direction.
        for degrees in (products.sum(axis=1), products.max(axis=1)):
            for highest in range(degree + 1):
                table = _monomials(X, powers := products[degrees <= highest])
                coefficients = np.linalg.lstsq(table, values, rcond=None)[0]
                if np.abs(table @ coefficients - values).max() <= MISFIT * np.abs(values).max():
                    places = np.asarray(
                        getattr(element, "doflocs", np.full((count, len(X)), np.nan))
                    )
                    return {
                        "name": "polynomials",
                        "degree": degree,
                        "dofs": [int(getattr(element, key)) for key in DOF_COUNTS],
                        "dofnames": list(element.dofnames),
                        "places": np.where(np.isfinite(places), places, None).tolist(),  # type: ignore[call-overload]
                        "powers": powers.tolist(),
                        "coefficients": coefficients.T.tolist(),
                    }
    raise InputError(
        f"A file can hold scikit-fem's elements, and others that are polynomials on the reference "
        f"cell, but {type(element).__name__} is neither. Pickle the solution, or use u.write."
    )


def _monomials(X: Array, powers: Array) -> Array:
    """From points (dim, ...) and powers (n, dim) to (..., n)."""
    return np.asarray(((np.moveaxis(X, 0, -1)[..., None, :] - 0.5) ** powers).prod(axis=-1))


def _local_dofs(element: Any) -> int:
    refdom = element.refdom
    edges = refdom.nedges if refdom.dim() == 3 else 0
    places = refdom.nnodes, edges, refdom.nfacets, 1
    return sum(int(getattr(element, key)) * n for key, n in zip(DOF_COUNTS, places, strict=True))
