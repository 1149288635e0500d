"""Sections of solids, labels that keep apart, and the times of snapshots."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfem
from sample_meshes import unit_mesh

import femnbvp as fn
from femnbvp._fem.space import space_of
from femnbvp._results.output.pictures import Scene, picture_times


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def integral(view, values):
    a, b, c = view.points.T[view.simplices.T]
    areas = np.abs(np.linalg.det(np.stack([b - a, c - a], axis=1))) / 2
    return areas @ values[view.simplices].mean(axis=1)


@pytest.mark.parametrize(("cell", "degree"), [("tet", 1), ("tet", 2), ("hex", 2), ("prism", 1)])
def test_a_section_has_the_exact_area_and_mean(cell, degree):
    space = space_of(fn.FunctionSpace(unit_mesh(cell, 2), "P", degree))
    slope = np.array([1, 2, 4])
    for centre, normal, area in [
        ((0.5, 0.5, 0.3), (0, 0, 1), 1),
        ((0.5, 0.5, 0.5), (0, -2, 0), 1),
        ((0.5, 0.5, 1), (0, 0, 1), 1),
        ((0, 0.5, 0.5), (1, 0, 0), 1),
        ((0.5, 0.5, 0.5), (1, -1, 0), 2**0.5),
        ((0.5, 0.5, 0.5), (1, 1, 1), 0.75 * 3**0.5),
        ((1 / 3, 1 / 3, 1 / 3), (1, 1, 1), 0.5 * 3**0.5),
    ]:
        view = Scene(space, (centre, normal))
        values = view.fields(slope @ space.doflocs)["u"]
        assert integral(view, np.ones_like(values)) == pytest.approx(area)
        assert integral(view, values) == pytest.approx(area * slope @ centre)


@pytest.mark.parametrize(("sign", "mean"), [(1, 0.25), (-1, 0.5)])
def test_a_section_along_a_step_shows_each_place_once(sign, mean):
    mesh = skfem.MeshHex.init_tensor(*[np.linspace(0, 1, 3)] * 3)
    mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: (x[0] > 0.5) & (x[2] > 0.5)))
    space = space_of(fn.FunctionSpace(mesh, skfem.ElementHex0()))
    view = Scene(space, ((0, 0, 0.5), (0, 0, sign)))
    assert integral(view, view.fields(space.doflocs[2])["u"]) == pytest.approx(mean)


def test_a_section_is_drawn_with_its_values_in_their_places():
    V = fn.FunctionSpace(unit_mesh("tet", 2), "P", 1)
    figure = fn.interpolate(lambda x: x[0] + x[2], V).plot(plane=((0, 0, 0), (1, -1, 0)))
    axes = figure.axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("along (0.71, 0.71, 0)", "z")
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1] / 255
    places = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))
    columns, rows = axes.transData.transform(places * [2**0.5, 1]).astype(int).T
    assert np.allclose(pixels[rows, columns], plt.get_cmap()(places.mean(axis=1)), atol=0.05)

    u = fn.solve(fn.DiffusionEquation(V, source=1), fn.InitialValue(0), T=5)
    *panels, _ = u.plot(plane=((0, 0.3, 0), (0, 1, 0))).axes
    assert [axes.get_title() for axes in panels] == [f"t = {t}" for t in range(6)]


@pytest.mark.parametrize(
    ("cell", "plane", "words"),
    [
        ("tet", ((0, 0, 3), (0, 0, 1)), "misses the body.*from -3 to -2"),
        ("tet", ((1, 1, 0), (1, 1, 0)), "only touches"),
        ("tet", ((0, 0, 0), (0, 0, 0)), "normal of plane is zero"),
        ("tet", (0, 0, 1), r"must be \(point, normal\)"),
        ("tet", ((0, 0), (0, 0, 1)), "three coordinates each"),
        ("tri", ((0, 0), (0, 1)), "needs a 3D mesh; got a 2D"),
    ],
)
def test_a_wrong_plane_is_explained(cell, plane, words):
    w = fn.interpolate(1, fn.FunctionSpace(unit_mesh(cell, 2), "P", 1))
    with pytest.raises(fn.InputError, match=words):
        w.plot(plane=plane)


def test_a_matrix_equation_has_no_section():
    u = fn.solve(fn.MatrixEquation([[-1]]), fn.InitialValue([1]), 1)
    with pytest.raises(fn.InputError, match="has no mesh"):
        u.plot(plane=((0, 0, 0), (0, 0, 1)))


def misplaced_labels(figure):
    """The texts that are drawn over each other, or over the edge of the figure."""
    boxes = []
    renderer = figure.canvas.get_renderer()
    draw_text = renderer.draw_text

    def record(*arguments, mtext, **options):
        boxes.append((mtext.get_text(), mtext.get_window_extent(renderer).frozen()))
        draw_text(*arguments, mtext=mtext, **options)

    renderer.draw_text = record
    figure.draw(renderer)
    assert len(boxes) > 5
    outside = [text for text, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    pairs = itertools.combinations(boxes, 2)
    return outside + [(a, b) for (a, one), (b, other) in pairs if one.overlaps(other)]


def box_picture(sides, start, count):
    mesh = skfem.MeshHex if len(sides) == 3 else skfem.MeshQuad
    V = fn.FunctionSpace(mesh.init_tensor(*[start + np.linspace(0, s, 3) for s in sides]), "P", 1)
    u = fn.solve(
        fn.DiffusionEquation(V, diffusion=min(sides) ** 2, source=1), fn.InitialValue(0), 1
    )
    return u.plot(times=np.linspace(1, 0.1, count))


@pytest.mark.parametrize(
    ("sides", "start", "count"),
    [
        ((0.019, 0.001), 0, 2),
        ((1e-6, 1.8e-5), 0, 3),
        ((0.5, 9), 1000.25, 1),
        ((0.05, 0.04, 0.0005), 0, 3),
        ((2, 0.01, 0.01), 0, 1),
        ((0.002, 0.002, 0.1), -0.001, 1),
    ],
)
def test_labels_keep_apart_on_thin_and_long_bodies(sides, start, count):
    assert misplaced_labels(box_picture(sides, start, count)) == []


def default_snapshots(T, course, around_pulses=()):
    space = space_of(fn.FunctionSpace(fn.UnitSquareMesh(2, 2), "P", 1))
    shape = space.doflocs[0]
    return picture_times(space, T, around_pulses, lambda t: 300 + np.outer(course(t), shape))


@pytest.mark.parametrize(("T", "start"), [(20, 0), (1e6, 0), (100, 61.3)])
def test_snapshots_of_a_step_response_divide_its_rise_evenly(T, start):
    def rise(t):
        return -np.expm1(-np.maximum(t - start, 0))

    assert rise(default_snapshots(T, rise)) == pytest.approx(np.linspace(0, 1, 6), abs=0.03)


@pytest.mark.parametrize("periods", [1, 5, 40])
def test_snapshots_of_an_oscillation_show_different_phases(periods):
    shown = np.sin(default_snapshots(2 * np.pi * periods, np.sin))
    assert len(shown) == 6
    assert np.diff(np.sort(shown)).min() > 0.15


def test_snapshots_show_a_pulse_at_its_height():
    def pulse(t):
        return t + np.exp(-(((t - 0.31) / 1e-4) ** 2))

    assert 0.31 in default_snapshots(1, pulse, [0.3095, 0.31, 0.3105])


def test_snapshots_of_a_state_at_rest_are_even():
    assert default_snapshots(5, lambda t: 1e-13 * np.sin(t)) == pytest.approx(range(6))
