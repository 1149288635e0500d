"""Forms in UFL: their notation, their translation into formulas, and their terms."""
