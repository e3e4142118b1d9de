"""From units to answers: verdicts, and what is true of all the units and of each segment. Knows no engine."""
