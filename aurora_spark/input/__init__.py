"""Finds, reads and types the columns of an input, in the same way for both engines."""
