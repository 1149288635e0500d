"""The yardsticks, and what a user of scikit-fem and SciPy would write for the bodies."""

import importlib
import inspect

import numpy as np
import skfem
from scipy import linalg, special
from scipy.sparse.linalg import LinearOperator, gmres

from benchmarks.problems import bodies, reference, tools

MOST_SUBSTEPS = 64
_RELATIVE = "rtol" if "rtol" in inspect.signature(gmres).parameters else "tol"


def steady(clock, shape, size):
    mesh = bodies.make_mesh(shape, size)
    with clock:
        basis = skfem.Basis(mesh, bodies.element(mesh))
        load = skfem.LinearForm(lambda v, _: v).assemble(basis)
        skfem.solve(*skfem.condense(bodies.stiffness(basis), load, D=basis.get_dofs()))
    return {}


def floor(clock, shape, size, multigrid=False):
    """Assembly of M and K, one tuned factorization or one multigrid setup, and one solve."""
    if multigrid:
        importlib.import_module("pyamg")
    mesh = bodies.make_mesh(shape, size)
    with clock:
        M, K, free, _ = bodies.matrices(mesh)
        matrix = K + 40 / bodies.T * M
        solve = tools.multigrid(matrix, 1e-8) if multigrid else tools.factorized(matrix)
        solve(M @ np.ones(len(free)))
    return {"note": "multigrid" if multigrid else "SuperLU"}


def dense(clock, shape, size):
    mesh = bodies.make_mesh(shape, size)
    f = reference.stored(shape, size, "f")
    with clock:
        M, K, free, _ = bodies.matrices(mesh)
        rates, modes = linalg.eigh(K.toarray(), M.toarray(), overwrite_a=True, overwrite_b=True)
        start = (M @ f[free]) @ modes / special.exprel(-rates * bodies.T)

        def values(times):
            return (start * np.exp(-np.outer(times, rates))) @ modes.T

        values(bodies.TIMES)
    return {"error": reference.error(shape, size, values(reference.stored(shape, size, "times")))}


def shooting(clock, shape, size, substeps, tol):
    """GMRES on u(0) − u(T) = T M⁻¹K f, with `substeps` steps between two output times.

    That is the condition on the average times T M⁻¹K, an ideal preconditioner: the operator is the
    identity but for a few slow modes.
    """
    mesh = bodies.make_mesh(shape, size)
    f = reference.stored(shape, size, "f")
    with clock:
        M, K, free, _ = bodies.matrices(mesh)
        step = tools.stepper(M, K, bodies.TIMES[1] / substeps)
        change = tools.jacobi(M, tol / 100)(bodies.T * (K @ f[free]))
        values, note = shoot(step, substeps, change, tol)
    rows, places = reference.on_grid(shape, size)
    return {"error": reference.error(shape, size, values[places], rows), "note": note}


def shoot(step, substeps, change, tol):
    """The values at the 100 times for which u(0) − u(T) is `change`, and a note of the work."""
    sweeps = 0
    last = None

    def sweep(start):
        nonlocal sweeps, last
        sweeps = sweeps + 1
        last = _march(step, start, substeps, len(bodies.TIMES))
        return last

    def mismatch(start):
        return start - sweep(start)[-1] if start.any() else start

    operator = LinearOperator((len(change),) * 2, mismatch, dtype=float)
    start, _ = gmres(operator, change, atol=0, **{_RELATIVE: tol / 2})
    # GMRES ends with the residual of its answer, so the last sweep is the solution itself.
    values = last if np.array_equal(last[0], start) else sweep(start)
    return values, f"{sweeps} sweeps of {substeps * (len(bodies.TIMES) - 1):,} steps"


def fewest_substeps(_, shape, size, tol):
    """Found from the true u(0) at the first output time, where the stepping error is largest."""
    M, K, _, _ = bodies.matrices(bodies.make_mesh(shape, size))
    exact = reference.stored(shape, size, "exact")[reference.on_grid(shape, size)[0][:2]]
    for substeps in range(1, MOST_SUBSTEPS + 1):
        step = tools.stepper(M, K, bodies.TIMES[1] / substeps)
        if tools.relative_error(_march(step, exact[0], substeps, 2), exact, M) <= 0.9 * tol:
            return {"substeps": substeps}
    raise RuntimeError(f"{MOST_SUBSTEPS} steps between output times do not reach {tol:g}.")


def _march(step, u, substeps, outputs):
    values = [u]
    for _ in range(outputs - 1):
        for _ in range(substeps):
            u = step(u)
        values.append(u)
    return np.array(values)
