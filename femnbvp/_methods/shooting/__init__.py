"""Equations whose coefficients depend on time or on the solution.

A *cycle* is one pass of time steps over [0, T]. Shooting seeks the u(0) whose cycle meets the
condition in time. From the top down:

- `method` chooses the route and the first guess, and asks `floquet` whether a period is stable.
- `projection` reduces a large system to a small one on a growing subspace.
- `direct` solves a system of either size: by `switched` if that is exact, or else by `shooting`.
- `shooting` corrects u(0) after each cycle, with the help of a `preconditioner`.
- `steps` takes the time steps, and `steady` finds a state at rest.
- `system` is the problem as all of these see it, and `surrogate` makes cheaper models of it.
"""
