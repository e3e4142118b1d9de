"""A run's results in sentences, for the terminal, the report and a notebook."""
