import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import exact_solutions as cases
import numpy as np
import pytest
import skfem
from sample_meshes import group_measures, unit_mesh
from scipy.special import erf
from skfem.helpers import dot, grad

from femnbvp import (
    AccuracyWarning,
    ContactBC,
    ConvergenceError,
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    InitialValue,
    InputError,
    MatrixEquation,
    PeriodicBC,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    WeakEquation,
    adapt,
    errornorm,
    solve,
)
from femnbvp._base.errors import warn


def dofs(u):
    return u.space.basis.N


def assert_met(case, u, tol):
    error = case.error(u)
    assert u.info.mesh_error <= tol and error <= 1.5 * tol
    assert error / 4 <= u.info.mesh_error <= 4 * error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "tol", "most_dofs"),
    [
        (cases.corner, 1e-5, 8000),
        (cases.corner_from_average, 1e-4, 3000),
        (cases.soil, 1e-4, 200),
        (cases.checkerboard, 1e-3, 2000),
        (lambda: cases.edge(T=None), 1e-3, 20000),
        (cases.curved, 1e-3, 3000),
        (cases.outflow, 1e-4, 500),
        (cases.point_source, 1e-3, 6000),
        (cases.hot_corner, 1e-3, 3000),
        (cases.reaction_front, 1e-3, 300),
    ],
)
def test_the_tolerance_is_met_with_few_dofs_and_every_group(problem, tol, most_dofs):
    case = problem()
    u = adapt(case.run, case.mesh, tol)
    assert_met(case, u, tol)
    assert dofs(u) <= most_dofs
    assert group_measures(u.space.mesh) == pytest.approx(group_measures(case.mesh), rel=1e-6)


@pytest.mark.parametrize(("degree", "tol"), [(1, 1e-3), (2, 1e-4), (3, 1e-5)])
def test_every_degree_converges_at_a_singular_point(degree, tol):
    case = cases.slit(degree)
    assert_met(case, adapt(case.run, case.mesh, tol), tol)


@pytest.mark.slow
def test_a_near_miss_in_3d_is_followed_by_a_small_step():
    def exact(x):
        return np.exp(-((x - 0.4) ** 2).sum(axis=0) / 0.1)

    def source(x):
        return (60 - 400 * ((x - 0.4) ** 2).sum(axis=0)) * exact(x)

    def run(mesh):
        V = FunctionSpace(mesh, "P", 1)
        return solve(DiffusionEquation(V, source=source, bcs=[DirichletBC(V, exact)]))

    tol = 5e-2
    u = adapt(run, UnitCubeMesh(2, 2, 2), tol)
    points = np.random.default_rng(0).random((3, 5000))
    error = np.linalg.norm(u(*points) - exact(points)) / np.std(exact(points)) / 5000**0.5
    assert tol / 3 < error < tol


def test_a_contrast_of_161_at_a_point():
    case = cases.checkerboard(exponent=0.1, T=None)
    assert_met(case, adapt(case.run, case.mesh, 1e-3), 1e-3)


def layer(mesh):
    """u = exp(−100 x), as a weak form."""
    V = FunctionSpace(mesh, "P", 2)
    form = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) + 1e4 * u * v)
    return solve(WeakEquation(V, form, bcs=[DirichletBC(V, 1, "left")]))


def test_a_mesh_that_will_do_is_kept_and_the_estimate_is_pickled():
    w = adapt(layer, UnitIntervalMesh(400), 1e-3)
    error = errornorm(lambda x: np.exp(-100 * x[0]), w) / np.sqrt(1 / 200 - 1e-4)
    assert w.space.mesh.nelements == 400
    assert pickle.loads(pickle.dumps(w)).info.mesh_error == pytest.approx(error, rel=0.3)


def test_cuts_and_periodic_sides_still_match():
    """Two slabs in contact under a wave along x that dies with the depth."""
    k, conductance = 2 * np.pi, 5.0

    def exact(x, t):
        y, middle = x[1], np.cosh(k / 2) + k * np.sinh(k / 2) / conductance
        upper = middle * np.cosh(k * (y - 0.5)) + np.sinh(k / 2) * np.sinh(k * (y - 0.5))
        return np.cos(k * x[0] - 1) * np.where(y < 0.5, np.cosh(k * y), upper)

    def run(mesh):
        V = FunctionSpace(mesh, "P", 2, cut=lambda x: np.isclose(x[1], 0.5))
        top = DirichletBC(V, lambda x: exact(x, 0), "top")
        bcs = [top, PeriodicBC(V, "left", "right"), ContactBC(V, conductance)]
        return solve(DiffusionEquation(V, bcs=bcs))

    case = cases.Case(UnitSquareMesh(3, 2), run, exact)
    assert_met(case, adapt(run, case.mesh, 1e-3), 1e-3)


@pytest.mark.parametrize("slope", [0, 1])
def test_boundary_values_that_vanish_at_the_first_nodes_are_found(slope):
    def exact(x, t):
        return slope * x[0] + np.sin(8 * np.pi * x[0]) * np.exp(-8 * np.pi * x[1])

    def run(mesh):
        V = FunctionSpace(mesh, "P", 1)
        return solve(DiffusionEquation(V, bcs=[DirichletBC(V, lambda x: exact(x, 0))]))

    case = cases.Case(UnitSquareMesh(2, 2), run, exact)
    assert_met(case, adapt(run, case.mesh, 0.1), 0.1)


def test_only_the_warnings_of_the_last_mesh_are_given():
    def run(mesh):
        warn(f"{mesh.nelements} cells")
        return layer(mesh)

    with pytest.warns(AccuracyWarning) as caught:
        w = adapt(run, UnitIntervalMesh(2))
    assert [str(warning.message) for warning in caught] == [f"{w.space.mesh.nelements} cells"]


def test_a_filter_set_inside_run_holds():
    def run(mesh):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "known", AccuracyWarning)
            warn("known to the user")
            warn("new to the user")
        return layer(mesh)

    with pytest.warns(AccuracyWarning) as caught:
        adapt(run, UnitIntervalMesh(2))
    assert [str(warning.message) for warning in caught] == ["new to the user"]


def test_the_warnings_of_other_threads_are_not_held_back():
    meshes = []

    def run(mesh):
        meshes.append(mesh)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "of other work").result()
        return layer(mesh)

    with pytest.warns(AccuracyWarning) as caught:
        adapt(run, UnitIntervalMesh(2))
    assert len(caught) == len(meshes) > 1


def test_a_mesh_too_coarse_to_declare_the_problem_on_is_refined_first():
    def run(mesh):
        V = FunctionSpace(mesh, "P", 2)
        return solve(DiffusionEquation(V, source=1, bcs=[DirichletBC(V, 0, at_an_eighth)]))

    def at_an_eighth(x):
        return np.isclose(x[0], 0.125)

    assert adapt(run, UnitIntervalMesh(1))(1) == pytest.approx(0.875**2 / 2)


def test_at_max_dofs_the_best_result_comes_with_its_error_and_the_place():
    case = cases.slit()
    with pytest.warns(AccuracyWarning, match="near .* exceed max_dofs = 1,000") as caught:
        w = adapt(case.run, case.mesh, 1e-7, max_dofs=1e3)
    assert 700 < dofs(w) <= 1000
    assert case.error(w) == pytest.approx(w.info.mesh_error, rel=0.6)
    assert f"about {w.info.mesh_error:.1e} on {dofs(w):,} dofs" in str(caught[0].message)


def test_an_initial_jump_is_named_long_before_max_dofs():
    def run(mesh):
        V = FunctionSpace(mesh, "P", 1)
        quenched = DiffusionEquation(V, bcs=[DirichletBC(V, 0, "left")])
        return solve(quenched, InitialValue(1), T=1, tol=1e-4)

    with pytest.warns(AccuracyWarning, match=r"at t = 0\. It falls too slowly") as caught:
        u = adapt(run, UnitSquareMesh(2, 2), 1e-3, max_dofs=50_000)
    assert dofs(u) < 10_000
    assert float(re.search(r"near \((.*?),", str(caught[0].message))[1]) < 0.05


def test_an_initial_jump_in_a_rod_is_resolved_without_a_word_of_rounding():
    def run(mesh):
        V = FunctionSpace(mesh, "P", 2)
        return solve(DiffusionEquation(V, bcs=[DirichletBC(V, 0, "left")]), InitialValue(1), 0.01)

    case = cases.Case(UnitIntervalMesh(2), run, lambda x, t: erf(x[0] / np.sqrt(4 * t + 1e-300)))
    assert_met(case, adapt(run, case.mesh, 1e-3), 1e-3)


def test_an_error_that_stops_falling_ends_the_search():
    random = np.random.default_rng(0)

    def run(mesh):
        V = FunctionSpace(mesh, "P", 2)
        bcs = [DirichletBC(V, 0, "left"), DirichletBC(V, random.normal(1, 0.01), "right")]
        return solve(DiffusionEquation(V, bcs=bcs))

    with pytest.warns(AccuracyWarning, match="stopped falling"):
        w = adapt(run, UnitIntervalMesh(2), 1e-7)
    assert dofs(w) < 100_000


def test_a_failure_on_a_later_mesh_loses_nothing():
    def run(mesh):
        if mesh.nelements > 8:
            raise ConvergenceError("no luck")
        return layer(mesh)

    with pytest.warns(AccuracyWarning, match="run failed with ConvergenceError.'no luck"):
        assert adapt(run, UnitIntervalMesh(4))(0) == pytest.approx(1)


def test_progress_shows_the_dofs_and_the_error(capsys):
    adapt(layer, UnitIntervalMesh(2), progress=True)
    assert re.search(r"Adapting: \d+ meshes.* \d+ dofs, error \d", capsys.readouterr().err)


ROD = UnitIntervalMesh(2)


@pytest.mark.parametrize(
    ("arguments", "wording"),
    [
        ((ROD, layer), r"The call is adapt\(run, mesh, tol\)"),
        ((lambda mesh: layer(ROD), ROD), "inside run, from its argument"),
        ((lambda mesh: layer(mesh.refined()), ROD), "has 2 cells, but .* with 4"),
        ((lambda mesh: None, ROD), r"got None. End it with `return solve"),
        ((lambda mesh: layer(mesh).values, ROD), "must return what solve returns"),
        ((lambda _: solve(MatrixEquation([[-1]]), InitialValue([1]), 1), ROD), "on the mesh"),
        ((lambda mesh: FunctionSpace(mesh, "P", 9), ROD), "degree on intervals"),
        ((layer, unit_mesh("quad")), r"quadrilaterals. Split them with mesh.to_meshtri\(\)"),
        ((layer, "rod.msh"), "must be a scikit-fem mesh"),
        ((layer, ROD, 1), "tol is a relative error"),
    ],
)
def test_bad_arguments_are_named(arguments, wording):
    with pytest.raises(InputError, match=wording):
        adapt(*arguments)
