"""Plans the tasks of packed input, and runs the methods' passes over them, on either engine."""
