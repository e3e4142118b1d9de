"""User-level metrics: those with a cap or a window, and those that count each user once."""
