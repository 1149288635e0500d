"""The powers Aʲf, against plain SymPy, and the data that admit them."""

from itertools import islice

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import sided_mesh

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InputError,
    IntervalMesh,
    NeumannBC,
    RobinBC,
    UnitIntervalMesh,
    UnitSquareMesh,
    interpolate,
)

x, y, z, t = sp.symbols("x y z t")
SINE = sp.sin(sp.pi * x)


def moments(V, expression):
    function = sp.lambdify([(x, y, z)[: V.mesh.dim()]], expression, cse=True)
    return skfem.LinearForm(lambda v, w: function(np.asarray(w.x)) * v).assemble(V.basis)


def assert_eigenfunction(equation, f, eigenvalue, count=14, capacity=1, tolerance=1e-11):
    expected = moments(equation._model.space.public, capacity * f)
    powers = list(islice(equation._model.moments(f), count))
    assert len(powers) == count
    for j, power in enumerate(powers, 1):
        assert abs(power / eigenvalue**j - expected).max() <= tolerance * abs(expected).max()


def rod(cells=20, **options):
    V = FunctionSpace(UnitIntervalMesh(cells), "P", 2)
    return DiffusionEquation(V, **options, bcs=[DirichletBC(V, 0)])


def test_terms_cancel_before_they_are_evaluated():
    assert_eigenfunction(rod(reaction=4 * sp.pi**2 - 1), sp.sin(2 * sp.pi * x) / 7, -1)


def test_variable_diffusion():
    k = sp.pi / sp.log(2)
    f = sp.sin(k * sp.log(1 + x)) / sp.sqrt(1 + x)
    assert_eigenfunction(rod(diffusion=(1 + x) ** 2), f, -float(k**2) - 0.25)


def test_numbers_alone():
    V = FunctionSpace(UnitIntervalMesh(3), "P", 1)
    assert_eigenfunction(DiffusionEquation(V, capacity=2, reaction=-3), 5, -1.5, capacity=2)


def test_velocity_and_capacity():
    equation = rod(diffusion=2, capacity=2, velocity=6)
    assert_eigenfunction(equation, sp.exp(3 * x) * SINE, -9 - np.pi**2, capacity=2)


def test_insulated_sides_in_3d():
    V = FunctionSpace(sided_mesh("hex", 2), "P", 1)
    equation = DiffusionEquation(V, diffusion=np.diag([1, 2, 3]), bcs=DirichletBC(V, 0, "left"))
    f = sp.sin(sp.pi * x / 2) * sp.cos(sp.pi * y) * sp.cos(sp.pi * z)
    assert_eigenfunction(equation, f, -5.25 * np.pi**2, count=6, tolerance=1e-3)


def test_robin_condition():
    V = FunctionSpace(UnitIntervalMesh(9), "P", 2)
    equation = DiffusionEquation(V, bcs=[RobinBC(V, sp.tan(1), 0, "right")])
    assert_eigenfunction(equation, sp.cos(x), -1)


@pytest.mark.parametrize(("a", "length"), [(0, 1e-3), (0, 1e3), (1000, 1)])
def test_any_scale_and_place(a, length):
    V = FunctionSpace(IntervalMesh(9, a, a + length), "P", 2)
    equation = DiffusionEquation(V, bcs=[DirichletBC(V, 0, "left")])
    f = 1e-12 * sp.sin(sp.pi * (x - a) / (2 * length))
    assert_eigenfunction(equation, f, -((np.pi / 2 / length) ** 2))


def test_steady_source_and_boundary_values():
    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 2)
    steady = 1 + x**2 + y
    bcs = [
        DirichletBC(V, steady, ["left", "right"]),
        NeumannBC(V, -1, "bottom"),
        NeumannBC(V, lambda x: 1, "top"),
    ]
    powers = DiffusionEquation(V, source=-2, bcs=bcs)._model.moments(steady + SINE)
    for j, power in enumerate(islice(powers, 5), 1):
        assert power / (-(np.pi**2)) ** j == pytest.approx(moments(V, SINE), abs=1e-14)
    assert not any(
        p.any() for p in islice(DiffusionEquation(V, source=-2, bcs=bcs)._model.moments(steady), 3)
    )


@pytest.mark.slow
def test_a_general_operator_matches_sympy():
    V = FunctionSpace(sided_mesh("tri", 4), "P", 2)
    D, v = sp.Matrix([[2 + x, x * y], [0, 2 + sp.sin(y)]]), sp.Matrix([y, 1j])
    capacity, reaction = 1 + x**2, sp.exp(x)
    equation = DiffusionEquation(V, diffusion=D, capacity=capacity, velocity=v, reaction=reaction)
    g = (x * (1 - x) * y * (1 - y)) ** 4
    powers = equation._model.moments(g)
    for _ in range(2):
        gradient = sp.Matrix([g.diff(x), g.diff(y)])
        flux = D * gradient
        g = (flux[0].diff(x) + flux[1].diff(y) + reaction * g) / capacity - v.dot(gradient)
        form = sp.lambdify([(x, y)], capacity * g, cse=True)
        load = skfem.LinearForm(lambda v, w, form=form: form(np.asarray(w.x)) * v, dtype=complex)
        assert next(powers) == pytest.approx(load.assemble(V.basis), rel=1e-9, abs=1e-18)
    with pytest.raises(InputError, match=r"A\^2 f does not meet the Neumann or insulation"):
        next(powers)


@pytest.mark.parametrize(
    ("f", "admitted", "message"),
    [
        (1 + SINE, 0, "f does not meet the Dirichlet condition at x = "),
        (x * (1 - x), 1, "A f does not meet the Dirichlet"),
        (1e-30 * (x * (1 - x)) ** 3, 2, r"A\^2 f does not meet"),
        (SINE + 1e-8 * x * (1 - x), 1, "A f does not meet"),
        (abs(x - 0.5) - 0.5, 0, "kinks or jumps"),
        (sp.Piecewise((SINE, x < 0.5), (SINE**2, True)), 0, "kinks or jumps"),
        (x ** sp.Rational(5, 2) * SINE, 0, "not smooth near x = .*where x vanishes"),
        (sp.sqrt((x - 0.513) ** 2 + 1e-20) * SINE, 0, "not smooth near"),
    ],
)
def test_data_that_admit_few_powers(f, admitted, message):
    powers = rod()._model.moments(f)
    assert len(list(islice(powers, admitted))) == admitted
    with pytest.raises(InputError, match=message):
        next(powers)


def test_materials_and_interfaces_are_not_smooth():
    mesh = sided_mesh("line", 4, 0).with_boundaries({"mid": lambda x: x[0] == 0.5}, False)
    V, f = FunctionSpace(mesh, "P", 2), sp.cos(2 * sp.pi * x)
    with pytest.raises(InputError, match="diffusion differs between subdomains"):
        next(DiffusionEquation(V, diffusion={"west": 1, "east": 2})._model.moments(f))
    with pytest.raises(InputError, match="acts inside the domain"):
        next(DiffusionEquation(V, bcs=[RobinBC(V, 1, 0, "mid")])._model.moments(f))
    assert_eigenfunction(DiffusionEquation(V, diffusion={"west": 2, "east": 2}), f, -8 * np.pi**2)


def test_what_is_not_symbolic_has_no_powers():
    equation = rod()
    for f in np.sin, interpolate(SINE, equation._model.space.public), np.zeros(41):
        assert equation._model.moments(f) is None
    assert rod(diffusion=lambda x: 1)._model.moments(SINE) is None
    assert rod(source=t)._model.moments(SINE) is None


def test_growth_is_capped():
    V = FunctionSpace(UnitSquareMesh(2, 2), "P", 1)
    wavy = 9 + sp.sin(x * y) + sp.exp(x - y) + sp.cos(x + 2 * y) + sp.atan(x * y)
    equation = DiffusionEquation(V, diffusion=wavy, capacity=wavy + x, bcs=[DirichletBC(V, 0)])
    with pytest.raises(InputError, match="grows too large: the limits are 3,000 terms"):
        list(islice(equation._model.moments((x * (1 - x) * y * (1 - y)) ** 30), 14))


def test_powers_beyond_floating_point_are_refused():
    with pytest.raises(InputError, match="too large or too small"):
        list(islice(rod(diffusion=1e-30)._model.moments(SINE), 14))
