"""Finer meshes: `uniform` or `bisection` divides the cells, and `subdivision` makes the mesh."""
