"""The default estimator: a model-based pilot, corrected by a held-out regression. docs/adaptive.md derives it.

In order: `evidence` puts units on one scale, `levels` and `traits` describe them, and `unit_noise` says how noisy
each is. `cells` and `sharing` measure the noise that they share. `centre`, `heterogeneity` and `shape` give the prior,
which `pilot_fit` puts together and `pilot` applies. `features`, `held_out` and `correction` are the regression,
`intervals` gives the uncertainty, and `method` ties all of it to the passes.
"""
