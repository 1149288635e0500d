"""Unknowns on which the readings depend nonlinearly: Gauss–Newton around the linear inversion."""
