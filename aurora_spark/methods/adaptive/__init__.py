"""The default estimator: a model-based pilot, corrected by a held-out regression. docs/adaptive.md derives it.

In order: `evidence` puts units on one scale, `levels` and `traits` describe them, and `unit_noise` says how noisy
each is. `cells` and `sharing` measure the noise that they share. `centre` and `heterogeneity`, which `prior_fit`
alternates, and `shape` give the prior. `pilot_fit` runs those steps, and `pilot` applies the result. `features`,
`held_out` and `correction` are the regression, `intervals` gives the uncertainty, and `method` ties all to the passes.
"""
