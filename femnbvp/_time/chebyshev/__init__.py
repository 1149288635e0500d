"""Functions of time as piecewise Chebyshev series, which no longer depend on their method."""
