"""What the units' attributes say of their lifts. docs/explain.md describes it.

`evidence` weights a sample of units. `shares` ranks the columns from that, and `split` finds the units that one sets
apart. `splines` fits one nonlinear function of the columns, and `learner` cross-fits it and scores it on held-out data.
"""
