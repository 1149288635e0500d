"""Gaussian inference of the inputs of a linear system, from readings of its state."""
