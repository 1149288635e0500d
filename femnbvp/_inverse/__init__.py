"""Unknown causes from measurements, found by calling the solvers.

The ways in are `infer`, `recover_source` in `source`, and `solve` with `noise=` in `noise`.
They stand on two estimators, `bayes` and `tikhonov`.
"""
