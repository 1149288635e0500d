"""The terms of an equation whose coefficients depend on time or on the solution."""
