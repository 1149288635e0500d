"""The matrices of forms, against those that dolfinx assembles from the same UFL.

`.ci/mpi` runs this file.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import skfem
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import femnbvp as fn
from femnbvp._semidiscrete import StageTimes
from femnbvp._time.piecewise import Interval

pytestmark = [
    pytest.mark.skipif(not hasattr(ufl, "AbstractFiniteElement"), reason="This UFL is too old."),
    pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="One process is enough."),
    # The form compiler leaves a file open when it fills its cache.
    pytest.mark.filterwarnings("ignore::ResourceWarning:ffcx"),
]
grad, div, dot, inner = ufl.grad, ufl.div, ufl.dot, ufl.inner
avg, jump = ufl.avg, ufl.jump


def convection(u, v, s):
    return (dot(ufl.as_vector([s.x[1], -1]), grad(u)) - 3 * u) * v * s.dx


def anisotropy(u, v, s):
    tensor = ufl.as_matrix([[2 + s.x[0], 0.3], [-0.1, 1]])
    return dot(tensor * grad(u), grad(v)) * s.dx(degree=5) + s.x[1] * v * s.dx


def nitsche(u, v, s):
    gap = u - s.x[0]
    on_sides = 9 / s.h * gap * v - dot(grad(u), s.n) * v - dot(grad(v), s.n) * gap
    return dot(grad(u), grad(v)) * s.dx + on_sides * s.ds


def penalty(u, v, s):
    consistent = dot(avg(grad(u)), jump(v, s.n)) + dot(avg(grad(v)), jump(u, s.n))
    return dot(grad(u), grad(v)) * s.dx + (8 / avg(s.h) * jump(u) * jump(v) - consistent) * s.dS


def upwind(u, v, s):
    wind = ufl.as_vector([1, 0.4])
    leaving = ufl.max_value(dot(wind, s.n), 0) * u
    return -u * dot(wind, grad(v)) * s.dx + jump(leaving) * jump(v) * s.dS + leaving * v * s.ds


def plate(u, v, s):
    bends = avg(div(grad(u))) * jump(grad(v), s.n)
    return inner(grad(grad(u)), grad(grad(v))) * s.dx - bends * s.dS


def elasticity(u, v, s):
    strain = ufl.sym(grad(u))
    stress = 2 * strain + 3 * ufl.tr(strain) * ufl.Identity(len(u))
    return inner(stress, grad(v)) * s.dx + dot(s.n, v) * s.ds


def curls(u, v, s):
    return (dot(ufl.curl(u), ufl.curl(v)) + dot(ufl.cross(s.x, u), v)) * s.dx(degree=3)


def navier_stokes(u, v, s):
    (w, p), (z, q) = s.split(u), s.split(v)
    return (inner(grad(w), grad(z)) + dot(grad(w) * w, z) - p * div(z) - q * div(w)) * s.dx(
        degree=6
    )


def minimal_surface(u, v, s):
    slope = dot(grad(u), grad(v)) / ufl.sqrt(1 + dot(grad(u), grad(u)))
    return slope * s.dx + u**3 * v * s.ds


def rubber(u, v, s):
    stretch = ufl.variable(ufl.Identity(2) + grad(u))
    energy = inner(stretch, stretch) - 2 * ufl.ln(ufl.det(stretch))
    return inner(ufl.diff(energy, stretch), grad(v)) * s.dx


def reactions(u, v, s):
    (a, b), (p, q) = s.split(u), s.split(v)
    across = avg(a) * jump(b) * jump(q) * s.dS
    return (a**2 * b * (p - q) + b * dot(grad(a), grad(p))) * s.dx(degree=4) + across


# Each field is its family, its degree and whether it is a vector.
P1, P2, DG1, VECTOR = ("P", 1, False), ("P", 2, False), ("DG", 1, False), ("P", 1, True)
CASES = [
    (convection, 2, [P1]),
    (anisotropy, 2, [P2]),
    (nitsche, 2, [P2]),
    (penalty, 2, [("DG", 2, False)]),
    (penalty, 3, [DG1]),
    (upwind, 2, [DG1]),
    (plate, 2, [P2]),
    (elasticity, 3, [VECTOR]),
    (curls, 3, [VECTOR]),
    (navier_stokes, 2, [("P", 2, True), P1]),
    (minimal_surface, 2, [P1]),
    (rubber, 2, [VECTOR]),
    (reactions, 2, [P1, DG1]),
]


def uneven_mesh(dim):
    even = fn.UnitSquareMesh(3, 2) if dim == 2 else fn.UnitCubeMesh(2, 1, 1)
    shifts = np.random.default_rng(0).uniform(-0.06, 0.06, even.p.shape)
    return (skfem.MeshTri if dim == 2 else skfem.MeshTet)(even.p + shifts, even.t)


def labels(places, cell_dofs, components, centres):
    """A sortable name for each dof: its component, its place, and the cells that have it."""
    cells = np.zeros((len(places), centres.shape[1]))
    np.add.at(cells, cell_dofs, centres[:, None])
    return np.lexsort(np.column_stack([components, places, cells]).round(8).T)


def by_femnbvp(write, body, fields, state):
    """The Jacobian and the residual at a `state`, all in the order of `labels`."""
    from femnbvp import forms

    spaces = [
        (fn.VectorFunctionSpace if vector else fn.FunctionSpace)(body, family, p)
        for family, p, vector in fields
    ]
    V = spaces[0] if len(spaces) == 1 else spaces[0] * spaces[1]
    names = SimpleNamespace(
        x=forms.SpatialCoordinate(V),
        n=forms.FacetNormal(V),
        h=forms.CellDiameter(V),
        dx=forms.dx,
        ds=forms.ds,
        dS=forms.dS,
        split=forms.split,
    )
    equation = fn.WeakEquation(V, write(forms.TrialFunction(V), forms.TestFunction(V), names))
    space = V._space
    components = np.zeros(space.size)
    for leaf in space.itself.leaves:
        components[leaf.dofs] = leaf.components[0]
    centres = body.p[:, body.t].mean(axis=1).T
    order = labels(space.doflocs.T, space.dofs.element_dofs.T, components, centres)

    balance = equation._model.discretise(Interval(1.0, 1e-10)).balance
    values = np.zeros((space.size, 1))
    values[order, 0] = state[: space.size]
    nodes = StageTimes(np.zeros(1), np.ones((1, 1)))
    jacobian = balance.stiffnesses.matrices[0].toarray()
    for term in (placed.term for placed in balance.terms):
        dofs = term.dofs[term.cells]
        matrices = term.derivatives(nodes, values[term.dofs], values[:0])[2][0]
        np.add.at(jacobian, (dofs[:, :, None], dofs[:, None]), matrices)
    return jacobian[np.ix_(order, order)], balance.residual(nodes, values, 0 * values)[order, 0]


def by_dolfinx(write, body, fields, state):
    from basix.ufl import element, mixed_element

    dim = body.dim()
    cell = "triangle" if dim == 2 else "tetrahedron"
    coordinates = ufl.Mesh(element("P", cell, 1, shape=(dim,)))
    domain = mesh.create_mesh(MPI.COMM_SELF, cells=body.t.T, x=body.p.T, e=coordinates)
    elements = [element(f, cell, p, shape=(dim,) if vector else None) for f, p, vector in fields]
    V = fem.functionspace(domain, elements[0] if len(fields) == 1 else mixed_element(elements))
    u = fem.Function(V)
    size = len(u.x.array)
    places = np.zeros((size, dim))
    components = np.zeros(size)

    def leaves(space):
        parts = [space.sub(i) for i in range(space.num_sub_spaces)]
        return [leaf for part in parts for leaf in leaves(part)] or [space]

    for number, leaf in enumerate(leaves(V)):
        own, dofs = (V, np.arange(size)) if leaf is V else leaf.collapse()
        places[np.ravel(dofs)] = own.tabulate_dof_coordinates()[:, :dim]
        components[np.ravel(dofs)] = number
    block = V.dofmap.bs
    cell_dofs = (block * V.dofmap.list[:, :, None] + np.arange(block)).reshape(body.nelements, -1)
    centres = mesh.compute_midpoints(domain, dim, np.arange(body.nelements, dtype=np.int32))
    order = labels(places, cell_dofs, components, centres[:, :dim])

    u.x.array[order] = state[:size]
    names = SimpleNamespace(
        x=ufl.SpatialCoordinate(domain),
        n=ufl.FacetNormal(domain),
        h=ufl.CellDiameter(domain),
        dx=ufl.dx,
        ds=ufl.ds,
        dS=ufl.dS,
        split=ufl.split,
    )
    F = write(u, ufl.TestFunction(V), names)
    options = {"jit_options": {"cffi_extra_compile_args": ["-O0"]}}
    jacobian = fem.assemble_matrix(fem.form(ufl.derivative(F, u), **options)).to_dense()
    return jacobian[np.ix_(order, order)], fem.assemble_vector(fem.form(F, **options)).array[order]


@pytest.mark.parametrize(("write", "dim", "fields"), CASES)
def test_the_jacobian_and_the_residual_are_those_of_dolfinx(write, dim, fields):
    state = np.random.default_rng(1).uniform(-0.05, 0.05, 1000)
    problem = write, uneven_mesh(dim), fields, state
    for found, expected in zip(by_femnbvp(*problem), by_dolfinx(*problem), strict=True):
        assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()
