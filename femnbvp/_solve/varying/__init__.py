"""Solves whose coefficients depend on time or on the solution."""
