"""Equations given by scikit-fem forms."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import skfem
from skfem.element import DiscreteField

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.loads import SeparableTerm
from .._coefficients.parse import time_signal, time_value
from .._fem.assembly import Assembler
from .._fem.basis import DERIVATIVES, ShapeFunctions
from .._fem.space import Space, space_of
from .._linalg.mass import is_definite
from .._mesh.quadrature import Points
from .._spaces import FunctionSpace
from .._time.piecewise import Interval
from .._time.separation import separate
from .._types import TimeValue
from .base import Equation
from .bcs import BoundaryCondition
from .defect import DifferentiatedData
from .forms import Form, ReadsTimeError
from .spatial import SpatialModel
from .terms.parts import Parts
from .terms.values import Varying, is_number


class WeakEquation(Equation):
    """m(u_t, v) + a(u, v) = L(v), for scikit-fem forms that are integrated over the cells.

    Parameters
    ----------
    V : FunctionSpace
        Any element: vector, composite and Hermite elements too.
    a : skfem.BilinearForm, or list of (skfem.BilinearForm, value of t)
        It stands on the left, so diffusion is ``dot(grad(u), grad(v))``. The products of pairs
        add up.
    m : skfem.BilinearForm, optional
        Symmetric and positive definite. By default the mass form.
    L : skfem.LinearForm, or list of (skfem.LinearForm, value of t), optional
        One form may read the time from ``w.t``. The products of pairs add up, and are cheaper.
    bcs : sequence of boundary conditions, optional
        A `NeumannBC` adds ∫ flux · v to L, and a `RobinBC` adds ∫ h · (ambient − u) · v.

    Raises
    ------
    InputError
        If a form is of the wrong kind or not linear, or `m` is not positive definite.

    Examples
    --------
    >>> import skfem
    >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
    >>> a = skfem.BilinearForm(lambda u, v, w: u.grad[0] * v.grad[0] / np.pi**2)
    >>> rod = WeakEquation(V, a, bcs=[DirichletBC(V, 0)])
    >>> u = solve(rod, InitialValue(lambda x: np.sin(np.pi * x[0])), T=1)
    >>> print(u(1)(0.5).round(4))  # exp(−1)
    0.3679
    """

    def __init__(
        self,
        V: FunctionSpace,
        a: "skfem.BilinearForm | Sequence[tuple[skfem.BilinearForm, TimeValue]]",
        *,
        m: skfem.BilinearForm | None = None,
        L: "skfem.LinearForm | Sequence[tuple[skfem.LinearForm, TimeValue]] | None" = None,
        bcs: Sequence[BoundaryCondition] = (),
    ) -> None:
        self._model = WeakModel(space_of(V, "WeakEquation"), a, m, L, bcs)


class WeakModel(SpatialModel):
    kind = "WeakEquation"

    def __init__(self, space: Space, a: Any, m: Any, L: Any, bcs: Any) -> None:
        self.space = space
        terms = _form_terms(a, "a") or [(a, None, "a")]
        self._a = [
            (self._form(form, name, skfem.BilinearForm), 1.0 if time is None else time, name)
            for form, time, name in terms
        ]
        self._m = None if m is None else self._form(m, "m", skfem.BilinearForm)
        self._loads = [self._load(*term) for term in _form_terms(L, "L")]
        super().__init__(space, bcs)
        for form, _, _ in self._a:
            form.warn_if_uncoupled()
        self._products = [
            (self._assembled(f), t, name) for f, t, name in self._a if not is_number(t)
        ]
        mass = None if m is None else self.constraints.restrict_matrix(self._mass)
        if mass is not None and mass.shape[0] and not is_definite(mass):
            raise InputError(
                "m must be symmetric and positive definite, with a time derivative of every "
                "component, as the mass form is. Eliminate constraints from the equation first."
            )

    @cached_property
    def _shapes(self) -> ShapeFunctions:
        """All cells at the points of `V.basis`, so that a form may use arrays made from that."""
        mesh = self.space.mesh
        return ShapeFunctions(
            self.space, Points(mesh, np.arange(mesh.nelements), *self.space.quadrature)
        )

    def _form(self, form: Any, name: str, kind: Any) -> Form:
        return Form(form, name, kind, self._shapes)

    def _load(self, form: Any, time: Any, name: str) -> tuple[Any, Any, str]:
        """A form's vector, or the form itself if it reads the time, with its factor and name."""
        form = self._form(form, name, skfem.LinearForm)
        try:
            return form.vector(), time, name
        except ReadsTimeError:
            if time is not None:
                raise
        return form, None, name

    def _cell_matrices(self) -> Iterator[tuple[Array, Array, Array]]:
        shapes = self._shapes
        mass = (
            self._m.matrices() if self._m else shapes.element_matrices(np.ones((1, 1, 1, 1)), 0, 0)
        )
        yield shapes.dofs, self._fixed_sum(Form.matrices, 0 * mass), mass

    def _fixed_sum(self, part: Callable[[Form], Array], zero: Array) -> Array:
        """Over the terms of a whose factor is constant."""
        parts = [time * part(form) for form, time, _ in self._a if is_number(time)]
        return reduce(np.add, parts) if parts else zero

    def _varying_values(self) -> list[Varying]:
        own = [Varying.of_time(time, name) for _, time, name in self._a if not is_number(time)]
        return [*own, *super()._varying_values()]

    def _add_varying(self, parts: Parts) -> None:
        for matrix, time, name in self._products:
            parts.add_product(matrix, time, name)
        super()._add_varying(parts)

    def _assembled(self, form: Form) -> Any:
        assembler = Assembler(self.space, 1)
        assembler.add_cells(self._shapes.dofs, [form.matrices()])
        return assembler.matrices()[0]

    def _freeze(self, interval: Interval, state: Array) -> None:
        self._a = [
            (form, (time_signal(time, interval, name).integral() / interval.T).item(), name)
            for form, time, name in self._a
        ]

    def time_dependent_names(self) -> list[str]:
        return super().time_dependent_names() + [
            name
            for load, time, name in self._loads
            if isinstance(load, Form) or not (time is None or is_number(time))
        ]

    def _sources(self, interval: Interval) -> list[SeparableTerm]:
        return [
            SeparableTerm(*separate(load.vector, interval, name))
            if isinstance(load, Form)
            else SeparableTerm(load[None], time_signal(1 if time is None else time, interval, name))
            for load, time, name in self._loads
        ]

    def _fingerprint(self) -> Array:
        # The first few basis functions belong to different components.
        trials = self._shapes.fields[: self.space.components]
        return np.array([np.abs(f.vector(None, *u)).sum() for f, _, _ in self._a for u in trials])

    def _action(self, data: DifferentiatedData) -> Array:
        shapes = self._shapes
        patterns = shapes.fields[0]
        highest = max(sum(getattr(p, name) is not None for name in DERIVATIVES) for p in patterns)
        derivatives, fields, first = data.derivatives(shapes, highest), [], 0
        for k, pattern in enumerate(patterns):
            count = pattern.size // np.prod(shapes.points.shape)
            arrays = list(pattern.astuple)
            # Fields with a divergence or a curl of their own keep the interpolant's.
            exact = {0: 0, 1: 1, 4: 2, 5: 3} if pattern.div is None and pattern.curl is None else {}
            for slot, array in enumerate(arrays):
                if array is not None and slot in exact:
                    arrays[slot] = derivatives[exact[slot]][first:][:count].reshape(array.shape)
                elif array is not None:
                    pairs = zip(shapes.fields, data.nodal[shapes.dofs.T], strict=True)
                    arrays[slot] = sum(field[k].get(slot) * c[:, None] for field, c in pairs)
            fields.append(DiscreteField(*arrays))
            first += count
        return self._fixed_sum(lambda form: form.vector(None, *fields), 0 * data.nodal)


def _form_terms(forms: Any, name: str) -> list[tuple[Any, Any, str]]:
    """Each term of a or L as its form, its value of t or None, and its name."""
    if not isinstance(forms, list | tuple):
        return [] if forms is None else [(forms, None, name)]
    pair = isinstance(forms, tuple) and len(forms) == 2
    if pair and not isinstance(forms[1], tuple | skfem.assembly.Form):
        forms = [forms]
    return [
        (term[0], time_value(term[1], f"{name}[{k}][1]"), f"{name}[{k}]")
        if isinstance(term, list | tuple) and len(term) == 2
        else (term, None, f"{name}[{k}]")
        for k, term in enumerate(forms)
    ]
