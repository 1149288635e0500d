"""The largest values of finite-element functions: those of the polynomials, not of their nodes."""
