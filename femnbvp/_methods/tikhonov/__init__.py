"""Tikhonov regularisation of measured averages."""
