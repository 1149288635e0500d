import pickle

import numpy as np
import pytest
import skfem
from mesh_files import FOLDER

from femnbvp import InputError, read_mesh
from femnbvp._mesh.groups import find_group, group_numbers


@pytest.fixture(scope="module")
def plate():
    return read_mesh(FOLDER / "plain_v41.msh")


@pytest.mark.parametrize(
    "change",
    [
        lambda mesh: mesh,
        lambda mesh: mesh.translated((1, 2)).scaled((2, 3)),
        lambda mesh: mesh.refined(),
        lambda mesh: mesh.with_boundaries({"new": lambda x: x[0] < 1}),
        lambda mesh: pickle.loads(pickle.dumps(mesh)),
    ],
)
@pytest.mark.parametrize("key", ["left", 11, "11", np.int32(11)])
def test_a_named_group_answers_to_its_number(plate, change, key):
    mesh = change(plate)
    assert np.array_equal(find_group(mesh, "boundaries", key), mesh.boundaries["left"])


def test_one_number_serves_a_boundary_and_a_subdomain():
    mesh = read_mesh(FOLDER / "same_tag_v22.msh")
    assert np.array_equal(find_group(mesh, "boundaries", 1), mesh.boundaries["left"])
    assert np.array_equal(find_group(mesh, "subdomains", 1), mesh.subdomains["steel"])


def test_numbers_are_the_files_or_unused(plate):
    mesh = plate.with_subdomains({"a": np.array([0]), "1": np.array([1])})
    assert group_numbers(mesh, "subdomains") == {"steel": 21, "copper": 22, "a": 2, "1": 1}


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("Lef", r"no boundary 'Lef'. Did you mean 'left'\? Its boundaries are 'left' \(11\), "),
        (15, "no boundary 15. Its boundaries are"),
        ("steel", "'steel' is a subdomain, not a boundary"),
        (21, "21 is a subdomain"),
        (1.5, "by its name or its number; got 1.5"),
        (True, "by its name or its number"),
    ],
)
def test_an_unknown_group_is_explained(plate, key, words):
    with pytest.raises(InputError, match=words):
        find_group(plate, "boundaries", key)


def test_a_mesh_without_groups_says_how_to_add_them():
    with pytest.raises(InputError, match=r"no named subdomains.*with_subdomains"):
        find_group(skfem.MeshTri(), "subdomains", "steel")
