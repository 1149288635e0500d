"""Tikhonov's estimator for a noisy time average, which forms no matrix of the readings.

It is far cheaper than the Bayesian one, and also takes matrices, vector fields, complex data and
growing modes. `smoothing` poses the fit for a problem, `fit` solves it, and `weight` chooses how
much to smooth.
"""
