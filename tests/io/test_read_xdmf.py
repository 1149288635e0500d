"""XDMF's collections, links and sets, and mesh tags in the layout of dolfinx."""

import pytest
from mesh_files import assert_measures, refusal

from femnbvp import AccuracyWarning, FunctionSpace, read_function, read_mesh

POINTS = '<Geometry Type="XY"><DataItem Dimensions="4 2">0 0 2 0 2 1 0 1</DataItem></Geometry>'


def item(numbers, more=""):
    return f'<DataItem Dimensions="{len(numbers.split())}" {more}>{numbers}</DataItem>'


def grid(kind, nodes, more="", name="mesh"):
    cells = item(nodes, 'NumberType="Int"')
    return f'<Grid Name="{name}"><Topology Type="{kind}">{cells}</Topology>{POINTS}{more}</Grid>'


def attribute(name, values, centre="Cell"):
    return f'<Attribute Name="{name}" Center="{centre}">{item(values)}</Attribute>'


def tags(name, nodes, values, kind="PolyLine"):
    return grid(kind, nodes, attribute(name, values), name)


def saved(path, *grids):
    path.parent.mkdir(exist_ok=True)
    start = '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">'
    path.write_text(f"{start}<Domain>{''.join(grids)}</Domain></Xdmf>")
    return path


BODY = grid("Triangle", "0 1 2 0 2 3")


@pytest.mark.parametrize(
    "frame",
    [
        "{}",
        '<Grid GridType="Collection" CollectionType="Spatial">{}</Grid>',
        '<Grid CollectionType="Temporal"><Grid CollectionType="Spatial">{}</Grid></Grid>',
    ],
)
def test_grids_are_united(frame, tmp_path):
    fields = attribute("T", "1 2 3 0", "Node"), attribute("T", "1 0 3 4", "Node")
    halves = grid("Triangle", "0 1 2", fields[0]) + grid("Triangle", "0 2 3", fields[1])
    path = saved(tmp_path / "a.xdmf", frame.format(halves))
    mesh = read_mesh(path)
    assert_measures(mesh, 2, {}, {})
    assert read_function(path, FunctionSpace(mesh, "P", 1), "T").values.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("sets", "boundaries"),
    [
        ([("facets", "0 3 0 1", "0 1")], {"0": 1, "1": 2}),
        ([("ids", "0 3", "1"), ("process", "0 1", "2")], {"1": 1, "2": 2}),
        ([("inlet", "0 3", "1"), ("outlet", "0 1", "1")], {"inlet": 1, "outlet": 2}),
        ([("a", "0 3 1 2", "1 2"), ("b", "0 1", "1")], {"a.1": 1, "2": 1, "b": 2}),
        ([("tags", "0 3", "1"), ("tags", "0 1", "1")], {"tags": 1, "tags_2": 2}),
    ],
)
def test_sets_of_mesh_tags(sets, boundaries, tmp_path):
    cells = tags("cells", "0 2 3", "1", "Triangle")
    path = saved(tmp_path / "a.xdmf", BODY, cells, *(tags(*entry) for entry in sets))
    assert_measures(read_mesh(path), 2, boundaries, {"1": 1})


LINK = '<xi:include href="other/mesh.xmf" xpointer="{}"/>'


@pytest.mark.parametrize(
    "text",
    [
        LINK.format("xpointer(//Grid[@Name='mesh'])"),
        LINK.format("element(/1/1/1)"),
        f"<Grid>{LINK.format('/Xdmf/Domain/Grid/*[self::Topology or self::Geometry]')}</Grid>",
        '<xi:include href="other/grid.xml"/>',
    ],
)
def test_links_to_other_files(text, tmp_path):
    body = BODY.replace("0 2 3<", '<xi:include href="nodes.txt" parse="text"/><')
    saved(tmp_path / "other" / "mesh.xmf", body)
    (tmp_path / "other" / "nodes.txt").write_text("0 2 3")
    (tmp_path / "other" / "grid.xml").write_text(BODY)
    assert_measures(read_mesh(saved(tmp_path / "a.xdmf", text)), 2, {}, {})


def test_links_that_lead_nowhere(tmp_path):
    path = saved(tmp_path / "a.xdmf", LINK.format("element(/1/1/2)"))
    assert "mesh.xmf' does not exist" in refusal(path)
    saved(tmp_path / "other" / "mesh.xmf", BODY)
    assert "leads nowhere" in refusal(path)


def test_a_set_of_cells_is_a_group_and_others_warn(tmp_path):
    def with_set(kind):
        members = f'<Set Name="steel" SetType="{kind}">{item("1")}</Set>'
        return read_mesh(saved(tmp_path / "a.xdmf", grid("Triangle", "0 1 2 0 2 3", members)))

    assert with_set("Cell").subdomains["steel"].tolist() == [1]
    with pytest.warns(AccuracyWarning, match="'steel', of the type Node, is left out"):
        with_set("Node")
