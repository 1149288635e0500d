"""NGSolve on the bodies in 2D: the same triangles, the same space and all the cores.

The mesh and the change from nodal values to NGSolve's hierarchical basis are off the clock.
"""

from functools import cached_property

import ngsolve as ng
import numpy as np
from netgen import meshing
from scipy import linalg, special

from benchmarks.problems import bodies, reference, rivals, tools

# The pair that needs the fewest vectors on the L-shape, times 1/T.
SHIFTS = 31.0, 1e4
MOST_VECTORS = 80


class Body:
    def __init__(self, shape, size):
        self._body = (shape, size)
        self._source = bodies.make_mesh(shape, size)
        source = self._source
        made = meshing.Mesh(dim=2)
        made.AddPoints(np.ascontiguousarray(source.p.T))
        parts = {name: source.t[:, cells] for name, cells in source.subdomains.items()}
        for name, cells in {**parts, "rim": source.facets[:, source.boundary_facets()]}.items():
            dim = len(cells) - 1
            cells = np.ascontiguousarray(cells.T, np.int32)
            made.AddElements(dim=dim, index=made.AddRegion(name, dim=dim), data=cells, base=0)
        self.mesh = ng.Mesh(made)
        self._ends = np.array([[v.nr for v in edge.vertices] for edge in self.mesh.edges]).T

    def assemble(self, mass=True):
        self.space = ng.H1(self.mesh, order=2, dirichlet="rim")
        u, v = self.space.TnT()
        diffusion = self.mesh.MaterialCF({"left": 1, "right": 10})
        forms = [diffusion * ng.grad(u) * ng.grad(v), u * v][: 1 + mass]
        return [ng.BilinearForm(form * ng.dx, symmetric=True).Assemble().mat for form in forms]

    def inverse(self, matrix, factor=0, other=None):
        """That of matrix + factor · other, on the free dofs."""
        if other is not None:
            first = matrix
            matrix = matrix.CreateMatrix()
            matrix.AsVector().data = first.AsVector() + factor * other.AsVector()
        return matrix.Inverse(self.space.FreeDofs(), inverse="sparsecholesky")

    def mass_inverse(self, M):
        diagonal = M.CreateSmoother(self.space.FreeDofs())
        return ng.CGSolver(M, diagonal, tol=1e-11, maxiter=1000, printrates=False)

    @cached_property
    def _middles(self):
        """scikit-fem's dof in the middle of each edge, and the edge's function there."""
        mesh = self._source
        count = self._source.nvertices
        theirs, ours = (
            np.sort(ends, axis=0).T @ [count, 1] for ends in (self._ends, mesh.facets.astype(int))
        )
        order = np.argsort(ours)
        function = ng.GridFunction(ng.H1(self.mesh, order=2))
        function.vec[count] = 1
        height = function(self.mesh(*mesh.p[:, self._ends[:, 0]].mean(axis=1)))
        return count + order[np.searchsorted(ours, theirs, sorter=order)], height

    def average(self):
        nodal = reference.stored(*self._body, "f")
        middles, height = self._middles
        edges = (nodal[middles] - nodal[self._ends].mean(axis=0)) / height
        return np.append(nodal[: self._source.nvertices], edges)

    def error(self, values, rows=slice(None)):
        middles, height = self._middles
        nodal = values.copy()
        edges = values[:, self._source.nvertices :]
        nodal[:, middles] = values[:, self._ends].mean(axis=1) + height * edges
        return reference.error(*self._body, nodal[:, reference.stored(*self._body, "free")], rows)


def applied(operator):
    """An operator of NGSolve as a function of arrays."""
    given = operator.CreateRowVector()
    result = operator.CreateColVector()

    def apply(array):
        given.FV().NumPy()[:] = array
        operator.Mult(given, result)
        return result.FV().NumPy().copy()

    return apply


def steady(clock, shape, size):
    body = Body(shape, size)
    with clock, ng.TaskManager():
        (K,) = body.assemble(mass=False)
        load = ng.LinearForm(body.space.TestFunction() * ng.dx).Assemble()
        ng.GridFunction(body.space).vec.data = body.inverse(K) * load.vec
    return {}


def krylov(clock, shape, size, vectors):
    """femnbvp's method written on NGSolve, with a given number of vectors and no error control."""
    body = Body(shape, size)
    f = body.average()
    with clock:
        values = _projected(body, f, vectors)(vectors)
        values(bodies.TIMES)
    error = body.error(values(reference.stored(shape, size, "times")))
    return {"error": error, "note": f"{vectors} vectors, chosen from the true error"}


def fewest_vectors(_, shape, size, error):
    body = Body(shape, size)
    solution = _projected(body, body.average(), MOST_VECTORS)
    times = reference.stored(shape, size, "times")
    for vectors in range(20, MOST_VECTORS):
        if body.error(solution(vectors)(times)) <= error:
            return {"vectors": vectors}
    raise RuntimeError(f"{MOST_VECTORS} vectors do not reach {error:g}.")


def _projected(body, f, count):
    """A function from a number of vectors to one from times to values."""
    with ng.TaskManager():
        K, M = body.assemble()
        inverses = [body.inverse(K, shift / bodies.T, M) for shift in SHIFTS]
        basis = ng.MultiVector(M.CreateColVector(), 0)
        norms = []
        vector, image, drift = (M.CreateColVector() for _ in range(3))
        for number in range(count):
            if number == 0:
                vector.FV().NumPy()[:] = f
            elif number == 1:
                drift.data = K * basis[0]
                vector.data = body.mass_inverse(M) * drift
            else:
                vector.data = inverses[number % 2] * image
            for _ in range(2 if number else 0):
                image.data = M * vector
                vector.data -= basis * basis.InnerProduct(image)
            image.data = M * vector
            norm = ng.InnerProduct(vector, image) ** 0.5
            vector.data /= norm
            basis.Append(vector)
            image.data /= norm
            norms.append(norm)
        reduced = basis.InnerProduct((K * basis).Evaluate()).NumPy()
    rows = np.array([vector.FV().NumPy() for vector in basis])

    def solution(size):
        rates, modes = linalg.eigh(reduced[:size, :size])
        start = norms[0] * modes[0] / special.exprel(-rates * bodies.T)
        return lambda times: (start * np.exp(-np.outer(times, rates))) @ modes.T @ rows[:size]

    return solution


def shooting(clock, shape, size, substeps, tol):
    """Time stepping within GMRES, as in `rivals.shooting`."""
    body = Body(shape, size)
    f = body.average()
    with clock, ng.TaskManager():
        K, M = body.assemble()
        h = bodies.TIMES[1] / substeps
        step = tools.sdirk(applied(body.inverse(M, tools.DIAGONAL * h, K)), applied(M), h)
        change = applied(body.mass_inverse(M))(bodies.T * applied(K)(f))
        values, note = rivals.shoot(step, substeps, change, tol)
    rows, places = reference.on_grid(shape, size)
    return {"error": body.error(values[places], rows), "note": note}
