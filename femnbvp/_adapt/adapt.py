"""Finer and finer meshes, until the error against the PDE is within a tolerance."""

import reprlib
from collections.abc import Callable
from typing import TypeVar, cast

import skfem

from .._base.checks import positive_number, whole_number
from .._base.errors import InputError, warn
from .._base.progress import progress_bar
from .._mesh.bisection import check_simplices
from .._mesh.group_methods import with_group_methods
from .._mesh.validation import check_cells, scrambled_groups
from .._results.solution import Solution
from .._results.steady import SteadyState
from .runs import ROUNDING, BadRun
from .search import Search

Result = TypeVar("Result", Solution, SteadyState)


def adapt(
    run: Callable[[skfem.Mesh], Result],
    mesh: skfem.Mesh,
    tol: float = 1e-3,
    *,
    max_dofs: float = 1_000_000,
    progress: bool | None = None,
) -> Result:
    """Solve on finer and finer meshes, until the error against the PDE is within `tol`.

    Each step solves on a mesh and on its uniform refinement. Their difference, over all of
    [0, T], estimates the error and tells where to refine. One mesh serves all times.

    Parameters
    ----------
    run : callable
        ``run(mesh)`` declares a problem on the mesh that it is given, and returns what `solve`
        returns. The warnings that femnbvp gives on meshes other than the last are dropped.
    mesh : skfem.Mesh
        Intervals, triangles or tetrahedra, as coarse as the geometry allows. The body is taken to
        be exactly what its cells fill.
    tol : float, optional
        The largest error over [0, T] in the mass norm, relative to the largest norm of u less its
        best constant: the measure of `solve`, but against the solution of the PDE. Each field of a
        product is measured against its own norm, unless `run` returns only one, as ``u.sub(i)``.
    max_dofs : int, optional
        The most dofs that the result may have, unless the given mesh has more.
    progress : bool, optional
        Whether to show a bar. By default only work of over two seconds in a terminal or notebook.

    Returns
    -------
    Solution or SteadyState
        The result of `run` on the last mesh, which is ``u.space.mesh``. Its ``info.mesh_error`` is
        the estimate of the error.

    Raises
    ------
    InputError
        If `run` ignores its mesh or returns something else, or the cells cannot be refined
        locally.

    Warns
    -----
    AccuracyWarning
        If `tol` was not met within `max_dofs`, or the error has stopped falling. The best result
        is returned, and the warning says how large its error is, and where.

    See Also
    --------
    refine : Refine where you say.

    Examples
    --------
    >>> def run(mesh):  # a layer of thickness 0.01, in which u = exp(−100 x)
    ...     V = FunctionSpace(mesh, "P", 2)
    ...     return solve(DiffusionEquation(V, reaction=-1e4, bcs=[DirichletBC(V, 1, "left")]))
    >>> w = adapt(run, UnitIntervalMesh(2), tol=1e-4)
    >>> print(w(0.01).round(3), w.info.mesh_error < 1e-4)
    0.368 True
    """
    if not callable(run):
        raise InputError(
            "run must be a function that takes a mesh and returns the result of solve; got "
            f"{reprlib.repr(run)}. The call is adapt(run, mesh, tol)."
        )
    if not ROUNDING <= positive_number(tol, "tol") < 1:
        raise InputError(f"tol is a relative error, from {ROUNDING:g} to below 1; got {tol!r}.")
    if isinstance(max_dofs, float) and max_dofs.is_integer():
        max_dofs = int(max_dofs)
    check_cells(mesh)
    check_simplices(mesh, "compare the solutions on mesh and on refine(mesh)")
    # Only the given mesh shows whether its groups are scrambled.
    doubt = scrambled_groups(mesh)
    if doubt:
        warn(doubt)
    search = Search(run, float(tol), whole_number(max_dofs, "max_dofs", 1))
    with progress_bar(progress, "Adapting", "meshes") as advance:
        try:
            best, error, miss = search.result(with_group_methods(mesh), advance)
        except BadRun as bad:
            raise InputError(str(bad)) from None
    result = best.returned(error)
    if miss:
        warn(f"adapt did not reach tol = {tol:g}: {miss}")
    return cast(Result, result)
