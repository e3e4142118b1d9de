"""A run from end to end, and the A/A tests and the scoring that repeat its fit. Start with `steps`."""
