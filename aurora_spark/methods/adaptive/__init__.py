"""The default estimator: summaries, then a prior, then one posterior. docs/adaptive.md derives it.

`noise` gives each unit's summaries. `centre`, `heterogeneity` and `shapes` give the prior's mean, variance
and shape, each allowing for the `design_effect`. `prior` puts them together, and `pooling` shares them between groups.
`posterior` is what `estimates` and `draws` are read from. `features`, `held_out` and `correction` are the paper's
regression, which moves that posterior. `model` applies all this to a block, and `method` asks for the passes.
"""
