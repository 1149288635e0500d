"""Point and total sources, contacts, periodic sides and bodies of revolution."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import skfem
import sympy as sp
from discrete import moved, rate, sided_mesh
from scipy.special import j0, jn_zeros
from skfem.helpers import dot
from skfem.models import laplace, mass

from femnbvp import (
    BoxMesh,
    ContactBC,
    DiffusionEquation,
    DirichletBC,
    Expansion,
    FunctionSpace,
    InitialValue,
    InputError,
    IntervalMesh,
    NeumannBC,
    PeriodicBC,
    PointSource,
    RectangleMesh,
    RobinBC,
    TimeAverage,
    TimePeriodic,
    TimeSeries,
    Total,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    WeakEquation,
    errornorm,
    solve,
)

x, y, z, t = sp.symbols("x y z t")
CELLS = ["line", "tri", "quad", "tet", "hex"]
MIXED = skfem.ElementTriP1() * skfem.ElementTriP0()


def heat(w, radial=False):
    density = skfem.Functional(lambda p: p["u"] * (2 * np.pi * p.x[0] if radial else 1))
    return density.assemble(w.space.basis, u=w.values)


def at(coordinate, axis=0):
    return lambda p: np.isclose(p[axis], coordinate)


@pytest.mark.parametrize(
    ("cell", "radial"), [*((cell, False) for cell in CELLS), ("line", True), ("tri", True)]
)
def test_an_insulated_body_keeps_what_is_put_in(cell, radial):
    V = FunctionSpace(sided_mesh(cell, 2), "P", 2, axisymmetric=radial)
    pulse = TimeSeries([0, 0.3, 0.301, 2], [0, 1000, 0, 0], kind="step")
    source = [
        PointSource([0.31, 0.77, 0.2][: V.mesh.dim()], 2 * t),
        Total(pulse, "west"),
        {"east": Total(-0.25, shape=1 + x), "west": 0},
    ]
    face = NeumannBC(V, Total(lambda s: 3 * s**2, shape=2 + x), "right")
    body = DiffusionEquation(V, capacity=5, source=source, bcs=[face])
    u = solve(body, InitialValue(0), T=2)
    assert 5 * heat(u(2), radial) == pytest.approx(4 + 1 - 0.5 + 8, rel=1e-7)
    assert u.flux("right", times=[2])[0] == pytest.approx(12, rel=1e-7)


def test_a_total_narrower_than_a_cell():
    V = FunctionSpace(UnitSquareMesh(10, 10), "P", 1)
    spot = sp.exp(-((x - 0.432) ** 2 + (y - 0.571) ** 2) / 0.004**2)
    u = solve(DiffusionEquation(V, source=Total(7, shape=spot)), InitialValue(0), T=1)
    assert heat(u(1)) == pytest.approx(7, rel=1e-7)


def test_a_point_source_gives_the_green_function():
    V = FunctionSpace(UnitIntervalMesh(10), "P", 1)
    w = solve(DiffusionEquation(V, source=[PointSource(0.37, 2), 0], bcs=[DirichletBC(V, 0)]))
    assert w(np.array([0.2, 0.8])) == pytest.approx([2 * 0.2 * 0.63, 2 * 0.37 * 0.2])


@pytest.mark.parametrize("radial", [False, True])
@pytest.mark.parametrize("in_dict", [False, True])
def test_a_delta_is_a_point_source(radial, in_dict):
    V = FunctionSpace(sided_mesh("tri", 4), "P", 2, axisymmetric=radial)
    delta = 10 * t * x * sp.DiracDelta(2 * x - 0.6) * sp.DiracDelta(y - 0.7)
    u = solve(
        DiffusionEquation(V, source={"west": delta + 1, "east": 1} if in_dict else delta + 1),
        InitialValue(0),
        T=1,
    )
    point = 5 * 0.3 / 2
    exact = 2 * np.pi * 0.3 * point + np.pi if radial else point + 1
    assert heat(u(1), radial) == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize(
    ("element", "form", "warns"),
    [
        (skfem.ElementDG(skfem.ElementTriP1()), laplace, True),
        (skfem.ElementTriP0(), laplace, True),
        (skfem.ElementTriP1DG(), lambda u, v, w: u.grad[0] * v, True),
        (skfem.ElementTriP0(), mass, False),
        (skfem.ElementTriCR(), laplace, False),
        (MIXED, lambda u, s, v, r, w: dot(u.grad, v.grad) + (u - s) * (v - r), False),
        (MIXED, lambda u, s, v, r, w: dot(s.grad, r.grad) + (u - s) * (v - r), True),
    ],
)
def test_a_form_that_couples_no_cells(element, form, warns):
    V = FunctionSpace(UnitSquareMesh(2, 2), element)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        WeakEquation(V, form)
    assert ["nothing couples" in str(warning.message) for warning in caught] == [True] * warns


def slabs(cell):
    mesh = {
        "line": UnitIntervalMesh(4),
        "tri": UnitSquareMesh(4, 3),
        "tet": UnitCubeMesh(2, 2, 1),
        "quad": skfem.MeshQuad().refined(1),
        "hex": skfem.MeshHex().refined(1),
    }[cell]
    mesh = mesh.with_boundaries({"joint": at(0.5)}, boundaries_only=False)
    return mesh.with_subdomains({"a": lambda p: p[0] < 0.5, "b": lambda p: p[0] > 0.5})


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2])
def test_resistances_in_series_across_a_contact(cell, degree):
    V = FunctionSpace(slabs(cell), "P", degree, cut="joint")
    bcs = [DirichletBC(V, 303, at(0)), ContactBC(V, 4, "joint"), DirichletBC(V, 293, at(1))]
    w = solve(DiffusionEquation(V, diffusion={"a": 2, "b": 0.5}, bcs=bcs))
    flow = 10 / (0.5 / 2 + 1 / 4 + 0.5 / 0.5)
    assert [w.flux(at(0)), w.flux("joint"), w.flux(at(1))] == pytest.approx([flow, flow, -flow])
    rest = [0.3] * (V.mesh.dim() - 1)
    assert w(0.499999, *rest) - w(0.500001, *rest) == pytest.approx(flow / 4, rel=1e-4)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("place", "share"), [(0.5, 0.5), (0.5 - 1e-8, 1), (0.5 + 1e-8, 0)])
def test_the_sides_of_a_cut_share_a_point_on_it(cell, place, share):
    V = FunctionSpace(slabs(cell), "P", 2, cut="joint")
    source = PointSource([place, 0.4, 0.5][: V.mesh.dim()], 1)
    w = solve(DiffusionEquation(V, reaction=-1, source=source))
    assert [w.integral("a"), w.integral("b")] == pytest.approx([share, 1 - share], abs=1e-12)


def test_two_slabs_under_a_wave_match_transfer_matrices():
    omega, conductance, layers = 2 * np.pi / 600, 150, [(1.4, 2e6), (45, 3.6e6)]

    def layer(k, c):
        g = np.sqrt(1j * omega * c / k)
        sinh, cosh = np.sinh(g * 0.02), np.cosh(g * 0.02)
        return np.array([[cosh, sinh / (k * g)], [k * g * sinh, cosh]])

    chain = layer(*layers[0]) @ [[1, 1 / conductance], [0, 1]] @ layer(*layers[1])
    mesh = IntervalMesh(40, 0, 0.04).with_subdomains(
        {"a": lambda p: p[0] < 0.02, "b": lambda p: p[0] > 0.02}
    )
    V = FunctionSpace(mesh, "P", 3, cut=at(0.02))
    k, c = (dict(zip("ab", column, strict=True)) for column in zip(*layers, strict=True))
    bcs = [
        DirichletBC(V, 293.15 + sp.cos(omega * t), "left"),
        ContactBC(V, conductance),
        DirichletBC(V, 293.15, "right"),
    ]
    u = solve(DiffusionEquation(V, diffusion=k, capacity=c, bcs=bcs), TimePeriodic(), T=600)
    times = np.linspace(0, 600, 9)
    for side, amplitude in ("left", chain[1, 1] / chain[0, 1]), ("right", -1 / chain[0, 1]):
        exact = (amplitude * np.exp(1j * omega * times)).real
        assert u.flux(side, times) == pytest.approx(exact, abs=1e-5 * abs(amplitude))


def test_a_crack_stays_joined_at_its_tip():
    def crack(p):
        return np.isclose(p[0], 0.5) & (p[1] < 0.51)

    V = FunctionSpace(UnitSquareMesh(4, 4), "P", 2, cut=crack)
    assert V.basis.N == 81 + 4
    w = solve(DiffusionEquation(V, bcs=[DirichletBC(V, 1, "left"), DirichletBC(V, 0, "right")]))
    assert w(0.5 - 1e-9, 0.5) == pytest.approx(w(0.5 + 1e-9, 0.5), abs=1e-7)
    assert w(0.49, 0) > 0.8 > 0.2 > w(0.51, 0)
    assert 0.5 < w.flux("left") < 1


def test_heat_leaves_a_closed_contact_and_friction_is_shared():
    def outline(p):
        return np.isclose(np.maximum(abs(p[0] - 0.5), abs(p[1] - 0.5)), 0.25)

    mesh = UnitSquareMesh(8, 8).with_boundaries({"rim": outline}, boundaries_only=False)
    V = FunctionSpace(mesh, "P", 2, cut="rim")
    bcs = [ContactBC(V, 3), DirichletBC(V, 0)]
    assert solve(DiffusionEquation(V, source=PointSource((0.4, 0.5), 6), bcs=bcs)).flux(
        "rim"
    ) == pytest.approx(6)
    w = solve(DiffusionEquation(V, bcs=[*bcs, NeumannBC(V, 5, "rim")]))
    assert [w.flux("rim"), w.flux()] == pytest.approx([10, -10])


def test_an_average_that_jumps_at_a_contact():
    # cos(kx) on the left and its negative mirror image: k sin(k/2) = 2 h cos(k/2).
    k = 2.0
    V = FunctionSpace(slabs("tri").refined(2), "P", 2, cut=at(0.5))
    mode = {"a": sp.cos(k * x), "b": -sp.cos(k * (1 - x))}
    body = DiffusionEquation(V, bcs=[ContactBC(V, k * np.tan(k / 2) / 2)])
    u = solve(body, TimeAverage(mode), T=0.5)
    gain = 0.5 * k**2 / -np.expm1(-0.5 * k**2)
    assert errornorm({key: gain * f for key, f in mode.items()}, u(0)) < 1e-4


@pytest.mark.parametrize("degree", [1, 2])
def test_a_travelling_wave_on_a_doubly_periodic_square(degree):
    def wave(time):
        phase = 2 * sp.pi * (x + y - 1.5 * time)
        return sp.exp(-0.8 * sp.pi**2 * time) * sp.sin(phase)

    errors = []
    for n in 12, 24:
        V = FunctionSpace(UnitSquareMesh(n, n), "P", degree)
        bcs = [PeriodicBC(V, "left", "right"), PeriodicBC(V, "top", "bottom")]
        square = DiffusionEquation(V, diffusion=0.1, velocity=[1, 0.5], bcs=bcs)
        u = solve(square, InitialValue(wave(0)), T=0.2, tol=1e-6)
        errors.append(errornorm(wave(0.2), u(0.2)))
    assert rate([12, 24], errors) > degree + 0.85


@pytest.mark.parametrize("method", [None, Expansion(n=1)])
def test_a_periodic_ring_from_its_average_and_the_flux_through_its_sides(method):
    V = FunctionSpace(IntervalMesh(12, 1e3, 1e3 + 2 * np.pi), "P", 3)
    ring = DiffusionEquation(V, bcs=[PeriodicBC(V, "left", "right")])
    u = solve(ring, TimeAverage(sp.sin(x)), T=1)
    gain = 1 / -np.expm1(-1)
    assert errornorm(gain * sp.sin(x), u(0)) < 1e-3
    assert u.flux("left", [0])[0] == pytest.approx(-gain * np.cos(1e3), rel=1e-3)
    assert u.flux(None, [0])[0] == pytest.approx(0, abs=1e-7)
    if method:
        with pytest.raises(InputError, match="symbolically with a PeriodicBC"):
            solve(ring, TimeAverage(sp.sin(x)), T=1, method=method)
        again = solve(ring, TimeAverage(u.mean()), T=1, method=method, tol=1e-4)
        assert errornorm(solve(ring, TimeAverage(u.mean()), T=1)(0), again(0)) < 1e-3


@pytest.mark.parametrize(("dim", "parts"), [(2, 3), (2, 2), (3, 4), (3, 2)])
def test_a_sector_repeats_by_rotation(dim, parts):
    corner = (1, 0, 0), (2, 2 * np.pi / parts, 0.5)
    block = BoxMesh(*corner, 3, 10, 1) if dim == 3 else RectangleMesh((1, 0), corner[1][:2], 4, 24)
    r, angle, *height = block.doflocs
    mesh = replace(block, doflocs=np.array([r * np.cos(angle), r * np.sin(angle), *height]))
    V = FunctionSpace(mesh, "P", 2)
    exact = sp.im(
        sp.expand((sp.Symbol("x", real=True) + sp.I * sp.Symbol("y", real=True)) ** parts)
        * (1 + sp.I)
    )
    sides = ("front", "back") if dim == 3 else ("bottom", "top")
    bcs = [PeriodicBC(V, *sides), DirichletBC(V, exact, ["left", "right"])]
    w = solve(DiffusionEquation(V, bcs=bcs))
    assert errornorm(exact, w) < 2e-3 * 2**parts


def test_a_dirichlet_value_reaches_its_periodic_image():
    V = FunctionSpace(UnitIntervalMesh(4), "P", 2)
    bcs = [PeriodicBC(V, "left", "right"), DirichletBC(V, 5, "left")]
    w = solve(DiffusionEquation(V, source=2, bcs=bcs))
    assert errornorm(5 + x * (1 - x), w) < 1e-12


@pytest.mark.parametrize("cell", ["line", "tri", "quad"])
def test_a_heated_cylinder(cell):
    radius, k, h, power = 0.02, 15, 800, 40
    V = FunctionSpace(moved(sided_mesh(cell, 3), radius), "P", 2, axisymmetric=True)
    rod = DiffusionEquation(V, diffusion=k, source=Total(power), bcs=[RobinBC(V, h, 293, "right")])
    w = solve(rod)
    density = power / (np.pi * radius**2 * (1 if cell == "line" else radius))
    rise = density * (radius**2 / (4 * k) + radius / (2 * h))
    assert w(*[0.0] * V.mesh.dim()) - 293 == pytest.approx(rise, rel=1e-9)
    assert w.flux("right") == pytest.approx(-power, rel=1e-9)


def test_the_whole_boundary_of_a_cylinder_leaves_out_its_axis():
    root = jn_zeros(0, 1)[0]
    V = FunctionSpace(UnitSquareMesh(8, 8), "P", 3, axisymmetric=True)

    def mode(p):
        return j0(root * p[0]) * np.sin(np.pi * p[1])

    u = solve(DiffusionEquation(V, bcs=[DirichletBC(V, 0)]), TimeAverage(mode), T=0.1)
    decay = 0.1 * (root**2 + np.pi**2)
    assert errornorm(lambda p: decay / -np.expm1(-decay) * mode(p), u(0)) < 2e-4


def test_equations_with_these_terms_pickle():
    V = FunctionSpace(slabs("tri"), "P", 1, cut="joint")
    bcs = [ContactBC(V, 1), PeriodicBC(V, "top", "bottom"), DirichletBC(V, 0, "left")]
    body = pickle.loads(pickle.dumps(DiffusionEquation(V, source=Total(3, "b"), bcs=bcs)))
    assert solve(body).flux("left") == pytest.approx(-3)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda V: DiffusionEquation(V, source=PointSource((2, 0), 1)), "outside the mesh"),
        (lambda V: DiffusionEquation(V, source=PointSource(0.5, 1)), "as many coordinates"),
        (lambda V: PointSource((0, 0), x), "unknown symbol x"),
        (lambda V: DiffusionEquation(V, source=Total(1, shape=0)), "nothing to spread"),
        (lambda V: DiffusionEquation(V, source=Total(1, shape=x - 0.5)), "nothing to spread"),
        (lambda V: DiffusionEquation(V, source=Total(1, "top")), "is a boundary"),
        (lambda V: NeumannBC(V, Total(1, "a"), "top"), "takes its place from the NeumannBC"),
        (lambda V: RobinBC(V, 1, Total(1)), "Total.* or the flux of a NeumannBC"),
        (lambda V: DiffusionEquation(V, diffusion=PointSource((0, 0), 1)), "a term of the source"),
        (lambda V: ContactBC(V, 1, "joint"), "cut='joint'"),
        (lambda V: ContactBC(FunctionSpace(V.mesh, "P", 1, cut="joint"), -1), "not negative"),
        (lambda V: FunctionSpace(V.mesh, "P", 1, cut="left"), "cells on both sides"),
        (lambda V: PeriodicBC(V, "left", "top"), "do not match"),
        (lambda V: PeriodicBC(V, "left", "left"), "overlap"),
        (lambda V: FunctionSpace(moved(V.mesh, 1, -0.5), "P", 1, axisymmetric=True), "negative"),
        (lambda V: FunctionSpace(UnitCubeMesh(1, 1, 1), "P", 1, axisymmetric=True), "3D"),
        (
            lambda V: solve(
                DiffusionEquation(V, bcs=[PeriodicBC(V, "left", "right")]), TimeAverage(x), 1
            ),
            "contradicts the PeriodicBC",
        ),
    ],
)
def test_bad_input_is_named(declare, message):
    with pytest.raises(InputError, match=message):
        declare(FunctionSpace(slabs("tri"), "P", 1))
