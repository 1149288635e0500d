"""Meshes: construction, checks, geometry, quadrature and groups."""
