"""interpolate and errornorm."""

import functools

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import moved, rate, sided_mesh
from sample_meshes import CELLS_AND_DEGREES, bent_mesh, polynomial, unit_mesh, unit_points

from femnbvp import Function, FunctionSpace, UnitIntervalMesh, errornorm, interpolate

x, y, z = sp.symbols("x y z")


@pytest.mark.parametrize(("cell", "degree"), CELLS_AND_DEGREES)
def test_polynomials_of_the_space_are_reproduced(cell, degree):
    V = FunctionSpace(unit_mesh(cell, 2), "P", degree)
    points = unit_points(V.mesh.dim(), 20)
    w = interpolate(lambda x: polynomial(x, degree), V)
    assert w(*points) == pytest.approx(polynomial(points, degree), abs=1e-12)
    assert errornorm(lambda x: polynomial(x, degree), w, "H1") < 1e-10


@pytest.mark.parametrize(
    ("cell", "element", "degree"),
    [
        ("line", skfem.ElementLineHermite(), 3),
        ("line", skfem.ElementLinePp(5), 5),
        ("tri", skfem.ElementTriMorley(), 2),
        ("tri", skfem.ElementTriArgyris(), 5),
        ("tri", skfem.ElementTriHermite(), 3),
        ("tri", skfem.ElementTriMini(), 1),
        ("tri", skfem.ElementTriCR(), 1),
        ("tri", skfem.ElementDG(skfem.ElementTriP2()), 2),
        ("tri", skfem.ElementTriP0(), 0),
        ("quad", skfem.ElementQuadBFS(), 3),
    ],
)
@pytest.mark.parametrize("symbolic", [True, False])
def test_other_elements(cell, element, degree, symbolic):
    V = FunctionSpace(unit_mesh(cell, 2, jitter=0 if cell == "quad" else 0.15), element)
    points = unit_points(V.mesh.dim(), 20)
    value = polynomial([x, y][: len(points)], degree) * (1 + 2j)
    w = interpolate(value if symbolic else lambda x: polynomial(x, degree) * (1 + 2j), V)
    assert w(*points) == pytest.approx(polynomial(points, degree) * (1 + 2j), abs=1e-7)


@pytest.mark.parametrize(
    "element",
    [
        skfem.ElementVector(skfem.ElementTriP1()),
        skfem.ElementTriP2() * skfem.ElementTriMini(),
        skfem.ElementTriRT0(),
    ],
)
def test_several_components(element):
    V = FunctionSpace(sided_mesh("tri"), element)
    callables = [lambda x: 1 + x[0], lambda x: x[1] - 2]
    stacked = lambda x: np.array([1 + x[0], x[1] - 2])  # noqa: E731
    for value in [1 + x, y - 2], callables, stacked, {"west": [1 + x, y - 2], "east": stacked}:
        w = interpolate(value, V)
        assert w(0.3, 0.4) == pytest.approx([1.3, -1.6])
        assert errornorm(value, w) < 1e-13
    assert errornorm([3, 4], Function(V, 0 * w.values)) == pytest.approx(5)


def test_norms_of_a_known_error():
    # On one cell the error is x(1 − x), and a rule of low order would misjudge its square.
    w = interpolate(x**2, FunctionSpace(UnitIntervalMesh(1), "P", 1))
    for exact in x**2, lambda x: x[0] ** 2, lambda x, t=2: x[0] ** t:
        assert errornorm(exact, w) == pytest.approx(np.sqrt(1 / 30))
        assert errornorm(exact, w, "H1") == pytest.approx(np.sqrt(1 / 30 + 1 / 3))
    bound = functools.partial(lambda x, t: x[0] ** t, t=2)
    assert errornorm(bound, w) == pytest.approx(np.sqrt(1 / 30))


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_norms_neither_overflow_nor_underflow(size):
    zero = interpolate(0, FunctionSpace(UnitIntervalMesh(3), "P", 1))
    assert errornorm(size, zero) == pytest.approx(size, rel=1e-14, abs=0)


def test_the_error_falls_at_full_order_on_curved_cells():
    f, sizes = sp.sin(x) * sp.exp(y), [2, 4, 8]
    functions = [interpolate(f, FunctionSpace(bent_mesh("tri", n), "P", 2)) for n in sizes]
    assert rate(sizes, [errornorm(f, w) for w in functions]) == pytest.approx(3, abs=0.15)
    assert rate(sizes, [errornorm(f, w, "H1") for w in functions]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("cell", ["line", "tri", "quad", "tet"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e4)])
def test_numerical_gradients_match_symbolic_ones(cell, scale, offset):
    V = FunctionSpace(moved(unit_mesh(cell, 3), scale, offset), "P", 1)
    variables = [x, y, z][: V.mesh.dim()]
    w = interpolate(0, V)
    symbolic = errornorm(sp.sin(sum((v - offset) / scale for v in variables)), w, "H1")
    sampled = errornorm(lambda x: np.sin(((x - offset) / scale).sum(axis=0)), w, "H1")
    assert sampled == pytest.approx(symbolic, rel=1e-10 if offset else 1e-12, abs=0)


def test_a_function_passes_between_spaces_of_one_mesh():
    mesh = unit_mesh("tri")
    cubic = interpolate(x**2 - y, FunctionSpace(mesh, "P", 3))
    quadratic = interpolate(cubic, FunctionSpace(mesh, "P", 2))
    assert errornorm(x**2 - y, quadratic) < 1e-13
    assert errornorm(cubic, quadratic, "H1") < 1e-10


def test_special_functions_and_pieces():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    pieces = sp.Piecewise((sp.sin(x) / x, x > 0), (1, True)) + sp.Max(x, 0.5)
    assert interpolate(pieces, V)([0, 1]) == pytest.approx([1.5, 1 + np.sin(1)])
    assert interpolate(sp.besselj(0, x) + sp.erf(x), V)(1) == pytest.approx(0.7651977 + 0.8427008)
