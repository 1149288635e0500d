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
from ..._mesh.reference import ElementLineP3, ElementLineP4, ElementReal
from .container import Damage

OURS: dict[str, Any] = {kind.__name__: kind for kind in (ElementLineP3, ElementLineP4)}
WITH_DEGREE = ("ElementLinePp", "ElementQuadP")
DOF_COUNTS = ("nodal_dofs", "edge_dofs", "facet_dofs", "interior_dofs")


def described(element: Any) -> dict[str, Any]:
    """What JSON can hold of an element."""
    kind = type(element)
    name = kind.__name__
    if kind is ElementReal:
        return {"name": name}
    # This package repairs some of scikit-fem's elements, by subclasses under the same names.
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
    try:
        element = _built(json.loads(text), refdom, local_dofs)
        if element.refdom is refdom and _local_dofs(element) == local_dofs:
            return element
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError):
        pass
    raise Damage(f"the element {text[:80]} is unknown, or does not fit the mesh and the dofs")


def _built(record: Any, refdom: Any, most_dofs: int) -> Any:
    """The element of a record. Its numbers are bounded first, or damage could fill the memory."""

    def bounded(key: str, most: int) -> int:
        if not (type(record[key]) is int and 1 <= record[key] <= most):
            raise Damage(f"the element claims a {key} of {record[key]!r}")
        return int(record[key])

    name = record["name"]
    if name == "ElementComposite":
        share = most_dofs - len(record["parts"]) + 1
        return skfem.ElementComposite(*(_built(part, refdom, share) for part in record["parts"]))
    if name == "ElementVector":
        count = bounded("count", most_dofs)
        return skfem.ElementVector(_built(record["part"], refdom, most_dofs // count), count)
    if name == "ElementDG":
        return skfem.ElementDG(_built(record["part"], refdom, most_dofs))
    if name == "ElementReal":
        return ElementReal(refdom)
    if name == "polynomials":
        return PolynomialElement(refdom, record, most_dofs)
    kind = OURS.get(name) or getattr(skfem, name)
    if not issubclass(kind, skfem.Element):
        raise Damage(f"{name!r} is no element")
    if name in WITH_DEGREE:
        return kind(bounded("degree", round(most_dofs ** (1 / refdom.dim()))))
    return kind()


class PolynomialElement(skfem.ElementH1):  # type: ignore[misc]
    """An element whose functions are given in powers of the reference coordinates, less ½."""

    def __init__(self, refdom: Any, record: dict[str, Any], most_dofs: int) -> None:
        self.refdom = refdom
        self.record = record
        for key, count in zip(DOF_COUNTS, record["dofs"], strict=True):
            setattr(self, key, int(count))
        self._powers = np.array(record["powers"], int).reshape(-1, refdom.dim())
        self._coefficients = np.array(record["coefficients"], float).reshape(-1, len(self._powers))
        self.maxdeg = int(record["degree"])
        self.dofnames = list(record["dofnames"])
        self.doflocs = np.array(record["places"], float).reshape(-1, refdom.dim())
        counts = [*record["dofs"], *self._powers.ravel(), self.maxdeg // refdom.dim()]
        if not 0 <= min(counts) <= max(counts) <= most_dofs + 3:
            raise ValueError("a count or a power is out of range")
        if len(self._coefficients) != _local_dofs(self):
            raise ValueError("there is not one polynomial for each dof")

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        """The value and the gradient of function i, as scikit-fem asks for them."""
        coefficients = self._coefficients[i]
        gradient = []
        for unit, exponents in zip(np.eye(len(X), dtype=int), self._powers.T, strict=True):
            lowered = np.maximum(self._powers - unit, 0)
            gradient.append(_monomials(X, lowered) @ (exponents * coefficients))
        return _monomials(X, self._powers) @ coefficients, np.array(gradient)


def _tabulated(element: Any) -> dict[str, Any]:
    """The record of a user's own element, from which `PolynomialElement` rebuilds it."""
    if isinstance(element, PolynomialElement):
        return element.record
    mapped_plainly = type(element).gbasis is skfem.ElementH1.gbasis
    polynomials = _as_polynomials(element) if mapped_plainly else None
    if polynomials is None:
        raise InputError(
            "A file can hold scikit-fem's elements, and others that are polynomials on the "
            f"reference cell, but {type(element).__name__} is neither. Pickle the solution, or use "
            "u.write."
        )
    powers, coefficients = polynomials
    nowhere = np.full((len(coefficients), element.refdom.dim()), np.nan)
    places = np.asarray(getattr(element, "doflocs", nowhere)).tolist()
    return {
        "name": "polynomials",
        "degree": int(element.maxdeg),
        "dofs": [int(getattr(element, key)) for key in DOF_COUNTS],
        "dofnames": list(element.dofnames),
        "places": [[x if np.isfinite(x) else None for x in place] for place in places],
        "powers": powers.tolist(),
        "coefficients": coefficients.tolist(),
    }


def _as_polynomials(element: Any) -> tuple[Array, Array] | None:
    """The fewest powers that hold the element's functions to rounding, and their coefficients."""
    degree = int(element.maxdeg)
    X = gauss_rule(element.refdom, degree + 2)[0]
    values = reference_table(element, X, _local_dofs(element))[0].T
    products = np.array(list(itertools.product(range(degree + 1), repeat=len(X))))
    # The powers are limited first by their total degree, and then by the degree in each direction.
    for degrees in (products.sum(axis=1), products.max(axis=1)):
        for highest in range(degree + 1):
            powers = products[degrees <= highest]
            table = _monomials(X, powers)
            coefficients = np.linalg.lstsq(table, values, rcond=None)[0]
            if np.abs(table @ coefficients - values).max() <= 1e4 * EPS * np.abs(values).max():
                return powers, coefficients.T
    return None


def _monomials(X: Array, powers: Array) -> Array:
    """From points (dim, ...) and powers (n, dim) to (..., n)."""
    return ((np.moveaxis(X, 0, -1)[..., None, :] - 0.5) ** powers).prod(axis=-1)


def _local_dofs(element: Any) -> int:
    refdom = element.refdom
    edges = refdom.nedges if refdom.dim() == 3 else 0
    places = refdom.nnodes, edges, refdom.nfacets, 1
    return sum(int(getattr(element, key)) * n for key, n in zip(DOF_COUNTS, places, strict=True))
