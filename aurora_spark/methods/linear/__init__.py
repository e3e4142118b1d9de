"""Least squares of the held-out replicate on the others: Auroral and CC-L."""
