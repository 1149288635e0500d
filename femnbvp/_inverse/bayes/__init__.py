"""The Bayesian estimator, for `infer` and for `noise=`.

The readings are a linear function of the unknown causes, plus Gaussian noise. In the order of work:

- `readings` says what each reading sees of a solution.
- `responses` gives the readings for each input of the equation. `modal` computes them from the
  Ritz modes of `ritz`.
- `priors` says what is assumed of each cause, with the matrices of `smoothness`. `driven` adds
  what data that vary in time may have left in an initial state.
- `reading_errors` says what is assumed of the noise, and `serial` fits its correlation in time.
- `inversion` joins these into one linear model, whose priors `gaussian` fits to the readings.
- `estimates` gives the values and their standard deviations. `lognormal` tries a second prior for
  positive causes.
"""
