"""An L-shaped plate, from its time average: a mesh that refines itself, beside uniform refinement.

The solution exp(−t) J(2/3, r) sin(2θ/3) has an unbounded gradient at the re-entrant corner. With
P2 on uniform meshes the error falls as dofs^(−2/3). `adapt` does as well as on a smooth
solution, and knows its error without the exact one.
"""

from pathlib import Path

import numpy as np
import skfem
import sympy
from matplotlib.figure import Figure

from femnbvp import (
    DiffusionEquation,
    DirichletBC,
    FunctionSpace,
    TimeAverage,
    adapt,
    errornorm,
    refine,
    solve,
)

TOL = 1e-4

x, y, t = sympy.symbols("x y t")
angle = sympy.atan2(x - y, -x - y) + 3 * sympy.pi / 4  # from one side of the notch
order = sympy.Rational(2, 3)
start = sympy.besselj(order, sympy.sqrt(x**2 + y**2)) * sympy.sin(order * angle)


def run(mesh):
    V = FunctionSpace(mesh, "P", 2)
    plate = DiffusionEquation(V, bcs=[DirichletBC(V, sympy.exp(-t) * start)])
    return solve(plate, TimeAverage((1 - np.exp(-1)) * start), T=1, tol=1e-6)


def dofs_and_error(u):
    """The error at t = 0, where it is largest, relative to u(0) less its mean."""
    w = u(0)
    return len(w.values), errornorm(start, w) / errornorm(w.average(), w)


coarse = skfem.MeshTri.init_lshaped()
u = adapt(run, coarse, TOL)
adapted = [adapt(run, coarse, 300 * TOL), adapt(run, coarse, 30 * TOL), u]
dofs, error = dofs_and_error(u)
print(f"adapt: {dofs:,} dofs, an error of {error:.1e}, estimated as {u.info.mesh_error:.1e}.")
assert error < TOL and 0.5 < u.info.mesh_error / error < 2

meshes = [refine(coarse)]
while len(meshes) < 4:
    meshes.append(refine(meshes[-1]))
uniform = np.array([dofs_and_error(run(mesh)) for mesh in meshes])
print(f"Uniform refinement: {uniform[-1, 0]:,.0f} dofs, an error of {uniform[-1, 1]:.1e}.")
assert uniform[-1, 0] > dofs and uniform[-1, 1] > 10 * error

figure = Figure(figsize=(11, 3.8), layout="constrained")
whole, near, errors = figure.subplots(1, 3, width_ratios=[1.2, 1, 1.2])
u(0).plot(ax=whole, title=f"u(0), on {dofs:,} dofs")
for ax, colour in [(whole, "w"), (near, "k")]:
    ax.triplot(*u.space.mesh.p, u.space.mesh.t.T, color=colour, linewidth=0.3)
near.set(
    xlim=(-0.05, 0.05), ylim=(-0.05, 0.05), aspect="equal", title="the corner, 20 times larger"
)
errors.loglog(*uniform.T, "s-", label="uniform")
points = np.array([(*dofs_and_error(v), v.info.mesh_error) for v in adapted])
errors.loglog(*points.T[:2], "o-", label="adapt")
errors.loglog(*points.T[::2], "k+", markersize=10, label="its estimate")
errors.set(xlabel="dofs", ylabel="relative error")
errors.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/adaptive_corner.png", dpi=80)
