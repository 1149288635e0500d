"""Arithmetic, integrals, gradients and true extremes of functions, and the flux density."""

import numpy as np
import pytest
import skfem
import sympy as sp
from sample_meshes import CELLS_AND_DEGREES, CURVED, bend, bent_mesh, polynomial, unit_mesh

import femnbvp as fn

x, y, t = sp.symbols("x y t")
CENTRE = np.array([0.41, 0.27, 0.63])
SQUARE = fn.FunctionSpace(fn.UnitSquareMesh(3, 3), "P", 2)


def bowl(x):
    return 300 - ((x.T - CENTRE[: len(x)]) ** 2).sum(axis=-1).T


def at_right(x):
    return np.isclose(x[0], 1)


@pytest.mark.parametrize(("cell", "degree"), [c for c in CELLS_AND_DEGREES if c[1] > 1])
def test_a_paraboloid_on_irregular_cells(cell, degree):
    w = fn.interpolate(bowl, fn.FunctionSpace(unit_mesh(cell, 2), "P", degree))
    centre = CENTRE[: w.space.mesh.dim()]
    assert w.values.max() < 300 - 1e-5
    assert w.max() == pytest.approx(300, abs=1e-11)
    assert w.max(at_right) == pytest.approx(300 - 0.59**2, abs=1e-11)
    assert w.min() == pytest.approx(300 - (np.maximum(centre, 1 - centre) ** 2).sum(), abs=1e-11)
    moments = 1 / 3 - centre + centre**2
    assert w.integral() == pytest.approx(300 - moments.sum(), abs=1e-11)
    assert w.average(at_right) == pytest.approx(300 - 0.59**2 - moments[1:].sum(), abs=1e-11)
    assert w.grad(*0.5 * centre) == pytest.approx(centre, abs=1e-9)


@pytest.mark.parametrize(("cell", "degree"), CELLS_AND_DEGREES)
def test_no_sample_of_a_rough_function_exceeds_its_extremes(cell, degree):
    V, random = fn.FunctionSpace(unit_mesh(cell, 1), "P", degree), np.random.default_rng(degree)
    w = fn.Function(V, random.normal(size=V.basis.N))
    dim = V.mesh.dim()
    samples = w(*np.meshgrid(*[np.linspace(0, 1, round(1500 ** (1 / dim)))] * dim))
    gaps = np.array([w.max() - samples.max(), samples.min() - w.min()]) / np.ptp(samples)
    assert gaps.min() > -1e-14 and gaps.max() < 0.02


@pytest.mark.parametrize("cell", CURVED)
def test_curved_cells(cell):
    w = fn.interpolate(lambda x: x[1], fn.FunctionSpace(bent_mesh(cell, 1), "P", 2))
    assert w.max() == pytest.approx(bend([0.5, 1])[1])
    assert w.integral() == pytest.approx(0.5 + 0.8 / 6)


def test_a_body_of_revolution_and_a_vector():
    w = fn.interpolate(x, fn.FunctionSpace(SQUARE.mesh, "P", 1, axisymmetric=True))
    assert [w.integral(), w.average(), w.integral("right")] == pytest.approx(
        [2 * np.pi / 3, 2 / 3, 2 * np.pi]
    )
    V = fn.FunctionSpace(SQUARE.mesh, skfem.ElementVector(skfem.ElementTriP2()))
    v = fn.interpolate([x * (1 - x), x * y], V) + 1
    assert v.max() == pytest.approx([1.25, 2])
    assert v.average() == pytest.approx([7 / 6, 1.25])
    assert v.grad(0.2, 0.7) == pytest.approx(np.array([[0.6, 0], [0.7, 0.2]]))


def test_arithmetic_holds_where_dofs_are_not_values():
    V = fn.FunctionSpace(fn.UnitIntervalMesh(3), skfem.ElementLineHermite())
    w = fn.interpolate(x**3, V)
    assert (np.float64(2) * (1 - w) / 4 + w - 273.15)(0.4) == pytest.approx(0.532 - 273.15)
    z = fn.interpolate(lambda x: (3 - 4j) * polynomial(x, 1), SQUARE)
    assert [part(0.5, 0) for part in (abs(z), z.real, z.imag)] == pytest.approx([5, 3, -4])


@pytest.mark.parametrize("cell", ["tri", "quad"])
def test_the_flux_density_of_an_anisotropic_body(cell):
    V = fn.FunctionSpace(unit_mesh(cell), "P", 2)
    body = fn.DiffusionEquation(V, diffusion=[[2 + y, 0.5], [0.5, 1]])
    q = fn.solve(body, fn.InitialValue(3 * x - 2 * y), 1e-3).flux_density(0)
    assert q(0.3, 0.6) == pytest.approx([-(2.6 * 3 - 1), -(1.5 - 2)])


def test_the_flux_density_is_the_same_in_every_layer_and_follows_t_and_u():
    mesh = fn.UnitIntervalMesh(4).with_subdomains(
        {"wool": lambda x: x[0] < 0.5, "brick": lambda x: x[0] > 0.5}
    )
    V = fn.FunctionSpace(mesh, "P", 2)
    bcs = [fn.DirichletBC(V, x)]
    wall = fn.solve(fn.DiffusionEquation(V, diffusion={"wool": 0.1, "brick": 1}, bcs=bcs))
    assert wall.flux_density().values == pytest.approx(-1 / 5.5)
    # u = x stands still, as the source takes up what the diffusion leaves.
    rod = fn.DiffusionEquation(V, diffusion=lambda t, u: 1 + t * u, source=-t, bcs=bcs)
    u = fn.solve(rod, fn.InitialValue(x), 1)
    assert u.flux_density(0.5)(0.3) == pytest.approx(-1.15, abs=1e-5)


W = fn.interpolate(x, SQUARE)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: W + fn.interpolate(1, fn.FunctionSpace(SQUARE.mesh, "P", 1)), "same space"),
        (lambda: W * W, "interpolate"),
        (lambda: W + np.nan, "NaN"),
        (lambda: (1j * W).max(), r"complex.*abs\(w\)"),
        (lambda: W.grad(2, 0), "outside"),
        (lambda: W.integral(lambda x: x[0] > 2), "select|no facet"),
        (
            lambda: fn.solve(fn.MatrixEquation([[-1]]), fn.InitialValue([1]), 1).flux_density(0),
            "needs a DiffusionEquation",
        ),
    ],
)
def test_mistakes(mistake, words):
    with pytest.raises(fn.InputError, match=words):
        mistake()
