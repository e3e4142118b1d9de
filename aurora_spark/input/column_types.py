"""Gives columns of text their types."""

# What a table's first rows are taken to show is judged on this many.
SAMPLED_ROWS = 20_000
