"""The linear solvers for K + σM."""
