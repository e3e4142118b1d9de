"""Keeps each day's sums in a Delta table, so that a nightly run reads only the days that are new or have changed."""
