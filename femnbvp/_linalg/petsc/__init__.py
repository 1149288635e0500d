"""Distributed matrices, through PETSc."""
