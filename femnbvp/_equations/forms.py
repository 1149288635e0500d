"""Users' scikit-fem forms: checked, and integrated against every basis function."""

import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import skfem
from skfem.element import DiscreteField

from .._base.checks import Array
from .._base.errors import InputError, warn
from .._coefficients.callables import signature_of
from .._coefficients.fields import numeric
from .._fem.assembly import assemble_vector
from .._fem.basis import ShapeFunctions

NONLINEAR = 1e-9  # tuned: the relative gap from linearity that rounding cannot explain


class ReadsTimeError(InputError):
    """A form reads w.t where no time is given."""


class _Parameters(dict[str, Any]):
    """The `w` of a form."""

    def __getattr__(self, key: str) -> Any:
        if key.startswith("__"):
            raise AttributeError(key)
        return self[key]

    def __missing__(self, key: str) -> Any:
        if key == "t":
            raise ReadsTimeError(
                "A form reads w.t, but only L may do so, and only if it is not paired with a value "
                "of t. For an operator that depends on time, give a as [(form, value of t), ...]."
            )
        raise InputError(
            f"A form reads w.{key}, but w has only x, h and, in L, t. Let the form take other "
            "values from its enclosing scope, and give terms on the boundary as bcs."
        )


class Form:
    """A bilinear or linear form, or the bare function of one, on all cells."""

    def __init__(self, form: Any, name: str, kind: Any, shapes: ShapeFunctions) -> None:
        self._name = name
        self.shapes = shapes
        self._integrand: Callable[..., Any] = form.form if isinstance(form, kind) else form
        fields = len(shapes.fields[0])
        count = fields * (2 if kind is skfem.BilinearForm else 1) + 1
        try:
            if isinstance(self._integrand, skfem.assembly.Form):
                raise TypeError
            signature_of(self._integrand).bind(*range(count))
        except (TypeError, ValueError):
            letters = "uv" if kind is skfem.BilinearForm else "v"
            names = [f"{c}{k + 1 if fields > 1 else ''}" for c in letters for k in range(fields)]
            raise InputError(
                f"{name} must be a scikit-fem {kind.__name__} of ({', '.join(names)}, w); "
                f"got {reprlib.repr(form)}."
            ) from None
        points = shapes.points
        size = np.broadcast_to(points.measure ** (1 / len(points.X)), points.shape)
        self._parameters = {"x": DiscreteField(points.x), "h": DiscreteField(size)}
        self._dx = points.dx

    def integrals(self, t: float | None, trial: Sequence[Any]) -> Array:
        """The integrals over each cell, of shape (n, local)."""
        w = _Parameters(self._parameters, **({} if t is None else {"t": t}))
        columns = []
        for test in self.shapes.fields:
            values = numeric(self._integrand(*trial, *test, w), self._name)
            if values.shape not in (self._dx.shape, (), (1, *self._dx.shape)):
                raise InputError(
                    f"{self._name} must return a number for each quadrature point, in the shape "
                    f"{self._dx.shape}; got {values.shape}. Sum over components, as `dot` does."
                )
            columns.append((values * self._dx).sum(axis=-1).ravel())
        integrals = np.stack(columns, axis=1)
        bad = ~np.isfinite(integrals).all(axis=1, keepdims=True)
        if bad.any():
            raise InputError(
                f"{self._name} is NaN or infinite near {self.shapes.points.describe(bad)}. "
                "Define its coefficients with finite values on the whole mesh."
            )
        return integrals

    def vector(self, t: float | None = None, *trial: Any) -> Array:
        parts = [(self.shapes.dofs, self.integrals(t, trial))]
        return assemble_vector(self.shapes.space.size, parts)

    def matrices(self) -> Array:
        matrices = np.stack([self.integrals(None, trial) for trial in self.shapes.fields], axis=2)
        self._check_linear(matrices)
        return matrices

    def warn_if_uncoupled(self) -> None:
        """Warn of a derivative of a field that has no dof in common with the neighbouring cells."""
        space = self.shapes.space
        if space.mesh.nelements == 1:
            return
        for number, element in enumerate(getattr(space.element, "elems", [space.element])):
            shared = element.nodal_dofs + element.facet_dofs + element.edge_dofs
            if not shared and self._differentiates(number):
                warn(
                    f"{self._name} takes a derivative of a discontinuous field, but forms are "
                    "integrated over the cells alone, so nothing couples a cell to its "
                    "neighbours. Use a continuous element, or assemble the terms on interior "
                    "facets yourself and pass the matrices to MatrixEquation."
                )

    def _differentiates(self, number: int) -> bool:
        """Whether the integrand depends on a derivative of that trial field: a NaN shows."""
        w = _Parameters(self._parameters)
        trial = list(self.shapes.fields[0])
        value, *derivatives = trial[number].astuple
        trial[number] = DiscreteField(value, *(d if d is None else np.nan * d for d in derivatives))
        return bool(np.isnan(self._integrand(*trial, *self.shapes.fields[0], w)).any())

    def _check_linear(self, matrices: Array) -> None:
        """Try a mixture of all basis functions as u."""
        factors = np.asarray(np.random.default_rng(0).uniform(-3, 2, matrices.shape[2]))
        mixture = [_mixed(factors, parts) for parts in zip(*self.shapes.fields, strict=True)]
        gap = np.abs(self.integrals(None, mixture) - matrices @ factors)
        if (gap > NONLINEAR * np.abs(matrices).max(axis=(1, 2))[:, None]).any():
            raise InputError(
                f"{self._name} must be linear in u, and is not. Move terms without u to L, with "
                "the other sign. For coefficients that depend on u, use a DiffusionEquation."
            )


def _mixed(factors: Array, fields: Sequence[Any]) -> Any:
    slots = zip(*(field.astuple for field in fields), strict=True)
    return DiscreteField(
        *(None if slot[0] is None else sum(map(np.multiply, factors, slot)) for slot in slots)
    )
