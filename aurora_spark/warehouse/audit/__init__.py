"""Checks that the events which count are the right ones. It reads the stage's sums, and changes none of them."""
