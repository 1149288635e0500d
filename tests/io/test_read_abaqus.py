"""Input files of Abaqus and CalculiX."""

import numpy as np
import pytest
from mesh_files import assert_measures, edited, refusal

from femnbvp import AccuracyWarning, read_mesh

ASSEMBLY = """*Heading
** A comment, with *Node in it
*part, name=Strip
*node
 10, 0., 0.
 20, 1.0D0, 0.
*Node, nset=more
 30, 2., , 0.
 40, 2., 1.
*include, input=nodes.inp
*element, type=dc2d4,
 elset=Body
 5, 10, 20,
 50, 60
 7, 20, 30, 40, 50
*Elset, elset=Core, generate
 1, 5, 2
*end part
*Assembly, name=Assembly
*Instance, name=A, part=Strip
*End Instance
*Instance, name=B, part=strip
 5., 0., 0.
 0., 0., 0., 0., 0., 1., 90.
*End Instance
*Elset, elset=_end, internal, instance=B
 7,
*Elset, elset="Both, cores"
 A.core, B.5
*Surface, type=ELEMENT, name=Tip
 _end, S2
 A.Body, S1
*End Assembly
*Material, name=Steel
*Conductivity
 45.,
"""


def test_an_abaqus_assembly(tmp_path):
    (tmp_path / "a.inp").write_text(ASSEMBLY)
    (tmp_path / "nodes.inp").write_text("50, 1., 1.\n60, 0., 1.")
    mesh = read_mesh(tmp_path / "a.inp")
    subdomains = {"A.Body": 2, "B.Body": 2, "A.Core": 1, "B.Core": 1, "Both, cores": 2}
    assert_measures(mesh, 4, {"Tip": 3}, subdomains)
    turned = mesh.p[:, mesh.t[:, mesh.subdomains["B.Core"]]]
    assert turned.mean(axis=(1, 2)) == pytest.approx([-0.5, 5.5])


CUBE = [(x, y, z) for z in (0, 4) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]]


@pytest.mark.parametrize(
    ("element", "centres"),
    [
        (
            "DC3D8\n1,1,2,3,4,5,6,7,8",
            [(0.5, 1, 0), (0.5, 1, 4), (0.5, 0, 2), (1, 1, 2), (0.5, 2, 2), (0, 1, 2)],
        ),
        ("C3D4H\n1,1,2,4,5", np.array([(1, 2, 0), (1, 0, 4), (1, 2, 4), (0, 2, 4)]) / 3),
    ],
)
def test_the_sides_of_abaqus_solids(element, centres, tmp_path):
    nodes = "".join(f"{i},{x},{y},{z}\n" for i, (x, y, z) in enumerate(CUBE, 1))
    sides = [f"S{i + 1}" for i in range(len(centres))]
    surfaces = "".join(f"*SURFACE,NAME={side}\n1,{side}\n" for side in sides)
    (tmp_path / "a.inp").write_text(f"*NODE\n{nodes}*ELEMENT,TYPE={element}\n{surfaces}")
    mesh = read_mesh(tmp_path / "a.inp")
    for side, centre in zip(sides, centres, strict=True):
        corners = mesh.p[:, mesh.facets[:, mesh.boundaries[side]]]
        assert corners.mean(axis=(1, 2)) == pytest.approx(centre)


@pytest.mark.parametrize("nodes", ["1, 2, 3", "1, 3, 2"])
def test_abaqus_lines_of_three_nodes(nodes, tmp_path):
    (tmp_path / "a.inp").write_text(f"*NODE\n1, 0\n2, 1\n3, 2\n*ELEMENT, TYPE=DC1D3\n1, {nodes}")
    assert_measures(read_mesh(tmp_path / "a.inp"), 2, {}, {})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b"type=CPS3", b"type=U1", "element type 'U1' is unknown"),
        (b"*NODE", b"*NGEN\n1, 5\n*NODE", "computes nodes or elements, with *NGEN"),
        (b"*NODE", b"*INCLUDE, INPUT=sets.inp\n*NODE", "without end"),
        (b"*NODE", b"*INCLUDE, INPUT=absent.inp\n*NODE", "absent.inp' does not exist"),
        (b"*NODE", b"*PART, NAME=P\n*NODE", "'P' has no end"),
        (b"ELSET=right\n7,", b"ELSET=right\n700,", "element 700, which it does not define"),
    ],
)
def test_abaqus_refusals(old, new, words, tmp_path):
    assert words in refusal(edited(tmp_path, "sets.inp", (old, new)))


NODES = "".join(f"{i + 1}, {i}, 0\n{i + 11}, {i}, 1\n" for i in range(5))
CELLS = "".join(f"{i}, {i}, {i + 1}, {i + 11}, {i + 10}\n" for i in range(1, 5))


@pytest.fixture
def strip(tmp_path):
    """Reads four unit squares along x, with other cards before and after them."""

    def read(after="", before="", kind="DC2D4", node="*NODE", **options):
        text = f"{before}{node}\n{NODES}*ELEMENT, TYPE={kind}, ELSET=ALL\n{CELLS}{after}"
        (tmp_path / "strip.inp").write_text(text)
        return read_mesh(tmp_path / "strip.inp", **options)

    return read


def midpoints(mesh, name):
    return sorted(mesh.p[:, mesh.facets[:, mesh.boundaries[name]]].mean(axis=1).T.tolist())


@pytest.mark.parametrize(
    ("kind", "labels"),
    [
        ("CPS4", "S1 S2 S3 S4"),
        ("S4R", "E1 E2 E3 E4"),
        ("S4", "S3 S4 S5 S6"),
        ("DS4", "S3 S4 S5 S6"),
        ("M3D4", "S3 S4 S5 S6"),
    ],
)
def test_the_edges_of_plane_elements_and_shells(kind, labels, strip):
    mesh = strip("".join(f"*SURFACE, NAME={s}\n2, {s}\n" for s in labels.split()), kind=kind)
    found = [midpoints(mesh, label) for label in labels.split()]
    assert found == [[[1.5, 0]], [[2, 0.5]], [[1.5, 1]], [[1, 0.5]]]


@pytest.mark.parametrize("face", ["S1", "S2", "SPOS"])
def test_the_face_of_a_shell_is_no_boundary(face, strip):
    with pytest.warns(AccuracyWarning, match="'TOP' is left out"):
        assert not strip(f"*SURFACE, NAME=TOP\nALL, {face}\n", kind="S4").boundaries


@pytest.mark.parametrize(
    "card",
    [
        "*ELSET, ELSET=A, GEN\n1, 4, 1",
        "*EL SET, ELS = A, G E N\n1, 4",
        "*Els, elset=A,\n generate\n1, 4",
        "*ELSET, ELSET=A\nA LL",
    ],
)
def test_keywords_may_be_short_and_spaced(card, strip):
    others = "\n*EL PRINT, ELSET=B\n*NODE OUTPUT\nNT\n*SURFACE INTERACTION, NAME=C\n"
    assert_measures(strip(card + others), 4, {}, {"ALL": 4, "A": 4})


@pytest.mark.parametrize(
    ("system", "far_corner"),
    [
        ("10., 0., 0.", [14, 1]),
        ("10, 0, 0, 10, 2, 0", [9, 4]),
        ("0, 0, 0, 0, 2, 7", [-1, 4]),
        ("1, 1, 0, 1, 3, 0\n5, 2, 0", [2, 5]),
        ("7, 7, 7\n*SYSTEM", [4, 1]),
    ],
)
def test_local_coordinates(system, far_corner, strip):
    mesh = strip("*SYSTEM\n", before=f"*SYSTEM\n{system}\n")
    assert mesh.p[:, -1] == pytest.approx(far_corner)
    assert_measures(mesh, 4, {}, {"ALL": 4})


def test_cylindrical_coordinates(tmp_path):
    text = "*SYS\n1, 0\n*NODE, SYS=C\n1, 0, 0\n2, 2, 0\n3, 3, 90\n*ELEM, TY=DC2D3\n1, 1, 2, 3"
    (tmp_path / "a.inp").write_text(text)
    assert pytest.approx(np.array([[1, 0], [3, 0], [1, 3]])) == read_mesh(tmp_path / "a.inp").p.T
    (tmp_path / "a.inp").write_text(text.replace("=C", "=S"))
    assert "SYSTEM=S" in refusal(tmp_path / "a.inp")


@pytest.mark.parametrize(
    ("how", "places"), [("UNION", [0.5, 1.5, 2.5]), ("INTERSECTION", [1.5]), ("DIFF", [0.5])]
)
def test_combined_surfaces(how, places, strip):
    parts = "*SURFACE, NAME=A, INTERNAL\n1, S1\n2, S1\n*SURFACE, NAME=B\n2, S1\n3, S1\n"
    mesh = strip(f"*SURFACE, NAME=HOT, COMBINE={how}\na, B\n{parts}")
    assert set(mesh.boundaries) == {"B", "HOT"}
    assert midpoints(mesh, "HOT") == [[x, 0] for x in places]


def test_a_surface_without_sides_is_the_free_one(strip):
    assert midpoints(strip("*SURFACE, NAME=END\n1,\n"), "END") == [[0, 0.5], [0.5, 0], [0.5, 1]]


def test_quoted_and_qualified_names(strip):
    mesh = strip(
        '*SURFACE, NAME="left, end"\n1, S4\n*END PART\n*ASSEMBLY, NAME=Top\n'
        '*INSTANCE, NAME="my plate-1", PART="my plate"\n*END INSTANCE\n'
        '*SURFACE, NAME=HOT\n"my plate-1".ALL, S1\nTop."my plate-1".4, S2\n'
        '*SURFACE, NAME=BOTH, COMBINE=UNION\nHOT, "my plate-1"."left, end"\n*END ASSEMBLY\n',
        before='*PART, NAME="my plate"\n',
    )
    assert_measures(mesh, 4, {"left, end": 1, "HOT": 5, "BOTH": 6}, {"ALL": 4})


@pytest.mark.parametrize("kind", ["DCAX4", "CAX4RT", "CGAX4", "DCCAX4"])
def test_axisymmetric_elements_name_the_space_that_they_need(kind, strip):
    with pytest.warns(AccuracyWarning, match=r"FunctionSpace\(mesh, ..., axisymmetric=True\)"):
        strip(kind=kind)
    assert_measures(strip(kind=kind, cross_section=True), 4, {}, {"ALL": 4})
