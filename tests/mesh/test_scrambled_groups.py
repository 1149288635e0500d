"""scikit-fem's local refinement of its own intervals and tetrahedra misplaces their groups."""

import numpy as np
import pytest
import skfem

from femnbvp import AccuracyWarning, FunctionSpace, interpolate

ROD, CUBE = skfem.MeshLine(np.linspace(0, 1, 9)), skfem.MeshTet().refined(2)
HALVES = {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}
SIDES = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}


@pytest.mark.parametrize("cells", [[0], [1, 2, 6]])
@pytest.mark.parametrize(
    "mesh", [ROD.with_subdomains(HALVES), CUBE.with_subdomains(HALVES), CUBE.with_boundaries(SIDES)]
)
def test_groups_from_before_the_refinement_are_doubted(mesh, cells):
    with pytest.warns(AccuracyWarning, match=r"Use refine\(mesh, cells\)"):
        FunctionSpace(mesh.refined(np.array(cells)), "P", 1)


@pytest.mark.parametrize("mesh", [ROD, CUBE])
def test_groups_from_after_it_are_not(mesh):
    random = np.random.default_rng(0)
    for _ in range(4):
        named = mesh.with_subdomains({"a": HALVES["a"]}).with_boundaries(SIDES)
        assert interpolate(1, FunctionSpace(named, "P", 1)).integral("a") == pytest.approx(0.5)
        mesh = mesh.refined(np.unique(random.integers(mesh.nelements, size=3)))
