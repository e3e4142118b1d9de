"""One module per subcommand, each with its `FLAGS` and a `run`."""
