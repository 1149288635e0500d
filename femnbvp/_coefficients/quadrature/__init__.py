"""Adaptive quadrature, for data that the rule of a cell does not resolve."""
