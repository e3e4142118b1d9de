"""Checks input rows, and packs them into dense pieces of whole units. Knows no engine."""
