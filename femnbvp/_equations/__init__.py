"""Equations and boundary conditions, brought to matrices and loads."""
