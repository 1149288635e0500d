"""Contacts between faces with unlike meshes and on cuts, against exact solutions."""

import numpy as np
import pytest
import skfem
import sympy as sp
from scipy.optimize import brentq

import femnbvp as fn
from femnbvp import (
    AccuracyWarning,
    ContactBC,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InputError,
    NeumannBC,
    RobinBC,
    errornorm,
    solve,
)
from femnbvp._mesh.group_methods import with_group_methods

x, y, z, t, u = sp.symbols("x y z t u")
SIGMA = 5.670374419e-8
KINDS = {
    "tri": skfem.MeshTri,
    "quad": skfem.MeshQuad,
    "tet": skfem.MeshTet,
    "hex": skfem.MeshHex,
}


def at(place, axis=0):
    return lambda p: np.isclose(p[axis], place)


def block(cell, name, start, count, span=(0, 1)):
    """A block from x = start to start + 1, whose face toward x = 1 is named too."""
    if cell == "line":
        mesh = fn.IntervalMesh(count, start, start + 1)
    else:
        across = [np.linspace(*span, count + 1)] * (KINDS[cell]().dim() - 1)
        mesh = KINDS[cell].init_tensor(np.linspace(start, start + 1, count + 1), *across)
    mesh = with_group_methods(mesh).with_subdomains({name: lambda p: p[0] == p[0]})
    return mesh.with_boundaries({f"{name}_face": lambda p: np.abs(p[0] - 1) < 0.1})


def blocks(cell, degree=1, counts=(2, 3), **options):
    mesh = block(cell, "a", 0, counts[0]) + block(cell, "b", 1, counts[1])
    shared = cell == "line" or counts[0] == counts[1]
    return FunctionSpace(mesh, "P", degree, cut=("a", "b") if shared else None, **options)


def ends(V, hot, cold):
    return [DirichletBC(V, hot, at(0)), DirichletBC(V, cold, at(2))]


@pytest.mark.parametrize(
    ("cell", "degree", "counts"),
    [
        ("line", 2, (2, 3)),
        ("tri", 1, (2, 4)),
        ("tri", 2, (2, 2)),
        ("quad", 2, (3, 2)),
        ("tet", 1, (2, 2)),
        ("tet", 2, (2, 3)),
        ("hex", 1, (3, 2)),
    ],
)
@pytest.mark.parametrize("conductance", [4, np.inf])
def test_two_blocks_carry_the_exact_flux(cell, degree, counts, conductance):
    V = blocks(cell, degree, counts)
    bcs = [ContactBC(V, conductance, "a_face", "b_face"), *ends(V, 303, 293)]
    w = solve(DiffusionEquation(V, diffusion={"a": 200, "b": 0.5}, bcs=bcs))
    flow = 10 / (1 / 200 + 1 / conductance + 1 / 0.5)
    assert [w.flux(at(0)), w.flux("b_face"), -w.flux(at(2))] == pytest.approx([flow] * 3, rel=1e-9)
    exact = {"a": 303 - flow * x / 200, "b": 293 + flow * (2 - x) / 0.5}
    assert errornorm(exact, w) < 1e-9


@pytest.mark.parametrize("cell", KINDS)
def test_a_bond_passes_the_patch_test_on_distorted_cells(cell):
    mesh = block(cell, "a", 0, 2) + block(cell, "b", 1, 3)
    dim = mesh.dim()
    inner = (mesh.p > 0) & (mesh.p < 1)
    mesh.doflocs += 0.05 * inner * np.random.default_rng(0).uniform(-1, 1, inner.shape)
    V = FunctionSpace(mesh, "P", 1)
    exact = 1 + x + 2 * y - (dim - 2) * z
    tensor = (np.eye(3) + 0.3)[:dim, :dim].tolist()
    bcs = [DirichletBC(V, exact), ContactBC(V, np.inf)]
    assert errornorm(exact, solve(DiffusionEquation(V, diffusion=tensor, bcs=bcs))) < 1e-8


def ring(kind, name, radius, around, curved, turn=0.0):
    """A quarter of a ring or of a tube, from `radius` to `radius` + 1."""
    counts = [max(around // 2, 1), around, max(around // 2, 1)][: kind().dim()]
    mesh = kind.init_tensor(*(np.linspace(0, 1, n + 1) for n in counts))
    if curved:
        mesh = getattr(skfem, kind.__name__[:-1] + "2").from_mesh(mesh)
    mesh = with_group_methods(mesh).with_subdomains({name: lambda p: p[0] > -1})
    mesh = mesh.with_boundaries({f"{name}_in": at(0), f"{name}_out": at(1)})
    r = radius + mesh.doflocs[0]
    angle = np.pi / 2 * mesh.doflocs[1]
    mesh.doflocs[:2] = r * np.cos(angle), r * np.sin(angle)
    return mesh


@pytest.mark.parametrize("conductance", [3, np.inf])
@pytest.mark.parametrize(
    ("cell", "degree", "coarsest"), [("tri", 1, 4), ("tri", 2, 4), ("quad", 2, 4), ("tet", 2, 2)]
)
def test_two_rings_converge_at_full_order(cell, degree, coarsest, conductance):
    # Each ring has (c₀ r² + c₁ / r²) cos 2θ. At r = 2 the fluxes agree, and set the jump.
    r2 = x**2 + y**2
    inner = (x**2 - y**2) * (1 + 1 / r2**2)
    slope = 2 * 2 - 2 / 8
    value = 4 + 1 / 4 + slope / conductance
    c = np.linalg.solve([[4, 1 / 4], [5 * 4, -5 / 4]], [value, slope])
    exact = {"a": inner, "b": (x**2 - y**2) * (c[0] + c[1] / r2**2)}
    errors = []
    for n in coarsest, 2 * coarsest:
        parts = [("a", 1, n), ("b", 2, 3 * n // 2)]
        a, b = (ring(KINDS[cell], *part, curved=degree == 2) for part in parts)
        V = FunctionSpace(a + b, "P", degree)
        bcs = [DirichletBC(V, exact["a"], "a_in"), DirichletBC(V, exact["b"], "b_out")]
        bcs.append(ContactBC(V, conductance, "a_out", "b_in"))
        w = solve(DiffusionEquation(V, diffusion={"a": 1, "b": 5}, bcs=bcs))
        errors.append(errornorm(exact, w))
    assert np.log2(errors[0] / errors[1]) > degree + 0.75


@pytest.mark.parametrize("conductance", [3, np.inf])
def test_a_tube_in_a_tube(conductance):
    V = FunctionSpace(block("tri", "a", 0, 4) + block("tri", "b", 1, 7), "P", 3, axisymmetric=True)
    bcs = [ContactBC(V, conductance, "a", "b"), DirichletBC(V, 0, at(2))]
    w = solve(DiffusionEquation(V, source={"a": 2, "b": 0}, bcs=bcs))
    assert w.flux("b_face") == pytest.approx(2 * np.pi, rel=1e-10)
    assert w(0, 0.5) == pytest.approx(np.log(2) + 1 / conductance + 0.5, rel=1e-6)


@pytest.mark.parametrize("counts", [(2, 3), (2, 2)])
@pytest.mark.parametrize("zero", [None, -273.15])
def test_a_radiating_gap(counts, zero):
    V = blocks("tri", 1, counts)
    gap = ContactBC(V, 2, "a", "b", emissivity=(0.8, 0.5), absolute_zero=zero)
    shift = zero or 0
    w = solve(DiffusionEquation(V, diffusion=30, bcs=[gap, *ends(V, 900 + shift, 300 + shift)]))

    def excess(q):
        one, other = 900 - q / 30, 300 + q / 30
        return 2 * (one - other) + SIGMA * (one**4 - other**4) / (1 / 0.8 + 1 / 0.5 - 1) - q

    flow = brentq(excess, 0, 9000)
    assert [w.flux(at(0)), w.flux("b_face")] == pytest.approx([flow, flow], rel=1e-7)


def test_radiation_on_other_scales():
    V = FunctionSpace(fn.UnitIntervalMesh(2), "P", 1)
    for zero, ambient in (-273.15, -20.0), (0, 20.0):
        sky = fn.RadiationBC(V, 0.5, ambient, "right", absolute_zero=zero)
        w = solve(DiffusionEquation(V, bcs=[NeumannBC(V, 0.1, "left"), sky]))
        assert w(1) - zero == pytest.approx(((ambient - zero) ** 4 + 0.2 / SIGMA) ** 0.25, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [(2, 3), (2, 2)])
@pytest.mark.parametrize("conductance", [4, np.inf])
def test_a_partition(counts, conductance):
    V = blocks("tri", 2, counts)
    forward = ContactBC(V, conductance, "a", "b", partition=3)
    backward = ContactBC(V, 3 * conductance, "b", "a", partition=1 / 3)
    for contact in forward, backward:
        w = solve(DiffusionEquation(V, bcs=[contact, *ends(V, 10, 1)]))
        flow = (10 - 3 * 1) / (1 + 1 / conductance + 3)
        assert [w.flux(at(0)), w.flux("b_face")] == pytest.approx([flow, flow], rel=1e-9)
    closed = solve(DiffusionEquation(V, bcs=[forward]), fn.InitialValue({"a": 0, "b": 4}), T=40)
    assert [closed(40).average(part) for part in "ab"] == pytest.approx([3, 1], rel=1e-6)


@pytest.mark.parametrize("counts", [(2, 3), (2, 2)])
def test_a_conductance_of_the_mean_temperature(counts):
    V = blocks("quad", 1, counts)
    bcs = [ContactBC(V, lambda u: u**2, "a", "b"), *ends(V, 3, 0)]
    w = solve(DiffusionEquation(V, diffusion={"a": 1, "b": 2}, bcs=bcs))
    flow = brentq(lambda q: ((3 - q / 2) / 2) ** 2 * (3 - 1.5 * q) - q, 0, 2)
    assert w.flux("b_face") == pytest.approx(flow, rel=1e-7)


def test_a_conductance_of_time():
    V = blocks("tri")
    pair = DiffusionEquation(V, diffusion=1e7, bcs=[ContactBC(V, t, "a", "b")])
    w = solve(pair, fn.InitialValue({"a": 1, "b": -1}), T=1)
    assert w(1).average("a") == pytest.approx(np.exp(-1), rel=1e-4)
    assert w.flux("b_face", [1.0]) == pytest.approx([2 * np.exp(-1)], rel=1e-4)


@pytest.mark.parametrize(
    ("diffusion", "flow"),
    [
        (1 + u, 2.0),
        (lambda p: np.where(p[0] < 1, 1.0, 100.0), 2 / 1.01),
        (lambda p: 1 + p[0], 2 / np.log(3)),
    ],
)
def test_a_bond_follows_any_diffusion(diffusion, flow):
    V = blocks("tri", 3, (4, 5))
    w = solve(DiffusionEquation(V, diffusion=diffusion, bcs=[ContactBC(V, np.inf), *ends(V, 2, 0)]))
    assert w.flux("b_face") == pytest.approx(flow, rel=1e-5)


@pytest.mark.parametrize("condition", ["initial", "average", "periodic"])
def test_a_bond_under_conditions_in_time(condition, tmp_path):
    V = blocks("tri", 3, (4, 6))
    mode = sp.cos(sp.pi * x / 2) * sp.cos(sp.pi * y)
    rate = 0.1 * 1.25 * np.pi**2 + 1
    factor, source, given = sp.exp(-rate * t), 0, fn.InitialValue(mode)
    if condition == "average":
        given = fn.TimeAverage(mode * -np.expm1(-rate) / rate)
    if condition == "periodic":
        factor, given = sp.cos(2 * sp.pi * t), fn.TimePeriodic()
        source = (factor.diff(t) + rate * factor) * mode
    bcs = [ContactBC(V, np.inf)]
    body = DiffusionEquation(V, diffusion=0.1, reaction=-1, source=source, bcs=bcs)
    w = solve(body, given, T=1)
    assert errornorm(mode, w(0)) < 1e-3
    assert errornorm(mode * factor.subs(t, 0.5), w(0.5)) < 3e-4
    w.save(tmp_path / "u.npz")
    w.write(tmp_path / "u.pvd", times=2)
    again = fn.read_solution(tmp_path / "u.npz")
    assert again(0.5).values == pytest.approx(w(0.5).values, abs=1e-9)


@pytest.mark.parametrize("cell", KINDS)
@pytest.mark.parametrize("conductance", [4, np.inf])
def test_faces_that_overlap_in_part(cell, conductance):
    mesh = block(cell, "a", 0, 2, span=(0.1, 0.7)) + block(cell, "b", 1, 3)
    V = FunctionSpace(mesh, "P", 1)
    area = 0.6 ** (mesh.dim() - 1)
    bcs = [ContactBC(V, conductance, "b_face", "a_face"), RobinBC(V, 2, 0, "b_face")]
    w = solve(DiffusionEquation(V, diffusion=1e6, source={"a": 5, "b": 0}, bcs=bcs))
    assert w.flux("a_face") == pytest.approx(-5 * area, rel=1e-7)
    assert w.average("b") == pytest.approx(5 * area / (2 * (1 - area)), rel=1e-4)
    assert w.average("a") - w.average("b") == pytest.approx(5 / conductance, abs=1e-4)


def test_adapt_refines_both_parts():
    exact = sp.sin(sp.pi * x / 2) * sp.sin(sp.pi * y)

    def run(mesh):
        V = FunctionSpace(mesh, "P", 2)
        bcs = [DirichletBC(V, 0), ContactBC(V, np.inf, "a_face", "b_face")]
        return solve(DiffusionEquation(V, source=1.25 * sp.pi**2 * exact, bcs=bcs))

    assert errornorm(exact, fn.adapt(run, blocks("tri").mesh, tol=1e-3)) < 1e-3


def test_refined_polygons_stay_in_contact():
    a, b = (ring(skfem.MeshTri, *part, curved=False) for part in [("a", 1, 3), ("b", 2, 6)])
    V = FunctionSpace((a + b).refined(3), "P", 1)
    bcs = [ContactBC(V, 1, "a_out", "b_in"), DirichletBC(V, 1, "a_in"), DirichletBC(V, 0, "b_out")]
    w = solve(DiffusionEquation(V, diffusion=1e7, bcs=bcs))
    assert w.flux("b_in") == pytest.approx(12 * np.sin(np.pi / 12), rel=2e-2)


def test_an_equation_warns_of_faces_that_it_leaves_unjoined():
    V = blocks("tri")
    with pytest.warns(AccuracyWarning, match="touch.*ContactBC"):
        DiffusionEquation(V, bcs=[RobinBC(V, 1, 0)])
    DiffusionEquation(V, bcs=[NeumannBC(V, 0, ["a_face", "b_face"])])


def test_a_node_that_both_faces_share_is_named():
    a, b = (skfem.MeshTri(m.p, m.t) for m in (block("tri", "a", 0, 2), block("tri", "b", 1, 3)))
    with pytest.warns(AccuracyWarning, match="share the node"):
        ContactBC(FunctionSpace(a + b, "P", 1), 1)


def apart():
    return FunctionSpace(block("tri", "a", 0, 2) + block("tri", "b", 1.01, 3), "P", 1)


def fused():
    return FunctionSpace(blocks("tri", 1, (2, 2)).mesh, "P", 1)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda V: ContactBC(apart(), 1, "a_face", "b_face"), "lie apart"),
        (lambda V: ContactBC(V, 1, "a_face", at(1, axis=1)), "do not face each other"),
        (lambda V: ContactBC(V, 1, "a_face"), "name both faces"),
        (lambda V: ContactBC(fused(), 1, "a", "b"), r"cut=\('a', 'b'\)"),
        (lambda V: ContactBC(fused(), 1, "a_face", "b_face"), "cut='a_face'"),
        (lambda V: ContactBC(V, 1, "a", "b", partition=0), "partition must be positive"),
        (lambda V: ContactBC(V, 1, partition=2), "which side is which"),
        (lambda V: ContactBC(V, 1, emissivity=0.5), "must be a pair"),
        (lambda V: ContactBC(V, np.inf, emissivity=(1, 1)), "no gap"),
        (lambda V: ContactBC(V, 1, absolute_zero=273.15), "value of u at 0 K"),
        (lambda V: FunctionSpace(V.mesh, "P", 1, cut=("a", "b")), "need no cut"),
    ],
)
def test_bad_contacts_are_named(declare, message):
    with pytest.raises(InputError, match=message):
        declare(blocks("tri"))


@pytest.mark.parametrize("cell", ["line", "tri", "hex"])
def test_the_flux_through_inner_facets_without_a_cut(cell, tmp_path):
    V = FunctionSpace(blocks(cell, 1, (2, 2)).mesh, "P", 2)
    bcs = [DirichletBC(V, 0, at(0)), ContactBC(V, np.inf, "a_face", "b_face")]
    w = solve(DiffusionEquation(V, diffusion={"a": 2, "b": 7}, source={"a": 1, "b": 3}, bcs=bcs))
    assert [w.flux("a_face"), w.flux(at(1.5))] == pytest.approx([-3, -1.5], rel=1e-10)
    assert w.flux([at(0), "a_face"]) == pytest.approx(-7, rel=1e-10)
    w.save(tmp_path / "w.npz")
    assert fn.read_solution(tmp_path / "w.npz").flux("a_face") == pytest.approx(-3, rel=1e-10)


def test_inner_flux_leaves_a_closed_line_and_follows_a_diffusion_of_time():
    def rim(p):
        return np.isclose(np.maximum(abs(p[0] - 0.5), abs(p[1] - 0.5)), 0.25)

    V = FunctionSpace(fn.UnitSquareMesh(8, 8).with_boundaries({"rim": rim}, False), "P", 2)
    exact = -(x**2) - y**2
    body = DiffusionEquation(V, diffusion=1 + t, source=4 * (1 + t), bcs=[DirichletBC(V, exact)])
    through = solve(body, fn.InitialValue(exact), T=2).history.flux("rim")
    assert [through(1.0), through.mean(), through.max()] == pytest.approx([2, 2, 3], rel=1e-6)


def test_a_bond_in_a_form_of_two_fields():
    forms = pytest.importorskip("femnbvp.forms")
    V = blocks("tri")
    W = V * V
    (a, b), (p, q) = forms.TrialFunctions(W), forms.TestFunctions(W)
    F = 2 * forms.dot(forms.grad(a), forms.grad(p)) + forms.dot(forms.grad(b), forms.grad(q))
    bcs = [ContactBC(W.sub(0), np.inf), ContactBC(W.sub(1), 1)]
    bcs += [*ends(W.sub(0), 1, 0), *ends(W.sub(1), 1, 0)]
    assert solve(fn.WeakEquation(W, F * forms.dx, bcs=bcs)).flux("b_face") == pytest.approx(
        [1, 1 / 3]
    )
    nonlinear = F + forms.dot(forms.grad(b) * a**2, forms.grad(p))
    with pytest.raises(InputError, match="Give a finite conductance"):
        fn.WeakEquation(W, nonlinear * forms.dx, bcs=bcs)


def test_a_bond_passes_what_drifts():
    V = blocks("tri", 3, (3, 4))
    bcs = [ContactBC(V, np.inf), DirichletBC(V, 2, at(0)), NeumannBC(V, -1, at(2))]
    w = solve(DiffusionEquation(V, drift=(1, 0), bcs=bcs))
    assert errornorm(1 + sp.exp(x), w) < 1e-4
    assert w.flux("b_face") == pytest.approx(1, rel=1e-9)
