"""Unknown causes, found by calling the solvers."""
