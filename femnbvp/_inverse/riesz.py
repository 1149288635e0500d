"""From a load on the free dofs back to the source function that makes it."""

from inspect import signature

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._base.checks import Array
from .._fem.space import Space
from .._linalg import make_pencil
from .._results.function import Function
from .bayes.smoothness import plain_matrices

BOUNDARY_STEPS = 60  # tuned
# Zero boundary values stand unless the cells beside them are this much rougher than the rest.
ROUGH_RIM = 10.0  # tuned
_RELATIVE = "rtol" if "rtol" in signature(cg).parameters else "tol"  # renamed in SciPy 1.12


def riesz_representer(space: Space, load: Array, free: Array | None) -> tuple[Function, Array]:
    """A function q with ∫ q v = load for the free test functions v, and its load on all dofs.

    That leaves q open on the Dirichlet dofs. They are zero, unless that makes q oscillate beside
    them; then they take the values that give it the least gradient.
    """
    mass, gradient = plain_matrices(space, gradient=space.lagrange)
    inner = np.arange(space.size) if free is None else free
    fixed = np.setdiff1d(np.arange(space.size), inner)
    coupling, block = mass[inner][:, fixed], mass[inner][:, inner]
    pencil = make_pencil(block, block, None, space.mesh.dim())

    def completed(boundary: Array, load: Array | float) -> Array:
        q = np.zeros(space.size, boundary.dtype)
        q[fixed], q[inner] = boundary, pencil.solve_mass((load - coupling @ boundary)[None])[0]
        return q

    def slope(q: Array) -> Array:
        """The derivative of ∫ |∇q|² by the boundary values."""
        pull = gradient @ q
        return np.asarray(pull[fixed] - coupling.T @ pencil.solve_mass(pull[None, inner])[0])

    with pencil:
        q = completed(np.zeros(len(fixed), load.dtype), load)
        if len(fixed) and gradient is not None:
            shape, scales = (len(fixed),) * 2, gradient.diagonal()[fixed]
            curvature = LinearOperator(shape, lambda b: slope(completed(b, 0.0)), dtype=q.dtype)
            jacobi = LinearOperator(shape, lambda b: b / scales, dtype=q.dtype)
            # Any boundary values give the right load, so stopping short costs smoothness only.
            limits = {"maxiter": BOUNDARY_STEPS, "atol": 0, _RELATIVE: 1e-10}
            smooth = completed(cg(curvature, -slope(q), M=jacobi, **limits)[0], load)
            plain, least = (np.vdot(w, gradient @ w).real for w in (q, smooth))
            rim = mass.diagonal()[fixed].sum() / mass.diagonal().sum()
            if plain > least * (1 + ROUGH_RIM * rim):
                q = smooth
    return Function(space.public, q), mass @ q
