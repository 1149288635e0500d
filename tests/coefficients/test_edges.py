"""A place is the region that its predicate describes, wherever the nodes lie."""

import numpy as np
import pytest
import skfem
import sympy as sp

from femnbvp import (
    AccuracyWarning,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    NeumannBC,
    RadiationBC,
    RectangleMesh,
    RobinBC,
    Total,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    adapt,
    interpolate,
    solve,
)
from femnbvp._coefficients.regions import cell_region, facet_region
from femnbvp._fem.space import space_of

x, y = sp.symbols("x y")


def on_top(a, b):
    return lambda p: np.isclose(p[1], 1) & (p[0] > a) & (p[0] < b)


def square(degree=2, n=5, **options):
    return FunctionSpace(UnitSquareMesh(n, n), "P", degree, **options)


def cooled(V, *bcs, source=0, side="bottom"):
    return solve(DiffusionEquation(V, source=source, bcs=[*bcs, DirichletBC(V, 0, side)]))


@pytest.mark.parametrize(
    ("flux", "where", "power"),
    [
        (2, on_top(0.13, 0.71), 1.16),
        (2, on_top(0.43, 0.47), 0.08),
        (x, (y >= 1) & (x < 0.5), 0.125),
        (lambda p: 1.0 * (p[0] < 0.5), on_top(0, 0.5), 0.5),
        (Total(7), on_top(0.43, 0.47), 7),
        (1, [on_top(0.1, 0.5), on_top(0.45, 0.7)], 0.6),
        (1, [on_top(0.1, 0.5), "top"], 1),
        (1, lambda p: (p[1] == 1) & (abs(p[0] - 0.5) > 0.03), 0.94),
        (1, y > 0.7, 1.6),
        (1, y > 0.99, 1),
        (1, lambda p: np.isclose(p[1], 0.4) & (p[0] < 0.5), 0.5),
        (lambda u: 3 + 0 * u, on_top(0.13, 0.71), 1.74),
    ],
)
def test_the_power_of_a_patch(flux, where, power):
    V = square()
    assert cooled(V, NeumannBC(V, flux, where)).flux("bottom") == pytest.approx(-power, rel=1e-7)


def test_the_power_enters_where_the_patch_is():
    # With the right side at 0, the mean of u is ∫ flux (1 − x²) / 2, by Green's identity.
    V = square()
    u = cooled(V, NeumannBC(V, 1, on_top(0.13, 0.71)), side="right")
    assert u.average() == pytest.approx((0.58 - (0.71**3 - 0.13**3) / 3) / 2, rel=1e-8)


def test_a_flux_that_varies_in_time_on_a_ring():
    V = square(axisymmetric=True)
    heater = NeumannBC(V, lambda p, t: np.cos(3 * p[0] * t), on_top(0.13, 0.71))
    u = solve(DiffusionEquation(V, bcs=[heater]), InitialValue(0), T=2)
    heat = 2 * np.pi * (np.cos(6 * 0.13) - np.cos(6 * 0.71)) / 18
    assert u(2).integral() == pytest.approx(heat, rel=1e-3)


@pytest.mark.parametrize("axisymmetric", [False, True])
def test_a_patch_that_cools(axisymmetric):
    V = square(axisymmetric=axisymmetric)
    area = np.pi * (0.61**2 - 0.39**2) if axisymmetric else 0.22
    patch = on_top(0.39, 0.61)
    laws = {
        RobinBC(V, 1, 300, patch): 300 + 1 / area,
        RadiationBC(V, 1, 300, patch): (300**4 + 1 / area / 5.670374419e-8) ** 0.25,
    }
    for bc, level in laws.items():
        u = solve(DiffusionEquation(V, diffusion=1e4, source=Total(1), bcs=[bc]))
        assert u.average() == pytest.approx(level, abs=1e-3)


def test_a_disc_on_a_face():
    V = FunctionSpace(UnitCubeMesh(3, 3, 3), "P", 1)
    disc = (x >= 1) & ((y - 0.45) ** 2 + (sp.Symbol("z") - 0.5) ** 2 < 0.3**2)
    u = cooled(V, NeumannBC(V, 1, disc), side="left")
    assert u.flux("left") == pytest.approx(-0.09 * np.pi, rel=1e-3)


@pytest.mark.parametrize("ends", [(0.13, 0.71), (0.43, 0.47)])
def test_a_total_heats_its_region(ends):
    V = FunctionSpace(UnitIntervalMesh(5), "P", 1)
    heater = Total(1, (x > ends[0]) & (x < ends[1]))
    u = solve(DiffusionEquation(V, source=heater, bcs=[DirichletBC(V, 0)]))
    assert u.flux("right") == pytest.approx(-np.mean(ends), rel=1e-8)


def test_integrals_and_averages():
    w = interpolate(x**2, square())
    assert w.integral(x + y < 0.9) == pytest.approx(0.9**4 / 12, rel=1e-7)
    assert w.average((x > 0.41) & (x < 0.43)) == pytest.approx((0.43**3 - 0.41**3) / 0.06)
    assert w.integral(on_top(0.1, 0.5)) == pytest.approx(0.124 / 3)
    assert w.integral(on_top(0.43, 0.47)) == pytest.approx((0.47**3 - 0.43**3) / 3)
    assert w.integral(x**2 + y**2 < 0.25) == pytest.approx(np.pi / 256, rel=1e-3)


def test_the_flux_through_a_part_of_a_side():
    V = square()
    patch = on_top(0.13, 0.71)
    assert cooled(V, NeumannBC(V, 2, patch)).flux(patch) == pytest.approx(1.16)
    assert cooled(V, DirichletBC(V, 2, "top")).flux(patch) == pytest.approx(1.16)
    with pytest.warns(AccuracyWarning, match="flux is uneven"):
        cooled(V, NeumannBC(V, 2, on_top(0, 0.8))).flux(on_top(0, 0.7))


def test_a_held_patch_says_what_it_lost_and_the_remedy_works():
    with pytest.warns(AccuracyWarning, match=r"measure 0\.4, and the place that it describes 0\.5"):
        DirichletBC(square(), 0, on_top(0, 0.5))
    with pytest.raises(InputError, match="only parts of some"):
        DirichletBC(square(), 0, on_top(0.45, 0.5))
    DirichletBC(square(n=20), 0, on_top(0.45, 0.5))


def test_adapt_follows_a_patch():
    def run(mesh):
        V = FunctionSpace(mesh, "P", 2)
        return cooled(V, NeumannBC(V, 1, on_top(0.26, 0.77)))

    assert adapt(run, UnitSquareMesh(2, 2), tol=1e-2).average() == pytest.approx(0.255, rel=1e-7)


def test_edges_on_nodes_split_nothing():
    third = space_of(FunctionSpace(RectangleMesh((0, 0), (1, 1 / 3), 10, 3), "P", 1))
    sides = [y >= 1 / 3, y > 0, lambda p: p[1] == 1 / 3, lambda p: np.isclose(p[0], 0.3)]
    for where in [*sides, (y <= 0) & (x > 0.3) & (x < 0.7), x > 0.999]:
        assert not len(facet_region(third, where, interior="fallback").split)
    assert not len(cell_region(third, x < 0.3).split)
    disc = space_of(FunctionSpace(skfem.MeshTri.init_circle(2), "P", 1))
    for where in x**2 + y**2 > 0.99, lambda p: np.isclose(np.hypot(*p), 1):
        assert not len(facet_region(disc, where).split)
    wedge = space_of(FunctionSpace(skfem.MeshTri.init_refdom().refined(2), "P", 1))
    for where in x + y >= 1, (x + y < 1) & (y <= 0), lambda p: p[0] + p[1] == 1:
        assert not len(facet_region(wedge, where).split)


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshTri2])
def test_an_arc_is_followed_in_a_band_and_warned_of_on_a_line(kind):
    w = interpolate(1, FunctionSpace(kind.init_circle(2), "P", 2))

    def arc(height):
        return lambda p: np.isclose(np.hypot(*p), 1) & (p[1] >= height)

    assert w.integral(arc(-1e-9)) == pytest.approx(np.pi, rel=0.01)
    with pytest.warns(AccuracyWarning, match="loses parts of up to 2"):
        w.integral(arc(0.2))
    band = (x**2 + y**2 > 0.9) & (y >= 0.2)
    assert w.integral({"boundary": band}) == pytest.approx(2 * np.arccos(0.2), rel=0.01)
