"""Equations given by forms: in UFL, or else those of scikit-fem, which are read here."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import skfem
from skfem.element import DiscreteField

from .._base.checks import Array
from .._base.errors import InputError
from .._coefficients.loads import SeparableTerm
from .._coefficients.parse import depends_on_time, time_value
from .._fem.assembly import assemble_matrix
from .._fem.basis import DERIVATIVES, ShapeFunctions
from .._fem.space import Space, space_of
from .._mesh.quadrature import Points
from .._spaces import FunctionSpace
from .._time.clock import running_clock
from .._time.piecewise import Interval
from .._time.separation import separate
from .._types import TimeValue
from .assembly import Assembly
from .base import Equation
from .forms import Form, ReadsTimeError
from .spatial import SpatialModel
from .terms.boundaries.base import BoundaryCondition
from .terms.given import MatrixProduct, VectorLoad
from .terms.term import Term

if TYPE_CHECKING:
    import ufl


class WeakEquation(Equation):
    """F(u; v) = 0 for all v, for a form F in UFL; or m(u_t, v) + a(u, v) = L(v) in scikit-fem's.

    A form of `femnbvp.forms` may be nonlinear, have several fields, and hold integrals over
    facets. Without a ``Dt`` it is for ``solve(equation)``. scikit-fem's forms are linear, and
    are integrated over the cells.

    Parameters
    ----------
    V : FunctionSpace
        Any element: vector, composite and Hermite elements too.
    a : ufl.Form, skfem.BilinearForm, or list of (skfem.BilinearForm, value of t)
        In UFL the whole equation, as ``F`` or ``a == L``. A bilinear form stands on the left, so
        diffusion is ``dot(grad(u), grad(v))``. The products of pairs add up.
    m : skfem.BilinearForm, optional
        By default the mass form. It may be singular or unsymmetric.
    L : skfem.LinearForm, or list of (skfem.LinearForm, value of t), optional
        One form may read the time from ``w.t``. The products of pairs add up, and are cheaper.
    bcs : sequence of boundary conditions, optional
        A `NeumannBC` adds ∫ flux · v to L, and a `RobinBC` adds ∫ h · (ambient − u) · v.

    Raises
    ------
    InputError
        If a form is of the wrong kind or not linear, or `m` is negative.

    Examples
    --------
    >>> from femnbvp.forms import Dt, TestFunction, TrialFunction, dot, dx, grad
    >>> V = FunctionSpace(UnitIntervalMesh(20), "P", 2)
    >>> u, v = TrialFunction(V), TestFunction(V)
    >>> F = (Dt(u) - u * (1 - u)) * v * dx + dot(grad(u), grad(v)) * dx
    >>> print(solve(WeakEquation(V, F), InitialValue(0.5), T=1)(1)(0.5).round(4))  # 1 / (1 + 1/e)
    0.7311

    >>> import skfem
    >>> a = skfem.BilinearForm(lambda u, v, w: u.grad[0] * v.grad[0] / np.pi**2)
    >>> rod = WeakEquation(V, a, bcs=[DirichletBC(V, 0)])
    >>> u = solve(rod, InitialValue(lambda x: np.sin(np.pi * x[0])), T=1)
    >>> print(u(1)(0.5).round(4))  # exp(−1)
    0.3679
    """

    def __init__(
        self,
        V: FunctionSpace,
        a: "ufl.Form | skfem.BilinearForm | Sequence[tuple[skfem.BilinearForm, TimeValue]]",
        *,
        m: skfem.BilinearForm | None = None,
        L: "skfem.LinearForm | Sequence[tuple[skfem.LinearForm, TimeValue]] | None" = None,
        bcs: Sequence[BoundaryCondition] = (),
    ) -> None:
        space = space_of(V, "WeakEquation")
        if not type(a).__module__.startswith("ufl."):
            self._model = WeakModel(space, a, m, L, bcs)
            return
        if m is not None or L is not None:
            raise InputError(
                "A form in UFL holds the whole equation, so m and L must be left out. Write "
                "WeakEquation(V, Dt(u) * v * dx + a == L)."
            )
        from .variational.model import FormModel  # That imports UFL and SymPy.

        self._model = FormModel(space, a, bcs)


class WeakModel(SpatialModel):
    kind = "WeakEquation"

    def __init__(self, space: Space, a: Any, m: Any, L: Any, bcs: Any) -> None:
        # The points are those of `V.basis`, so that a form may use arrays made from that.
        cells = np.arange(space.mesh.nelements)
        self._shapes = ShapeFunctions(space, Points(space.mesh, cells, *space.quadrature))
        operator = [
            (self._bilinear(form, name), time, name)
            for form, time, name in _form_terms(a, "a") or [(a, None, "a")]
        ]
        terms = [self._operator_term(*product) for product in operator]
        terms.append(FormTerm(None if m is None else self._bilinear(m, "m"), of_rate=True))
        terms += [self._load(*product) for product in _form_terms(L, "L")]
        super().__init__(space, terms, bcs)
        for form, _, _ in operator:
            form.warn_if_uncoupled()
        diagonal = self.fixed.mass.diagonal().real
        if diagonal.max() <= 0 and diagonal.min() < 0:
            raise InputError(
                "m must not be negative, as this one is for every basis function. It stands on "
                "the left, in m(u_t, v) + a(u, v) = L(v): check its sign."
            )

    def _bilinear(self, form: Any, name: str) -> Form:
        return Form(form, name, skfem.BilinearForm, self._shapes)

    def _operator_term(self, form: Form, time: Any, name: str) -> Term:
        if depends_on_time(time):
            return FormProduct(form, time, name)
        return FormTerm(form, 1.0 if time is None else time)

    def _load(self, given: Any, time: Any, name: str) -> Term:
        form = Form(given, name, skfem.LinearForm, self._shapes)
        try:
            return VectorLoad(form.vector(), time, name)
        except ReadsTimeError:
            if time is not None:
                raise
        return FormOfTime(form, name)

    def _batches(self, extra_order: int) -> list[ShapeFunctions]:
        return [self._shapes]

    def _highest_derivative(self) -> int:
        fields = self._shapes.fields[0]
        return max(sum(getattr(f, name) is not None for name in DERIVATIVES) for f in fields)


class FormTerm(Term):
    """A bilinear form times a number. None stands for the mass form."""

    dissipative = False

    def __init__(self, form: Form | None, factor: complex = 1.0, of_rate: bool = False) -> None:
        self._form = form
        self._factor = factor
        self.of_rate = of_rate
        self.definite = True if form is None else None

    @property
    def acts_in_cells(self) -> bool:
        return not self.of_rate

    def add_to(self, assembly: Assembly) -> None:
        """It is all among the fixed matrices."""

    def cell_matrices(self, shapes: ShapeFunctions) -> Array | None:
        if self._form is None:
            return shapes.element_matrices(np.ones((1, 1, 1, 1)), 0, 0)
        return self._factor * self._form.matrices()

    def cell_action(self, shapes: ShapeFunctions, derivatives: list[Array], nodal: Array) -> Array:
        assert self._form is not None
        return self._factor * self._form.integrals(None, _as_trial(shapes, derivatives, nodal))

    def samples(self) -> list[Array]:
        if self._form is None or self.of_rate:
            return []
        # The first few basis functions belong to different components.
        shapes = self._form.shapes
        trials = shapes.fields[: shapes.space.components]
        return [np.array([np.abs(self._form.vector(None, *trial)).sum() for trial in trials])]


class FormProduct(MatrixProduct):
    """A bilinear form times a value of t."""

    def __init__(self, form: Form, time: Any, name: str) -> None:
        matrix = assemble_matrix(form.shapes.space, [(form.shapes.dofs, form.matrices())])
        super().__init__(matrix, time, name)
        self._mean_term = partial(FormTerm, form)

    def frozen(self, interval: Interval, state: Array) -> Term:
        return self._mean_term(self.mean_factor(interval))

    def samples(self) -> list[Array]:
        return self._mean_term().samples()


class FormOfTime(Term):
    """A linear form that reads the time."""

    def __init__(self, form: Form, name: str) -> None:
        self._form = form
        self._name = name

    def add_to(self, assembly: Assembly) -> None:
        reading = running_clock().reading
        separated = separate(lambda t: self._form.vector(reading(t)), assembly.interval, self._name)
        assembly.add_load(SeparableTerm(*separated))

    def time_dependent_names(self) -> list[str]:
        return [self._name]


def _as_trial(shapes: ShapeFunctions, derivatives: list[Array], nodal: Array) -> list[Any]:
    """Data as the fields that a form takes for u, from their derivatives of each order."""
    fields = []
    first = 0
    for number, pattern in enumerate(shapes.fields[0]):
        count = pattern.size // np.prod(shapes.points.shape)
        # The order of the derivative in each slot of a scikit-fem field. Fields with a divergence
        # or a curl of their own keep those of the interpolant.
        orders = {0: 0, 1: 1, 4: 2, 5: 3} if pattern.div is None and pattern.curl is None else {}
        arrays = list(pattern.astuple)
        for slot, array in enumerate(arrays):
            if array is not None and slot in orders:
                arrays[slot] = derivatives[orders[slot]][first:][:count].reshape(array.shape)
            elif array is not None:
                pairs = zip(shapes.fields, nodal[shapes.dofs.T], strict=True)
                arrays[slot] = sum(basis[number].get(slot) * c[:, None] for basis, c in pairs)
        fields.append(DiscreteField(*arrays))
        first += count
    return fields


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
