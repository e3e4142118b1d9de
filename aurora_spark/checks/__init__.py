"""Checks of an experiment's design, each of which may give a warning."""
