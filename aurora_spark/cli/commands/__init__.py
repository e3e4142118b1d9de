"""One module for each subcommand, with its `FLAGS` and a `run`."""
