"""Coefficients that depend on time or on the solution: shooting, at full size or projected."""
