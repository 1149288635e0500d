"""Results from files: a saved solution, or nodal values that are matched to dofs by place."""

from __future__ import annotations

import itertools
import os
import reprlib

import numpy as np

from .._base.checks import Array
from .._base.errors import InputError, format_point
from .._fem.elements import is_nodal, parts
from .._fem.evaluation import sampling_matrix
from .._fem.space import Space, space_of
from .._io.read.dispatch import reading
from .._io.read.fields import PointField, read_point_field
from .._mesh.mapping import Geometry
from .._spaces import FunctionSpace
from .function import Function
from .solution import Solution, State
from .steady import SteadyState

# Files may round their numbers to six digits, which is within this relative error.
ROUNDING = 1e-5

_OTHER_MESH = (
    "Make V on read_mesh of this file. To carry a function w to another mesh, "
    "use interpolate(lambda x: w(*x), V)."
)


def read_solution(path: str | os.PathLike[str]) -> Solution | State:
    """Open a file that `Solution.save` wrote, in this or any earlier release.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The ``.npz`` file.

    Returns
    -------
    Solution
        Equal to the saved one to rounding. It answers every call but `Solution.extend`. A steady
        state comes back as a steady state.

    Raises
    ------
    InputError
        If the file is missing, cut short, damaged, not a solution, or of a newer version.

    Examples
    --------
    >>> path = solve(MatrixEquation([[-1.0]]), InitialValue([1.0]), T=2).save("decay.npz")
    >>> read_solution(path)(1).round(4)
    array([0.3679])
    """
    from .archive.solutions import read

    separated, info, steady, edited = read(path)
    solution = Solution(separated, info)
    if not steady:
        return solution
    state = SteadyState(solution)
    if edited is not None:
        state.values = edited
    return state


def read_function(path: str | os.PathLike[str], V: FunctionSpace, name: str) -> Function:
    """Read a point field from a file on the mesh of `V`, whatever the order of its nodes.

    Parameters
    ----------
    path : str or path
        A Gmsh, VTK, XDMF or MED file of one time step. From a .pvd series, name the .vtu file
        of the step. Its coordinates may be rounded to six digits.
    V : FunctionSpace
        A Lagrange space, or a vector, composite or discontinuous one made of such, with a node
        of the file at each dof.
    name : str
        The name of the field. Components stored as ``name_0``, ``name_1``, ... and complex
        values stored as ``name_real`` and ``name_imag`` are put together.

    Returns
    -------
    Function
        The field, in `V`.

    Raises
    ------
    InputError
        If the file is on another mesh, has no such field, or has values that `V` would lose.

    Examples
    --------
    >>> V = FunctionSpace(UnitSquareMesh(2, 2), "P", 2)
    >>> path = interpolate(lambda x: x[0] * x[1], V).write("measured.vtu", "T")
    >>> print(f"{read_function(path, V, 'T')(0.3, 0.5):.3f}")
    0.150
    """
    if not isinstance(V, FunctionSpace) or not isinstance(name, str):
        raise InputError(
            "read_function takes a path, a FunctionSpace and the name of a field; "
            f"got {reprlib.repr(V)} and {reprlib.repr(name)} after the path."
        )
    return _read(path, space_of(V), name)


def _read(path: str | os.PathLike[str], V: Space, name: str) -> Function:
    if not all(map(is_nodal, parts(V.element))):
        raise InputError(
            f"The dofs of V must be values at points, and those of {type(V.element).__name__} "
            "are not. Read into FunctionSpace(mesh, 'P', degree), and interpolate that."
        )
    with reading(path) as file:
        field = read_point_field(file, name, V.components)
        dofs, nodes = _matches(V, field)
        found = field.values[nodes, _component_of_dofs(V)[dofs]]
        missing = nodes[~np.isfinite(found)]
        if len(missing):
            raise InputError(
                f"its field {name!r} is NaN, infinite or missing at "
                f"{_place(field.points[missing[0]])}. Fill it in, or pass the "
                "known values as Samples."
            )
        values = np.empty(V.size, found.dtype)
        values[dofs] = found
        jumps = np.abs(values[dofs] - found) > ROUNDING * np.abs(found).max()
        if jumps.any():
            raise InputError(
                f"its field {name!r} has two values at {_place(field.points[nodes[jumps][0]])}, "
                "where V has one. Average them, or use a space of ElementDG."
            )
        w = Function(V.public, values)
        _check_spare_nodes(w, field, nodes)
    return w


def _matches(V: Space, field: PointField) -> tuple[Array, Array]:
    """Pairs of a dof and a node of the file in its place, with every dof among them."""
    from scipy.spatial import cKDTree

    places = V.doflocs.T
    if field.points.shape[1] != places.shape[1]:
        raise InputError(
            f"its mesh is {field.points.shape[1]}D, and that of V is {places.shape[1]}D. "
            + _OTHER_MESH
        )
    # However coarse the rounding, a node must be much nearer to its dof than to any other.
    reach = np.minimum(ROUNDING * np.abs(places).max(), 0.1 * _spacing(V))
    tree = cKDTree(field.points)
    distances, nearest = tree.query(places, 2, distance_upper_bound=2 * reach.max())
    has_none = distances[:, 0] > reach
    has_several = distances[:, 1] <= reach
    single_dofs = np.flatnonzero(~has_none & ~has_several)
    single_nodes = nearest[single_dofs, 0]
    lists = tree.query_ball_point(places[has_several], reach[has_several])
    dofs = np.repeat(np.flatnonzero(has_several), [len(found) for found in lists])
    nodes = np.fromiter(itertools.chain.from_iterable(lists), int)

    _check_vertices_have_dofs(V, field, np.append(single_nodes, nodes))
    _check_dofs_have_nodes(V, field, has_none)
    own = _on_same_side(V, field, dofs, nodes)
    return np.append(single_dofs, dofs[own]), np.append(single_nodes, nodes[own])


def _check_vertices_have_dofs(V: Space, field: PointField, matched_nodes: Array) -> None:
    if Geometry(V.mesh).curved:
        return  # Curved cells may be written in straight pieces, whose vertices are spare nodes.
    matched = np.zeros(len(field.points), bool)
    matched[matched_nodes] = True
    for block in field.blocks:
        unmatched = block.vertices[~matched[block.vertices]]
        if len(unmatched):
            raise InputError(
                f"it is on another mesh than V, or on a finer one or of a higher degree: V has no "
                f"dof at its node {_place(field.points[unmatched[0]])}. {_OTHER_MESH}"
            )


def _check_dofs_have_nodes(V: Space, field: PointField, has_none: Array) -> None:
    if not has_none.any():
        return
    at_vertices = V.dofs.nodal_dofs.ravel()
    if has_none[at_vertices].any():
        place = _place(V.doflocs[:, at_vertices[has_none[at_vertices]][0]])
        raise InputError(f"it is on another mesh than V, with no node at {place}. {_OTHER_MESH}")
    raise InputError(
        f"its {len(field.points):,} nodes do not fit the degree {V.degree} of V: it has none "
        f"at {_place(V.doflocs[:, has_none.argmax()])}. Read it into a space of lower degree on "
        "the same cells, and use interpolate(w, V)."
    )


def _spacing(V: Space) -> Array:
    """For each dof, about the distance to the next one."""
    corners = V.mesh.doflocs[:, V.mesh.t]
    shortest = np.full(V.mesh.nelements, np.inf)
    for i, j in itertools.combinations(range(corners.shape[1]), 2):
        shortest = np.minimum(shortest, np.linalg.norm(corners[:, i] - corners[:, j], axis=0))
    spacing = np.empty(V.size)
    spacing[V.dofs.element_dofs] = shortest / max(V.degree, 1)
    return spacing


def _on_same_side(V: Space, field: PointField, dofs: Array, nodes: Array) -> Array:
    """Where nodes coincide, as across a seam: whether each is in a cell that has the dof."""
    if not nodes.size:
        return np.zeros(0, bool)
    centres = np.empty_like(field.points)
    for block in field.blocks:
        centres[block.nodes] = field.points[block.nodes].mean(axis=1, keepdims=True)
    cells, _ = V.locator.locate(centres[nodes].T)
    own: Array = (V.dofs.element_dofs[:, cells] == dofs).any(axis=0)
    # A dof with no such node keeps them all, and they then have to agree.
    return own | ~np.isin(dofs, dofs[own])


def _component_of_dofs(V: Space) -> Array:
    """For each dof, the component whose value it is."""
    components = np.zeros(V.size, int)
    if V.components > 1:
        X = V.element.doflocs.T
        count = X.shape[1]
        table = sampling_matrix(V.dofs, np.zeros(count, int), X)[:, V.dofs.element_dofs[:, 0]]
        # At its own node, a shape function is 1 in its own component and 0 in the others.
        at_own_nodes = table.toarray().reshape(-1, count, count).diagonal(axis1=1, axis2=2)
        local = at_own_nodes.argmax(axis=0)
        components[V.dofs.element_dofs] = local[:, None]
    return components


def _check_spare_nodes(w: Function, field: PointField, used: Array) -> None:
    """Nodes between the dofs, as curved cells have, must hold nothing that `w` has lost."""
    spare = np.ones(len(field.points), bool)
    spare[used] = False
    if not spare.any():
        return
    try:
        values = w(*field.points[spare].T).reshape(-1, spare.sum()).T
        gap = np.abs(values - field.values[spare]).max()
    except InputError:  # outside the cells of V
        gap = np.inf
    if gap > ROUNDING * np.abs(w.values).max():
        degree = space_of(w.space).degree
        raise InputError(
            f"its {len(field.points):,} nodes do not fit the degree {degree} of V, which "
            "would lose the values between its dofs. Read it into a space of higher degree on "
            "read_mesh of this file, and use interpolate(w, V)."
        )


def _place(point: Array) -> str:
    return format_point(point, digits=8)
