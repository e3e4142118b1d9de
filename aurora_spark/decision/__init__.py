"""Whether each treated arm may launch, and why."""
