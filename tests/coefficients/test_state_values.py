"""Values that depend on u, records that know their form, and parts of the mesh."""

import numpy as np
import pytest
import sympy as sp
from discrete import sided_mesh

from femnbvp import FunctionSpace, InputError, TimeSeries, UnitSquareMesh
from femnbvp._coefficients.components import components, is_nested
from femnbvp._coefficients.parse import terms
from femnbvp._coefficients.regions import select_cells, select_facets
from femnbvp._coefficients.varying import combination
from femnbvp._fem.space import space_of
from femnbvp._mesh.quadrature import cell_batches
from femnbvp._time.piecewise import Interval, PiecewisePolynomial, on_interval

x, t, u = sp.symbols("x t u")
MESH = sided_mesh("tri")
POINTS = next(cell_batches(MESH, 2))
X = POINTS.x[0]
U = 3 + POINTS.x[1]


def field_of(value):
    return combination(terms(value, MESH, "k", state=True), Interval(1, 1e-12), "k")


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (u**2 * x * sp.cos(t) + sp.sin(u * t), U**2 * X * np.cos(0.3) + np.sin(0.3 * U)),
        (sp.tanh(sp.Max(x, 0.3)) * u, np.tanh(np.maximum(X, 0.3)) * U),
        (lambda u: u**2, U**2),
        (lambda u, t, x: u * t + x[0], 0.3 * U + X),
        (lambda t, *, u: u * t, 0.3 * U),
        ({"west": lambda u: u, "east": u}, U),
    ],
)
def test_values_of_the_solution(value, expected):
    field = field_of(value)
    assert field.state_dependent
    assert field.at(POINTS, 0.3, U) == pytest.approx(expected)
    with pytest.raises(InputError, match="cannot depend on the solution"):
        terms(value, MESH, "k")


def test_a_default_for_u_is_a_parameter():
    assert not field_of(lambda x, u=2: u * x[0]).state_dependent


def test_a_tensor_of_the_solution():
    def tensor(u, t):
        return [[u, 0], [t, 2 * u]]

    options = {"steady": False, "state": True}
    assert is_nested(tensor, MESH, "k", **options)
    parts = components(tensor, np.eye(2), MESH, "k", **options)
    for (part, _), expected in zip(parts, [U, 0, 0.3, 2 * U], strict=True):
        assert field_of(part).at(POINTS, 0.3, U) == pytest.approx(expected)


def test_the_jumps_of_records_and_callables_are_known():
    record = TimeSeries([0, 0.25, 1], [1, 5, 5], kind="step")
    field = field_of({"west": record, "east": lambda t: 5 + np.sin(20 * t) * (t < 0.125)})
    assert field.knots() == pytest.approx([0.125, 0.25])
    assert field.at(POINTS, 0.25) == pytest.approx(5)


def test_a_signal_is_cut_or_repeated():
    saw = PiecewisePolynomial(np.array([0.0, 2.0]), np.array([[[0.0], [2.0]]]))
    longer = on_interval(saw, Interval(5, 0), "g", repeats=True)
    assert longer(np.array([1, 2.5, 5]))[:, 0] == pytest.approx([1, 0.5, 1])
    with pytest.raises(InputError, match="ends at t = 2"):
        on_interval(saw, Interval(5, 0), "g")


def test_cells_and_interior_facets():
    space = space_of(FunctionSpace(UnitSquareMesh(4, 4), "P", 1))
    assert len(select_cells(space, [x < 0.25, lambda x: x[0] > 0.5])) == 24
    assert len(select_facets(space, lambda x: np.isclose(x[0], 0.5), interior="fallback")) == 4
    with pytest.raises(InputError, match="4 interior ones"):
        select_facets(space, lambda x: np.isclose(x[0], 0.5))
    with pytest.raises(InputError, match="selects no cell"):
        select_cells(space, x > 2)
