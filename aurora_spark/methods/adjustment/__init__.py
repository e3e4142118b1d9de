"""Removes the noise that the same users' earlier period predicts, before any method sees the cells."""
