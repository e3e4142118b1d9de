"""Finds the files that hold an input's rows, and their format."""
